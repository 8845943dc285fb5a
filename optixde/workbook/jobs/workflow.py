"""What the Snakefile needs to know about each job."""

from __future__ import annotations

import json
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from optixde.live.atomic import replacing
from optixde.workbook import paths
from optixde.workbook.jobs import cases, parameters
from optixde.workbook.jobs.cache import Case, dependencies, solver_sources, source_of
from optixde.workbook.jobs.catalog import STUDIES

_WORKBOOK = paths.PACKAGE / "workbook"
# Jupyter runs this folder's `python` kernel with the interpreter that asks for it.
JUPYTER_PATH = str(Path(__file__).parent / "jupyter")
RESULTS_PAGE = "figures/README.md"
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
        imported = [_WORKBOOK / "study.py"]
        for package, names in re.findall(r"from (optixde\.workbook[\w.]*) import ([\w, ]+)", text):
            imported += (source_of(f"{package}.{name.split()[0]}") for name in names.split(","))
        if study == "peers":  # its runners are started, not imported
            imported += (_WORKBOOK / "peers").rglob("*.py")
        if re.search(r"explorers|ox\.explore|ox\.animate", text):
            imported += (paths.PACKAGE / "live").glob("*.py")
        code = {*solver_sources(), *(file for path in imported for file in dependencies(path))}
        sources = [notebook, paths.root() / "data" / "claims.csv", *sorted(code)]
        sources.append(parameters.STANDARD_SETTINGS)
        files = [f"build/{scale}/cases/{case.name}.nc" for case in self._long_cases(scale, study)]
        return [*map(self.relative, sources), *files]

    def settings(self, scale: str, study: str) -> str:
        """For papermill. YAML's own writer is the one that keeps 1e-5 a number."""
        return yaml.safe_dump(self.parameters[scale, study], default_flow_style=True, width=10**6)

    def borrowed(self, scale: str, study: str) -> str:
        return json.dumps(
            {other: self.parameters[scale, other] for other in STUDIES[study].borrows}
        )

    def case_priority(self, case: str) -> int:
        return self.cases[case].arguments["n"] if self._is_cylinder(case) else 1

    def case_minutes(self, scale: str, case: str) -> int:
        """For a cluster's scheduler: several times what one core needs."""
        return 120 if scale == "paper" and self._is_cylinder(case) else 30

    def _is_cylinder(self, case: str) -> bool:
        return self.cases[case].function.__name__.endswith("shedding")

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


def runs_alone(scale: str, study: str) -> bool:
    return scale == "paper" and STUDIES[study].is_timed


def gpus(scale: str, study: str) -> int:
    is_wanted = scale == "paper" and os.environ.get("OPTIXDE_GPU") != "none"
    return int(is_wanted and STUDIES[study].uses_gpu)


def report_sources() -> list[str]:
    files = (_WORKBOOK / "report").rglob("*")
    return sorted(Workflow.relative(file) for file in files if file.suffix in (".py", ".html"))


def published(optional: str | None = None) -> list[str]:
    """The results of `snakemake all`, or of a study that has a target of its own."""
    if optional:
        return STUDIES[optional].outputs
    outputs = (path for name in USUAL for path in STUDIES[name].outputs)
    return [*outputs, "data/scorecard.csv", RESULTS_PAGE]


def on_results_page(scale: str) -> list[str]:
    """A study with a target of its own joins the others once its results are published."""
    return [
        name
        for name, entry in STUDIES.items()
        if name in USUAL
        or (scale == "paper" and all((paths.root() / path).exists() for path in entry.outputs))
    ]


def publish(optional: str | None = None) -> None:
    """Copy the results at the paper's scale over the committed ones."""
    for name in published(optional):
        with replacing(paths.root() / name) as draft:
            shutil.copyfile(paths.root() / "build" / "paper" / name, draft)
