import io
import json
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from devices import StrictDevice
from PIL import Image
from scipy.special import ive

import optixde as ox
from optixde.runtime.step_control import FixedSteps
from optixde.workbook.analysis import choices, measures, references, scorecard, wake
from optixde.workbook.figures.sheet import Sheet
from optixde.workbook.jobs import cache, cases, parameters, workflow
from optixde.workbook.jobs.catalog import STUDIES
from optixde.workbook.jobs.workflow import Workflow, published
from optixde.workbook.speed import timing
from optixde.workbook.studies import runs
from optixde.workbook.study import Study

ROOT = Path(__file__).parent.parent


def test_cole_hopf_agrees_with_the_bessel_series():
    u = references.cole_hopf(n=32, quadrature=1024, viscosity=0.1, end=1, samples=4).u
    m = xr.DataArray(np.arange(1, 40), dims="m")
    terms = (-1.0) ** m * ive(m, 5 / np.pi) * np.exp(-0.1 * (m * np.pi) ** 2 * u.t)
    top = 0.4 * np.pi * (m * terms * np.sin(m * np.pi * u.x)).sum("m")
    bottom = ive(0, 5 / np.pi) + 2 * (terms * np.cos(m * np.pi * u.x)).sum("m")
    assert measures.worst(u - top / bottom) < 1e-13


def test_the_schrodinger_reference_follows_the_exact_soliton():
    h = references.schrodinger_rk4(n=512, steps=1024, half_width=20, end=0.3, samples=2).u[-1]
    assert measures.worst(h - references.second_order_soliton(h.x, 0.3)) < 1e-7


def test_references_import_no_solver_code():
    used = {path.name for path in cache.dependencies(Path(references.__file__))}
    assert used == {"references.py", "host.py"}
    assert {"loop.py", "phi.py"} <= {path.name for path in cache.dependencies(Path(runs.__file__))}


@pytest.mark.parametrize(
    ("rule", "measured", "expected"),
    [
        ("match", 2.19, "matches"),
        ("match", 1.79, "differs"),
        ("match", np.nan, "differs"),
        ("at_most", 0.1, "within"),
        ("at_most", 0.11, "differs"),
        ("at_most", np.nan, "differs"),
        ("context", 99, "context"),
    ],
)
def test_verdicts(rule, measured, expected):
    claim = {"id": "a/b/c", "paper": "2", "rule": rule, "limit": "0.1"}
    assert scorecard.verdict(claim, measured) == expected


def test_a_claim_that_needs_another_method_is_adapted_but_can_still_differ():
    claim = scorecard.claims()["lshape/n=256/global_error"]
    assert scorecard.verdict(claim, float(claim["limit"])) == "adapted"
    assert scorecard.verdict(claim, 2 * float(claim["limit"])) == "differs"


def test_every_note_on_a_choice_belongs_to_a_claim():
    for pattern in (*choices._ADAPTED, *choices._CHOSEN):
        assert any(re.match(pattern, name) for name in scorecard.claims()), pattern


def ode_study(error, **changes):
    study = Study("ode", {**STUDIES["ode"].paper, **changes})
    for dt in STUDIES["ode"].paper["time_steps"]:
        study.score(f"dt={dt}", {"error": error, "rate_error": 0.0})
    return study


def test_a_missed_or_unmeasured_claim_fails_the_notebook(folder):
    ode_study(0.0).finish()
    with pytest.raises(AssertionError, match="differ from the paper"):
        ode_study(1e-3).finish()
    with pytest.raises(AssertionError, match="does not measure"):
        Study("ode", STUDIES["ode"].paper).finish()


def test_other_settings_are_never_scored(folder):
    ode_study(1e-3, rate=4).finish()
    scorecard.write([folder / "build/quick/by_hand/measured/ode.json"], folder / "card.csv")
    row = scorecard.read_rows(folder / "card.csv")["ode/dt=0.01/error"]
    assert (row["verdict"], row["note"]) == ("not_run", "run with other settings: rate")


@pytest.mark.parametrize("study", STUDIES)
def test_each_notebook_is_clean_and_runs_the_papers_settings_at_full_scale(study, folder):
    values = parameters.resolve(study, "paper", {})
    assert values == STUDIES[study].paper or not STUDIES[study].paper
    for scale in ("quick", "paper"):  # or its conclusions would be left out, and never checked
        standard = parameters.standard(study, scale)
        assert parameters.resolve(study, scale, {}) == standard or not standard
    cells = json.loads(parameters.notebook_path(study).read_text(encoding="utf-8"))["cells"]
    assert not any(cell.get("outputs") for cell in cells)


def test_every_notebook_is_in_the_catalogue(folder):
    listed = {parameters.notebook_path(study) for study in STUDIES}
    assert listed == set((folder / "notebooks").glob("**/[!.]*.ipynb")) - set(
        folder.glob("**/.ipynb_checkpoints/*")
    )


def test_the_committed_results_are_complete_and_hold():
    assert all(0 < (ROOT / name).stat().st_size < 400_000 for name in published())
    assert all((ROOT / name).exists() for name in published("peers"))
    assert {Image.open(path).mode for path in (ROOT / "figures").rglob("*.png")} == {"RGB"}
    rows, claims = (scorecard.read_rows(ROOT / "data" / n) for n in ("scorecard.csv", "claims.csv"))
    for name, claim in claims.items():
        assert claim.items() <= rows[name].items()
        if rows[name]["verdict"] == "not_run":
            assert "gpu" in name
        else:
            assert scorecard.verdict(claim, float(rows[name]["measured"])) == rows[name]["verdict"]
            assert rows[name]["verdict"] != "differs"
            assert rows[name]["note"].startswith(" ".join(choices.notes(name)))
    assert {name for name, row in rows.items() if row["verdict"] == "adapted"} == {
        name for name in claims if name.startswith("lshape") and claims[name]["rule"] != "context"
    }


def test_the_readme_counts_the_committed_verdicts():
    rows = scorecard.read_rows(ROOT / "data/scorecard.csv").values()
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    for verdict in scorecard.VERDICTS:
        assert f"| `{verdict}` | {sum(row['verdict'] == verdict for row in rows)} |" in readme
    assert scorecard.agreement(rows) < float(re.search(r"All are within (\S+)%", readme)[1]) / 100


def test_a_figure_keeps_its_colours_and_labels_two_ticks_on_a_logarithmic_axis():
    sheet = Sheet([2], 4)
    ax = sheet.sweep("", "", "", {"": ([1, 2], [2e-3, 9e-2])})
    noise = xr.DataArray(np.random.default_rng(0).random((600, 600)), dims=["x", "y"])
    sheet.image("Too fine to compress", noise)
    assert Image.open(io.BytesIO(sheet.png())).getcolors(256) is None
    low, high = ax.get_ylim()
    assert sum(low <= tick <= high for tick in ax.get_yticks()) > 1


@pytest.mark.parametrize("n", [24, 32, 40])
def test_the_committed_force_histories_give_the_scored_forces(n):
    forces = pd.read_csv(ROOT / "data/extra/cylinder_forces.csv")
    history = forces.rename(columns={f"{name} nd={n}": name for name in ("drag", "lift")})
    rows = scorecard.read_rows(ROOT / "data/scorecard.csv")
    for name in ("drag", "lift_rms", "strouhal"):
        scored = float(rows[f"cylinder/nd={n}/{name}"]["measured"])
        assert wake.force_statistics(history, 50)[name] == pytest.approx(scored, rel=1e-5)


def test_overrides_keep_their_types_and_misspellings_are_refused(folder):
    plan = Workflow({"ode": {"rate": "4", "time_steps": ["1e-5"]}})
    assert plan.settings("quick", "ode").strip() == "{end: 1, rate: 4, time_steps: [1.0e-05]}"
    with pytest.raises(ox.ProblemError, match=r"a parameter of ode must be one of.*not 'rat'"):
        Workflow({"ode": {"rat": 4}})
    with pytest.raises(ox.ProblemError, match=r"ode\.rate must be a number, not 'fast'"):
        Workflow({"ode": {"rate": "fast"}})


def test_a_case_is_reused_until_it_is_stale_or_damaged(folder):
    case = cases.MAKERS["cole_hopf"](n=8, quadrature=256, viscosity=0.1, end=1, samples=1)
    first = case.result()
    (path,) = (folder / "build/quick/cases").glob("*.nc")
    first.assign(u=first.u + 1).to_netcdf(path)
    assert case.result().u.equals(first.u + 1)
    first.assign(u=first.u + 1).assign_attrs(code="older").to_netcdf(path)
    assert case.result().identical(first)
    path.write_bytes(path.read_bytes()[:500])
    assert case.result().identical(first)


@pytest.fixture
def snakemake(folder):
    def run(*arguments):
        command = [sys.executable, "-m", "snakemake", *arguments]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    return run


def test_a_study_is_a_target_and_runs_in_the_workflows_own_python(folder, snakemake, monkeypatch):
    kernel = folder / "jupyter/kernels/python3/kernel.json"
    kernel.parent.mkdir(parents=True)
    failing = [sys.executable, "-c", "raise SystemExit('another kernel')"]
    kernel.write_text(json.dumps({"argv": failing, "display_name": "", "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(folder / "jupyter"))
    assert "6 claims: 0 matches, 6 within" in snakemake("ode")
    assert [path.name for path in folder.glob("build/*/figures/*")] == ["figS23_ode_decay.png"]
    monkeypatch.setenv("OPTIXDE_SCALE", "paper")
    assert "benchmarks/burgers.ipynb at the paper scale" in snakemake("burgers", "--dry-run")


def test_a_profile_sets_a_notebooks_resources_by_its_studys_name(folder, snakemake):
    probe = 'include: "Snakefile"\nprint(rules.ode_notebook.rule.resources["mem_mb"].value, "MB")'
    (folder / "probe.smk").write_text(probe)
    assert "1234 MB" in snakemake("-s", "probe.smk", "--list", "--set-resources", "ode:mem_mb=1234")


def test_snakemake_reruns_what_changed_and_nothing_else(folder, snakemake):
    everything = snakemake("all", "--dry-run")
    for entry in STUDIES.values():
        assert (f"{entry.notebook}.ipynb" in everything) != entry.is_optional
    table = "build/quick/data/tables/tableS23_ode.csv"
    snakemake(table)
    assert "Nothing to be done" in snakemake(table)
    snakemake(table, "--config", "ode={time_steps: [1e-1]}")
    assert (folder / table).read_text().splitlines()[1].startswith("0.1,")


def test_a_cluster_is_asked_for_a_gpu_and_a_whole_node_only_where_they_matter(monkeypatch):
    monkeypatch.delenv("OPTIXDE_GPU", raising=False)
    assert workflow.runs_alone("paper", "performance")
    assert [name for name in STUDIES if workflow.gpus("paper", name)] == ["performance"]
    assert not any(workflow.gpus("quick", s) or workflow.runs_alone("quick", s) for s in STUDIES)
    monkeypatch.setenv("OPTIXDE_GPU", "none")
    assert not workflow.gpus("paper", "performance")


def test_a_stopped_case_goes_on_from_its_checkpoint_and_leaves_nothing_behind(folder, monkeypatch):
    case = cases.MAKERS["shedding"](
        n=6, reynolds=100, length=16, height=6, eta=0.01, mask=1, dt=0.025, end=2, every=0.1
    )
    unbroken, advance, times = case.result(), FixedSteps.advance, []
    shutil.rmtree(folder / "build/quick/cases")

    def stop_half_way(pace, rest, *arguments):
        times.append(rest.time)
        if len(times) == 10:
            raise KeyboardInterrupt
        return advance(pace, rest, *arguments)

    monkeypatch.setattr(FixedSteps, "advance", stop_half_way)
    with pytest.raises(ox.Interrupted):
        case.result()
    (saved,) = (folder / "build/quick/checkpoints").iterdir()
    saved.with_name(f"{saved.name}.123.draft").write_bytes(b"cut short")
    assert case.result().equals(unbroken)
    assert times[10] == times[9] > 0
    assert not list(saved.parent.iterdir())


def test_with_an_accelerator_the_gpu_columns_fill_themselves(folder, monkeypatch):
    """The device is a pretence, so only the presence of its numbers is looked at."""
    gpu = StrictDevice()
    gpu.is_gpu, gpu.peak_bytes = True, lambda action: (action(), 2**20)[1]
    monkeypatch.setattr(timing, "accelerator", lambda: (gpu, "a pretend device"))
    cells = json.loads(parameters.notebook_path("performance").read_text(encoding="utf-8"))["cells"]
    small = "sizes, thread_sizes, allen_cahn_size, compared_steps = [16, 32], [16], 32, 3"
    code = [
        "".join(cell["source"]) + (f"\n{small}" if cell["metadata"].get("tags") else "")
        for cell in cells
        if cell["cell_type"] == "code"
    ]
    (folder / "hardware.py").write_text("\n".join(code), encoding="utf-8")
    runpy.run_path(str(folder / "hardware.py"))
    for name in ("tables/table01_performance", "extra/kernel_scaling", "extra/allocated_memory"):
        table = pd.read_csv(folder / f"build/quick/by_hand/data/{name}.csv")
        assert (table.filter(regex="^gpu_.*(ms|speedup|mib)$") >= 0).all(axis=None)
        assert set(table.gpu) == {"a pretend device"}
