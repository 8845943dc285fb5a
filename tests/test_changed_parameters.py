"""The notebooks as a student runs them: with papermill, and a parameter changed."""

import json
import subprocess
import sys

import nbformat
import pytest

import optixde as ox
from optixde.workbook.jobs import parameters, workflow
from optixde.workbook.jobs.catalog import STUDIES
from optixde.workbook.study import Study

# The study, the change, and words of a conclusion that holds only at the standard settings.
CHANGES = [
    ("ode", "rate", 500, "cannot help"),
    ("diffusion", "diffusivity", 0.01, "Nothing converges"),
    ("poisson", "mode", 30, "property of the test"),
    ("lshape", "eps", 0.06, "comes from the exact solution"),
    ("schrodinger", "half_width", 6, "splitting promises"),
    ("burgers", "viscosity", 0.001, "resolves the layer"),
    ("allen_cahn", "radius", 0.5, "from the theory"),
    ("taylor_green", "viscosity", 1, None),
    ("cylinder", "reynolds", 40, "overstates the forces"),
    ("cylinder", "reynolds", 100, "overstates the forces"),
]


@pytest.mark.parametrize(("study", "name", "value", "conclusion"), CHANGES)
def test_a_changed_benchmark_draws_and_is_not_scored(
    study, name, value, conclusion, folder, monkeypatch
):
    monkeypatch.setenv("JUPYTER_PATH", workflow.JUPYTER_PATH)
    notebook = parameters.notebook_path(study)
    command = [sys.executable, "-m", "papermill", notebook, "run.ipynb", "-p", name, str(value)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    cells = nbformat.read(folder / "run.ipynb", as_version=4).cells
    shown = [output.get("data", {}) for cell in cells for output in cell.get("outputs", ())]
    said = " ".join(data.get("text/markdown", "") for data in shown)
    assert f"You have changed `{name}`" in said
    assert "This run was not scored" in said
    if conclusion:
        assert conclusion in " ".join(" ".join(cell.source for cell in cells).split())
        assert conclusion not in said
    assert sum("image/png" in data for data in shown) == len(STUDIES[study].figures)
    record = folder / f"build/quick/by_hand/measured/{study}.json"
    assert not json.loads(record.read_text(encoding="utf-8"))["measured"]


@pytest.mark.parametrize(
    ("study", "change", "message"),
    [
        ("burgers", {"viscosity": -1}, "viscosity must be positive, not -1"),
        ("burgers", {"viscosity": "1e-3"}, "viscosity must be a finite real number"),
        ("burgers", {"sizes": "[64, 128]"}, "sizes must be a list .papermill takes one with -y"),
        ("burgers", {"sizes": [64, 64]}, "sizes must not repeat"),
        ("burgers", {"steps": 0.5}, "steps must be an integer"),
        ("cylinder", {"reynolds": 0}, "reynolds must be positive"),
        ("cylinder", {"sizes": []}, "sizes must not be empty"),
        ("diffusion", {"modes": [[1]]}, "each of modes must hold 2 numbers"),
    ],
)
def test_a_value_that_cannot_work_is_named(study, change, message, folder):
    with pytest.raises(ox.ProblemError, match=message):
        Study(study, parameters.resolve(study, "quick", {}) | change)


def test_values_that_cannot_work_together_are_named(folder):
    study = Study("cylinder", parameters.resolve("cylinder", "quick", {"cylinder": {"end": 9}}))
    with pytest.raises(ox.ProblemError, match="before end, but here settled = 30, end = 9"):
        study.require(False, "`settled` must come before `end`")
