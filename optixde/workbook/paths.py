"""The workbook's folder, its scale, and where results go."""

from __future__ import annotations

import os
from pathlib import Path

from optixde.errors import ProblemError, one_of

SCALES = ("quick", "paper")
PACKAGE = Path(__file__).parent.parent


def scale() -> str:
    return one_of("OPTIXDE_SCALE", os.environ.get("OPTIXDE_SCALE") or "quick", SCALES)


def in_workflow() -> bool:
    return "OPTIXDE_WORKFLOW" in os.environ


def root() -> Path:
    """The Snakefile's folder. Papermill starts there, but Jupyter in the notebook's own."""
    start = Path(os.environ.get("OPTIXDE_ROOT") or Path.cwd())
    for folder in (start, *start.parents):
        if (folder / "Snakefile").exists():
            return folder
    raise ProblemError(
        f"no Snakefile was found in {start} or above it. "
        "Work inside the workbook's folder, or set OPTIXDE_ROOT to it."
    )


def build() -> Path:
    return root() / "build" / scale()


def results() -> Path:
    """A notebook run by hand may have been edited, so its results are kept from Snakemake's."""
    return build() if in_workflow() else build() / "by_hand"
