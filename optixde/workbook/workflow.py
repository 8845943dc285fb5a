"""What the Snakefile needs to know about each job."""

from __future__ import annotations

import json
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from optixde.workbook import cases, parameters, paths
from optixde.workbook.cache import Case, dependencies, solver_sources
from optixde.workbook.catalog import STUDIES
from optixde.workbook.peers.roster import PEERS

_WORKBOOK = paths.PACKAGE / "workbook"
USUAL = [name for name, entry in STUDIES.items() if not entry.is_optional]


class Workflow:
    def __init__(self, config: Mapping[str, Any]) -> None:
        self.parameters = {
            (scale, study): parameters.resolve(study, scale, config)
            for scale in paths.SCALES
            for study in STUDIES
        }
        self.cases = {case.name: case for key in self.parameters for case in self._long_cases(*key)}

    def inputs(self, scale: str, study: str) -> list[str]:
        notebook = parameters.notebook_path(study)
        text = notebook.read_text(encoding="utf-8")
        # A notebook depends on the workbook modules that it imports, and on all of the solver.
        folders = {"optixde.workbook": _WORKBOOK, "optixde.workbook.figures": _WORKBOOK / "figures"}
        imported = [_WORKBOOK / "study.py"]
        for package, names in re.findall(r"from ([\w.]+) import ([\w, ]+)", text):
            if package in folders:
                imported += [
                    folders[package] / f"{name.split()[0]}.py" for name in names.split(",")
                ]
        if study == "peers":  # its runners are started, not imported
            imported += (_WORKBOOK / "peers").rglob("*.py")
        code = {*solver_sources(), *(file for path in imported for file in dependencies(path))}
        sources = [notebook, paths.root() / "data" / "claims.csv", *sorted(code)]
        files = [f"build/{scale}/cases/{case.name}.nc" for case in self._long_cases(scale, study)]
        if study == "peers" and scale == "paper":
            files += [f"build/peers/environments/{name}/installed.txt" for name in PEERS]
        return [*map(self.relative, sources), *files]

    def settings(self, scale: str, study: str) -> str:
        """For papermill. YAML's own writer is the one that keeps 1e-5 a number."""
        return yaml.safe_dump(self.parameters[scale, study], default_flow_style=True, width=10**6)

    def borrowed(self, scale: str, study: str) -> str:
        return json.dumps(
            {other: self.parameters[scale, other] for other in STUDIES[study].borrows}
        )

    @staticmethod
    def relative(path: Path) -> str:
        """Inside the workbook's folder, a relative path lets the folder move without a rerun."""
        root = paths.root()
        return path.relative_to(root).as_posix() if path.is_relative_to(root) else str(path)

    def _long_cases(self, scale: str, study: str) -> list[Case]:
        return [
            case
            for name in (study, *STUDIES[study].borrows)
            for case in STUDIES[name].cases(self.parameters[scale, name]).values()
            if cases.is_long(case)
        ]


def published(optional: str | None = None) -> list[str]:
    """The results of `snakemake all`, or of a study that has a target of its own."""
    if optional:
        return STUDIES[optional].outputs
    return [*(path for name in USUAL for path in STUDIES[name].outputs), "data/scorecard.csv"]


def publish(optional: str | None = None) -> None:
    """Copy the results at the paper's scale over the committed ones."""
    for name in published(optional):
        with paths.replacing(paths.root() / name) as draft:
            shutil.copyfile(paths.root() / "build" / "paper" / name, draft)
