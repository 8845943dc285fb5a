import json
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import nbformat
import pytest
from nbformat import v4
from PIL import Image

from optixde.workbook import provenance, report
from optixde.workbook.analysis import scorecard
from optixde.workbook.jobs import parameters, workflow
from optixde.workbook.jobs.catalog import STUDIES
from optixde.workbook.report import notebooks, prose, results_page

ROOT = Path(__file__).parent.parent
MARKUP = "<script>document.title='run'</script>"


@pytest.fixture
def site(folder):
    """The report of one made-up study, moved away from what it was built from."""
    build = folder / "build/quick"
    for name in ("figures", "data/tables", "measured", "notebooks/benchmarks"):
        (build / name).mkdir(parents=True)
    Image.new("RGB", (8, 4)).save(build / "figures/figS23_ode_decay.png")
    (build / "data/tables/tableS23_ode.csv").write_text(f"a,b\n{MARKUP},2\n" + "3,4\n" * 40)
    measured = {"ode/dt=0.01/error": 1.25e-17, "ode/dt=0.005/error": 0.5}
    record = {"measured": measured, "changed": [MARKUP], "stamp": provenance.stamp()}
    (build / "measured/ode.json").write_text(json.dumps(record))
    scorecard.write([build / "measured/ode.json"], build / "data/scorecard.csv")
    widget = {"application/vnd.jupyter.widget-view+json": {"model_id": "a"}}
    outputs = [
        v4.new_output("stream", text=MARKUP),
        v4.new_output("display_data", {"text/markdown": f"Said: {MARKUP} $\\text{{{MARKUP}}}$"}),
        v4.new_output("display_data", {**widget, "text/html": "<b>a still</b>"}),
        v4.new_output("display_data", {**widget, "text/plain": "a progress bar"}),
        v4.new_output(
            "display_data", {"image/png": ""}, metadata={"image/png": {"alt": "figS23_ode_decay"}}
        ),
    ]
    cells = [
        v4.new_markdown_cell(f"# Decay {MARKUP}\n\n$$u' = -\\lambda u$$"),
        v4.new_code_cell('study.figure("figS23_ode_decay", sheet)', outputs=outputs),
        v4.new_markdown_cell("**Figure S23.** The decay of $u$.\n\nMore words."),
        v4.new_markdown_cell("[Again](../benchmarks/ode.ipynb), or [not here](burgers.ipynb)."),
    ]
    nbformat.write(v4.new_notebook(cells=cells), build / "notebooks/benchmarks/ode.ipynb")
    moved = shutil.move(report.write(build, ["ode"]).parent, folder / "moved")
    shutil.rmtree(build)
    return moved


class Tags(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.names, self.links = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.names.append(tag)
        self.links += [value for name, value in attributes if name in ("href", "src")]


def test_every_link_stays_in_the_folder_and_text_stays_text(site):
    for path, scripts in [(site / "index.html", 1), (site / "notebooks/benchmarks/ode.html", 0)]:
        tags = Tags(path)
        assert tags.names.count("script") == scripts
        assert "math" in tags.names
        for link in tags.links:
            if not link.startswith(("#", "data:")):
                assert (path.parent / link).resolve().relative_to(site.resolve())
                assert (path.parent / link).is_file()


def test_the_pages_say_what_was_made_and_from_what(site):
    index = (site / "index.html").read_text(encoding="utf-8")
    for expected in ("Figure S23", "The decay of", "Table S23", "11 more rows", "1.250000e-17"):
        assert expected in index
    assert provenance.commit() in index
    assert "More words" not in index
    notebook = (site / "notebooks/benchmarks/ode.html").read_text(encoding="utf-8")
    assert "<b>a still</b>" in notebook
    assert 'ode.html">Again</a>, or not here.' in notebook
    assert "a progress bar" not in notebook


def test_a_formula_that_cannot_be_set_is_shown_as_it_was_written():
    assert "<code>x^2^&lt;</code>" in notebooks.markdown("$x^2^<$")


@pytest.mark.parametrize("study", STUDIES)
def test_every_figure_has_a_caption_and_every_benchmark_teaches(study, folder):
    notebook = nbformat.read(parameters.notebook_path(study), as_version=4)
    assert set(prose.captions(notebook)) == set(STUDIES[study].figures)
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    if STUDIES[study].notebook.startswith("benchmarks/"):
        assert {"## Why this is a test", "## Things to try"} <= set(text.splitlines())
    for link in re.findall(r"\]\((\S+\.ipynb)\)", text):
        assert (parameters.notebook_path(study).parent / link).is_file()


def test_the_committed_results_page_is_current_and_its_links_hold(tmp_path, monkeypatch):
    monkeypatch.setenv("OPTIXDE_ROOT", str(ROOT))
    studies = workflow.on_results_page("paper")
    results_page.write(ROOT / "data/scorecard.csv", studies, tmp_path / "page.md")
    page = (ROOT / workflow.RESULTS_PAGE).read_text(encoding="utf-8")
    assert page == (tmp_path / "page.md").read_text(encoding="utf-8"), "run: snakemake page"
    links = {ROOT / "figures" / link for link in re.findall(r"\]\((?!#|https)(\S+?)\)", page)}
    assert all(link.is_file() for link in links)
    assert set((ROOT / "figures").rglob("*.png")) <= links


def test_text_stays_text_on_the_results_page(folder):
    path = parameters.notebook_path("ode")
    notebook = nbformat.read(path, as_version=4)
    notebook.cells[0].source = f"# Decay {MARKUP}\n\n{MARKUP} if $a < b$"
    nbformat.write(notebook, path)
    (folder / "ode.json").write_text(json.dumps({"measured": {}, "changed": [MARKUP]}))
    scorecard.write([folder / "ode.json"], folder / "card.csv")
    results_page.write(folder / "card.csv", ["ode"], folder / "page.md")
    page = (folder / "page.md").read_text(encoding="utf-8")
    assert page.count("document.title") == 4
    assert not re.search(r"(?<!\\)<script", page)
    assert "$`a < b`$" in page


def test_the_scorecard_filters_in_a_browser(site, page):
    page.goto((site / "index.html").as_uri())
    rows = page.locator("#claims tbody tr:visible")
    assert rows.count() == len(scorecard.claims())
    page.fill("#words", "ODE/dt s23")
    assert rows.count() == 6
    page.select_option("#verdict", "differs")
    rows.get_by_text("ode/dt=0.005/error").click()
    assert page.title() == f"Decay {MARKUP}"
