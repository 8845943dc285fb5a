"""The report: one folder of static pages, which opens offline and can be moved as a whole."""

from __future__ import annotations

import csv
import itertools
import json
import re
import shutil
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import nbformat

from optixde.live.atomic import replacing
from optixde.workbook.analysis import scorecard
from optixde.workbook.jobs import catalog
from optixde.workbook.report import notebooks, prose

_ROWS_SHOWN = 30
_NAMES = {
    "allen_cahn": "Allen–Cahn",
    "burgers": "Burgers",
    "lshape": "L-shape",
    "ode": "ODE",
    "poisson": "Poisson",
    "schrodinger": "Schrödinger",
    "taylor_green": "Taylor–Green",
}
_LOWERCASE_NAME = re.compile(f"(?<![a-z])({'|'.join(_NAMES)})")
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def write(build: Path, studies: Sequence[str]) -> Path:
    """From the results and executed notebooks of these studies under `build`."""
    site = build / "report"
    shutil.rmtree(site, ignore_errors=True)
    pages, figures, tables = {}, [], []
    for study in studies:
        entry = catalog.STUDIES[study]
        source = f"notebooks/{entry.notebook}.ipynb"
        notebook = nbformat.read(build / source, as_version=4)
        record = json.loads((build / "measured" / f"{study}.json").read_text(encoding="utf-8"))
        page = pages[study] = {
            "title": prose.title(notebook),
            "name": entry.notebook,
            "link": f"notebooks/{entry.notebook}.html",
            "changed": record["changed"],
            **record["stamp"],
        }
        for name in (source, *entry.outputs):
            _copy(build, site, name)
        notebooks.relink(notebook, entry.notebook, [catalog.STUDIES[s].notebook for s in studies])
        body, home = notebooks.body(notebook), "../" * source.count("/")
        _render(site / page["link"], "notebook", page=page, body=body, home=home)
        captions = {
            name: notebooks.markdown(text) for name, text in prose.captions(notebook).items()
        }
        figures += [
            _exhibit(name, catalog.figure_path(name), page) | {"caption": captions.get(name, "")}
            for name in entry.figures
        ]
        tables += [
            _exhibit(name, path, page) | _rows(build / path)
            for name, path in ((name, catalog.table_path(name)) for name in entry.tables)
        ]
    _copy(build, site, "data/scorecard.csv")
    claims = list(scorecard.read_rows(build / "data" / "scorecard.csv").values())
    counts = Counter(claim["verdict"] for claim in claims)
    environment = next((table for table in tables if table["name"] == "tableS02_environment"), None)
    _render(
        site / "index.html",
        "index",
        scale=build.name,
        pages=pages,
        claims=claims,
        agreement=scorecard.agreement(claims),
        counts={verdict: counts[verdict] for verdict in scorecard.VERDICTS},
        figures=sorted(figures, key=lambda each: each["order"]),
        tables=sorted(tables, key=lambda each: each["order"]),
        commits=sorted({page["commit"] for page in pages.values()}),
        environment=environment["rows"] if environment else [],
    )
    return site / "index.html"


def _exhibit(name: str, path: str, page: dict[str, Any]) -> dict[str, Any]:
    """The paper's figures and tables come first, in its order, and then our own."""
    label = prose.label(name)
    words = name.partition("_")[2] if label else name
    topic = _LOWERCASE_NAME.sub(lambda found: _NAMES[found[0]], words).replace("_", " ")
    return {
        "name": name,
        "path": path,
        "page": page,
        "label": label or "Ours",
        "topic": topic,
        "order": (not label, name),
    }


def _rows(path: Path) -> dict[str, Any]:
    with path.open(newline="", encoding="utf-8") as file:
        reader = csv.reader(file)
        heads, rows = next(reader), list(itertools.islice(reader, _ROWS_SHOWN))
        return {"heads": heads, "rows": rows, "more": sum(1 for _ in reader)}


def _copy(build: Path, site: Path, name: str) -> None:
    (site / name).parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(build / name, site / name)


def _render(target: Path, template: str, **values: Any) -> None:
    text = _TEMPLATES.get_template(f"{template}.html").render(
        highlighting=notebooks.HIGHLIGHTING, **values
    )
    with replacing(target) as draft:
        draft.write_text(text, encoding="utf-8")
