import nbformat
from lab import jupyter_lab, run_all

CELL = """
from optixde.workbook.explorers import explorer
explorer("poisson")
"""


def test_a_slider_in_jupyterlab_changes_the_plot(page, folder):
    from playwright.sync_api import expect

    expect.set_options(timeout=120_000)
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)])
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(notebook, folder / "slider.ipynb")

    def drag(name, share):
        slider = page.locator(".widget-slider", has=page.get_by_text(name, exact=True))
        track = slider.locator(".noUi-base").bounding_box()
        slider.locator(".noUi-handle").hover()
        page.mouse.down()
        page.mouse.move(track["x"] + share * track["width"], track["y"], steps=4)
        page.mouse.up()

    with jupyter_lab(folder) as address:
        run_all(page, address("slider.ipynb"))
        plot, output = page.locator("img.widget-image"), page.locator(".jp-OutputArea").first
        expect(output).to_contain_text("Table S6")
        before, source = plot.screenshot(), plot.get_attribute("src")

        drag("wave_number", 0.5)
        expect(plot).not_to_have_attribute("src", source)
        expect(output).not_to_contain_text("Table S6")
        assert plot.screenshot() != before

        drag("n", 0)
        expect(output).to_contain_text("16 nodes hold wave numbers below 8 only")
        expect(plot).to_have_count(0)

        drag("wave_number", 0)
        expect(plot).to_be_visible()
