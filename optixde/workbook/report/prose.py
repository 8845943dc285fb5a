"""What a notebook says about itself, as Markdown, read without running it."""

from __future__ import annotations

import itertools
import re
from typing import Any


def title(notebook: Any) -> str:
    texts = (cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    heading = re.search(r"^# (.+)", "\n".join(texts), re.MULTILINE)
    return heading[1] if heading else "Untitled"


def introduction(notebook: Any) -> str:
    """From the title to the next heading or cell."""
    first = next((cell.source for cell in notebook.cells if cell.cell_type == "markdown"), "")
    return re.sub(r"\A# .*", "", first).split("\n## ")[0].strip()


def captions(notebook: Any) -> dict[str, str]:
    """By figure: the paragraph that starts with **Figure, in the cell after the one that draws."""
    found: dict[str, str] = {}
    for cell, following in itertools.pairwise(notebook.cells):
        if (cell.cell_type, following.cell_type) == ("code", "markdown"):
            names = re.findall(r'study\.figure\(\s*"(\w+)"', cell.source)
            texts = re.findall(r"(?ms)^\*\*Figure.*?\*\*\s*(.*?)(?:\n\n|\Z)", following.source)
            found |= zip(names, texts, strict=False)
    return found


def label(name: str) -> str:
    """The paper's name for a figure or a table. One of our own has none."""
    if numbered := re.match(r"(fig|table)(S?)(\d+)_", name):
        kind, supplement, number = numbered.groups()
        return f"{'Figure' if kind == 'fig' else 'Table'} {supplement}{int(number)}"
    return ""
