"""`figures/README.md`: every figure and each study's main numbers, for a git host to render."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import nbformat

from optixde.live.atomic import replacing
from optixde.workbook.analysis import scorecard
from optixde.workbook.jobs import catalog, parameters
from optixde.workbook.report import prose

Rows = Mapping[str, Mapping[str, str]]

_MEANINGS = {
    "matches": "Ours agrees with the paper's value, to the claim's tolerance.",
    "within": "Ours stays under a bound. Most of these are errors at the level of round-off.",
    "adapted": "It holds only with a method other than the one that the paper states.",
    "context": "Shown, but not judged: it depends on the hardware, or is not defined.",
    "differs": "It breaks its rule.",
    "not_run": "It needs a GPU, or was run with other settings.",
}


def write(card: Path, studies: Sequence[str], target: Path) -> None:
    """From a scorecard and the notebooks' own words. Links are relative to `figures/`."""
    rows = scorecard.read_rows(card)
    notebooks = {
        study: nbformat.read(parameters.notebook_path(study), as_version=4)
        for study in studies
        if catalog.STUDIES[study].outputs
    }
    contents = (f"[{_plain(prose.title(each))}](#{study})" for study, each in notebooks.items())
    parts = [*_opening(rows), "## Contents", "\n".join(f"- {link}" for link in contents)]
    for study, notebook in notebooks.items():
        parts += _section(study, notebook, rows)
    with replacing(target) as draft:
        draft.write_text("\n\n".join(parts) + "\n", encoding="utf-8", newline="\n")


def _opening(rows: Rows) -> Iterator[str]:
    counts = Counter(row["verdict"] for row in rows.values())
    yield "# Results"
    yield (
        "An independent solver, checked against [*OptiXDE: A fast optical-inspired solver for "
        "differential equations*](https://arxiv.org/abs/2609.01009) (Yang, Yan and Zhang). Every "
        "figure here was computed by this workbook, and the numbered ones redraw the paper's. "
        "Snakemake writes this page from the notebooks and the "
        f"[scorecard](../data/scorecard.csv), which judges {len(rows)} of the paper's numbers."
    )
    verdicts = ((f"`{name}`", str(counts[name]), _MEANINGS[name]) for name in scorecard.VERDICTS)
    yield _table([("Verdict", "Claims", "Meaning"), *verdicts])
    if counts["matches"]:
        percent = math.ceil(1e4 * scorecard.agreement(rows.values())) / 100
        yield f"The claims that match are all within {percent:g}% of the paper's values."
    if counts["adapted"]:
        yield "**[The L-shape](#lshape) does not reproduce as the paper states it.**"


def _section(study: str, notebook: nbformat.NotebookNode, rows: Rows) -> Iterator[str]:
    entry, captions = catalog.STUDIES[study], prose.captions(notebook)
    yield f'<a name="{study}"></a>'
    yield f"## {_plain(prose.title(notebook))}"
    yield _hosted(prose.introduction(notebook))
    links = [f"[Notebook](../notebooks/{entry.notebook}.ipynb)"]
    links += (f"[{prose.label(n) or f'{n}.csv'}](../{catalog.table_path(n)})" for n in entry.tables)
    yield " · ".join(links)
    if main := [rows[f"{study}/{claim}"] for claim in entry.headline]:
        heads = ("Quantity", "Case", "The paper's", "Ours", "Verdict")
        yield _table([heads, *map(_compared, main)])
        sentences = (each for row in main for each in re.split(r"(?<=\.) ", row["note"]) if each)
        if notes := " ".join(dict.fromkeys(sentences)):
            yield f"*Notes.* {_plain(notes)}"
    for name in entry.figures:
        label = prose.label(name) or "Our own figure"
        yield f"![{label}: {name}]({catalog.figure_path(name).removeprefix('figures/')})"
        yield f"**{label}.** {_hosted(captions.get(name, ''))}"


def _compared(row: Mapping[str, str]) -> tuple[str, ...]:
    ours = f"{float(row['measured']):.6g}" if row["measured"] else ""
    case = row["id"].split("/")[1].replace(";", ", ")
    texts = (row["quantity"], case, f"{float(row['paper']):.6g}", ours)
    return (*map(_plain, texts), f"`{row['verdict']}`")


def _table(rows: Sequence[Sequence[str]]) -> str:
    heads, *body = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([heads, "|---" * len(rows[0]) + "|", *body])


def _plain(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", " ".join(text.split()))


def _hosted(markdown: str) -> str:
    """With no raw HTML, and with formulas in the forms whose backslashes git hosts keep."""

    def convert(found: re.Match[str]) -> str:
        block, inline, code = found.groups()
        if block:
            return f"```math\n{' '.join(block.replace('`', '').split())}\n```"
        return f"$`{' '.join(inline.split())}`$" if inline else code or "&lt;"

    pattern = r"(?m)^\$\$([^$]+)\$\$$|\$([^$`]+)\$|(?<!\\)(`[^`<\n]+`)|<"
    return re.sub(pattern, convert, markdown)
