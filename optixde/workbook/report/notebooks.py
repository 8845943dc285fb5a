"""Executed notebooks as HTML that fetches nothing: formulas become MathML, and widgets stills."""

from __future__ import annotations

import functools
import html
import posixpath
import re
from collections.abc import Collection
from typing import Any
from xml.etree import ElementTree

from latex2mathml.converter import convert_to_element
from markupsafe import Markup
from nbconvert import HTMLExporter
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath
from pygments.formatters import HtmlFormatter

HIGHLIGHTING = Markup(HtmlFormatter().get_style_defs(".highlight"))
_WIDGET = "application/vnd.jupyter.widget-view+json"


def _formula(latex: str, display: str) -> str:
    try:
        formula = convert_to_element(latex, display=display)
    except Exception:  # its errors share no base class, and the source is still worth reading
        return f"<code>{html.escape(latex)}</code>"
    # Its own writer unescapes everything, which would turn text in a formula into markup.
    for element in formula.iter():
        element.text = element.text and html.unescape(element.text)
    return ElementTree.tostring(formula, encoding="unicode")


class _Renderer(IPythonRenderer):
    def block_math(self, body: str) -> str:
        return _formula(body, "block")

    def inline_math(self, body: str) -> str:
        return _formula(body, "inline")


def markdown(source: str) -> Markup:
    renderer = _Renderer(escape=True, allow_harmful_protocols=False, exclude_anchor_links=True)
    return Markup(MarkdownWithMath(renderer=renderer).render(source))


class _Exporter(HTMLExporter):
    def markdown2html(self, source: str) -> str:
        return markdown(source)


@functools.cache
def _exporter() -> HTMLExporter:
    return _Exporter(template_name="basic", exclude_input_prompt=True, exclude_output_prompt=True)


def relink(notebook: Any, name: str, reported: Collection[str]) -> None:
    """Point links to other notebooks at their pages. One with no page keeps only its words."""

    def to_page(found: re.Match[str]) -> str:
        words, stem = found.groups()
        target = posixpath.normpath(posixpath.join(posixpath.dirname(name), stem))
        return f"[{words}]({stem}.html)" if target in reported else words

    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = re.sub(r"\[([^]]*)\]\(([\w./-]+)\.ipynb\)", to_page, cell.source)


def body(notebook: Any) -> Markup:
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        for output in list(cell.get("outputs", ())):
            data = output.get("data", {})
            if data.pop(_WIDGET, None) and "text/html" not in data:  # a progress bar
                cell.outputs.remove(output)
    return Markup(_exporter().from_notebook_node(notebook)[0])
