import json
import shutil
from html.parser import HTMLParser

import nbformat
import pytest
from nbformat import v4
from PIL import Image

from optixde.workbook import provenance, report
from optixde.workbook.analysis import scorecard
from optixde.workbook.report import notebooks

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
        v4.new_code_cell("draw()", outputs=outputs),
        v4.new_markdown_cell("**Figure S23.** The decay of $u$.\n\nMore words."),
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
    assert "a progress bar" not in notebook


def test_a_formula_that_cannot_be_set_is_shown_as_it_was_written():
    assert "<code>x^2^&lt;</code>" in notebooks.markdown("$x^2^<$")


def test_the_scorecard_filters_in_a_browser(site, page):
    page.goto((site / "index.html").as_uri())
    rows = page.locator("#claims tbody tr:visible")
    assert rows.count() == len(scorecard.claims())
    page.fill("#words", "ODE/dt s23")
    assert rows.count() == 6
    page.select_option("#verdict", "differs")
    rows.get_by_text("ode/dt=0.005/error").click()
    assert page.title() == f"Decay {MARKUP}"
