"""Outlines from airfoil files and spreadsheets. What could be read in two ways is an error."""

import csv
import os
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from optixde.errors import ProblemError, instance, shown

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|[.,]\d+)([ed][-+]?\d+)?", re.IGNORECASE)
_NO_VALUE = re.compile(r"#[A-Z/0]+[!?]?|(?i:[-+]?(nan|inf)|n/?a|null)")
_DATE = re.compile(r"\d+([-./])\d+\1\d+|\d:\d\d|\d/\d{4}")
_AXIS = re.compile(r"(?i:(?<![^\W_])[xyz](?=coord|pos|val|c?(?![^\W\d_])))|(?<=[a-z])[XYZ]\b")


class _Line(NamedTuple):
    number: int
    text: str
    separator: str
    cells: list[str]
    values: list[float]  # empty unless every cell is a number

    def error(self, cause: str) -> ProblemError:
        return ProblemError(f"line {self.number}, {shown(self.text.strip())}, {cause}.")


def read_outline(path: str | os.PathLike[str]) -> np.ndarray:
    """A simple polygon's vertices, counter-clockwise from that of largest x, then largest y."""
    file = Path(instance("path", path, (str, os.PathLike), "the name of a file")).expanduser()
    try:
        texts = re.split(r"\r*\n|\r", _decode(file.read_bytes()))
        lines = [_split(number, text) for number, text in enumerate(texts, 1)]
        points, rows = _table([line for line in _without_labels(lines) if line.cells])
        return _ring(*_in_order(points, np.array([row.number for row in rows])))
    except (OSError, ValueError, csv.Error) as error:
        cause = f"{error.strerror}." if isinstance(error, OSError) else error
        raise ProblemError(f"cannot read an outline from {file}: {cause}") from None


def _decode(data: bytes) -> str:
    # Digits are ASCII, so every code page gives the same points, and a wide encoding has zeros.
    for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        text = data.decode(encoding, "replace").rstrip("\x1a")  # DOS marks the end of a file
        is_readable = encoding == "utf-8" or len(re.findall("[ -~]", text)) > len(text) / 2
        if is_readable and not re.search(r"[\x00-\x08]", text):
            return re.sub("[−–]", "-", re.sub("[\ufeff\u200b]", "", text))
    raise ProblemError("it is not a text file. Save a spreadsheet as CSV first.")


def _value(cell: str) -> float:
    return float(cell.lower().replace(",", ".").replace("d", "e"))


def _split(number: int, text: str) -> _Line:
    words = text.replace('"', " ").split()
    is_spaced = (len(words) > 1 or "\t" in text) and all(map(_NUMBER.fullmatch, words))
    if ";" in text:
        separator = ";"
    elif "," in text and (not is_spaced or re.search('",| ,|,"', text)):
        separator = ","
    else:
        separator = "\t" if "\t" in text and not is_spaced else " "
    if separator != " ":
        words = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    cells = [cell for word in words if (cell := word.strip().strip("'"))]
    values = list(map(_value, cells)) if all(map(_NUMBER.fullmatch, cells)) else []
    return _Line(number, text, separator, cells, values if np.isfinite(values).all() else [])


def _without_labels(lines: list[_Line]) -> list[_Line]:
    """Drop the columns of text under a header that names x and y."""
    for index, header in enumerate(lines):
        if header.separator != " " and {"x", "y"} <= set(_axes(header.cells)):
            mark, body = header.separator, lines[index:]
            table = [next(csv.reader([line.text], delimiter=mark)) for line in body]
            numeric = {
                i for row in table for i, c in enumerate(row) if _NUMBER.fullmatch(c.strip())
            }
            labels = {i for i, a in enumerate(_axes(table[0])) if not a and i not in numeric}
            if labels and len(numeric) > 1:
                kept = [[f'"{c}"' for i, c in enumerate(row) if i not in labels] for row in table]
                texts = enumerate(map(mark.join, kept), header.number)
                return lines[:index] + [_split(number, text) for number, text in texts]
    return lines


def _axes(cells: list[str]) -> list[str]:
    return ["".join(_AXIS.findall(cell)).lower() for cell in cells]


def _table(lines: list[_Line]) -> tuple[np.ndarray, list[_Line]]:
    """The points and their lines, without the titles above and the notes below."""
    widths = Counter(len(line.values) for line in lines if len(line.values) > 1)
    width = max(widths, key=widths.__getitem__, default=-1)
    found = [index for index, line in enumerate(lines) if len(line.values) == width]
    if len(found) < 3:
        others = [line for line in lines if len(line.values) != width]
        need = "An outline needs three lines of plain numbers, x y, without units or grouped digits"
        raise others[-1].error(f"is not a point. {need}") if others else ProblemError(f"{need}.")
    rows, above = [lines[index] for index in found], lines[: found[0]]
    table = np.array([row.values for row in rows])
    for line in lines[found[0] : found[-1]]:
        if len(line.values) != width and not line.text.lstrip().startswith("# "):
            raise line.error(f"is not {width} numbers: a damaged point, or a second outline")
    edges = lines[found[-1] + 1 :][:1]
    if above and not _is_preamble(above[-1].values, table):
        edges.insert(0, above[-1])
    for line in edges:
        if _resembles_a_point(line, table):
            raise line.error("looks like a damaged point. If it is a note, start it with '# '")
    _check_decimal_marks(rows)
    return table[:, _columns(table, above)], rows


def _is_preamble(values: list[float], table: np.ndarray) -> bool:
    """Whether the numbers are plot limits, or count the points."""
    are_limits = len(values) == 4 and values[0] < values[1] and values[2] < values[3]
    return are_limits or (sum(values) == len(table) and len(values) in (1, 2))


def _resembles_a_point(line: _Line, table: np.ndarray) -> bool:
    cells = [cell for cell in line.cells if not _NO_VALUE.fullmatch(cell)]
    if not cells or line.text.lstrip().startswith("# ") or _DATE.search(line.text):
        return not cells
    # "0012" and "2412" are names, since no coordinate is written so or lies so far off.
    starts = [_NUMBER.match(re.sub(r"^[^\w.]+|^0\d.*", "", cell)) for cell in cells]
    fits = [bool(start and _value(start[0]) <= 2 * np.abs(table).max()) for start in starts]
    if not any(re.search(r"[^\W\d]{2}|^[^\W\d]\d*( |$)", cell) for cell in cells):
        return any(fits)
    # Among words, one number is enough where it stands in a coordinate's place.
    fits = [fit and bool(_NUMBER.fullmatch(cell)) for fit, cell in zip(fits, cells, strict=True)]
    if len(cells) <= table.shape[1]:
        return fits[0] or (any(fits) and line.separator != " ")
    return all(fits[:2]) or sum(fits) >= len(cells) - 1


def _check_decimal_marks(rows: list[_Line]) -> None:
    marked = {mark: [row for row in rows if mark in "".join(row.cells)] for mark in ",."}
    if marked[","]:
        for row in rows:
            if row.separator != marked[","][0].separator or "." in row.text:
                raise row.error(f"does not match the decimal comma of line {marked[','][0].number}")
    # Where semicolons part the cells, it is the point that may group thousands.
    mark = "." if rows[0].separator == ";" else ","
    cells = [cell for row in marked[mark] for cell in row.cells if mark in cell]
    if cells and all(re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in cells):
        raise marked[mark][0].error(f"may use {mark!r} for thousands. Remove it, or add a decimal")


def _columns(table: np.ndarray, above: list[_Line]) -> list[int]:
    """Which columns are x and y."""
    width, names = table.shape[1], []
    varying = [column for column in range(width) if np.ptp(table[:, column]) > 0]
    for line in above[-3:]:  # units or a rule may come under the header
        bare = re.sub(r"\(.*?\)|\[.*?\]|^\W*[#%]", "", line.text)
        axes = _axes(_split(0, bare).cells)
        if "x" in axes and "y" in axes and len(axes) in (width, width - 1):
            names = axes
        elif "".join(axes) == "yx" and line is above[-1]:
            raise line.error("may or may not put y before x. Make it a plain header, or remove it")
    if len(names) == width and names.count("x") == names.count("y") == 1:
        named = [names.index("x"), names.index("y")]
        if set(named) <= set(varying) and "z" not in [names[column] for column in varying]:
            return named
    if len(varying) == 3 and (np.diff(table[:, varying[0]]) == 1).all():
        varying = varying[1:]  # an index
    if len(varying) != 2:
        raise ProblemError(f"{len(varying)} of its columns vary, but an outline has two, x and y.")
    return varying[::-1] if "".join(names).replace("z", "") == "yx" else varying


def _in_order(points: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lednicer's order gives two counts, then each surface from the nose. Turn one around."""
    counts, rest = points[0], points[1:]
    is_far = counts.max() > 3 * np.abs(rest).max()
    if (counts % 1 == 0).all() and counts.min() >= 2:
        if counts.sum() == len(rest) and (is_far or not shapely.Polygon(points).is_valid):
            upper, lower = np.split(rest, [int(counts[0])])
            if (upper[-1, 0] - upper[0, 0]) * (lower[-1, 0] - lower[0, 0]) > 0:
                return _turned(rest, lines[1:], len(upper))
            if is_far:
                return rest, lines[1:]
        elif is_far and len(rest) > 8 and (rest % 1).any():
            raise ProblemError(f"line {lines[0]} counts {counts.sum():g} points, not {len(rest)}.")
    (returns,) = np.nonzero(np.diff(points[:, 0]) < 0)
    if len(returns) == 1 and returns[0] < len(points) - 2 and (rest[returns[0]] == counts).all():
        return _turned(points, lines, returns[0] + 1)  # the same order, without the counts
    blocks = np.split(points, np.flatnonzero(np.diff(lines) > 1) + 1)
    if len(blocks) > 1 and min(map(len, blocks)) > 2:
        # After an empty line, a block that ends nearer its own start than the next is on its own.
        starts, ends = (np.array([block[end] for block in blocks]) for end in (0, -1))
        if np.hypot(*(ends - starts).T).sum() < np.hypot(*(ends - np.roll(starts, -1, 0)).T).sum():
            line = lines[len(blocks[0])]
            raise ProblemError(f"line {line} seems to begin a second outline, after a gap.")
    return points, lines


def _turned(points: np.ndarray, lines: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    order = np.r_[count - 1 : -1 : -1, count : len(points)]
    return points[order], lines[order]


def _ring(points: np.ndarray, lines: np.ndarray) -> np.ndarray:
    # A computed outline closes only to rounding, as sin(2π) does.
    steps = np.hypot(*(points - np.roll(points, 1, axis=0)).T)
    is_new = steps > 1e-12 * steps.max()
    is_new[np.flatnonzero(is_new)[-1:]] &= is_new[0]
    is_new[0] = True
    points, lines = points[is_new], lines[is_new]
    if len(points) < 3 or shapely.MultiPoint(points).convex_hull.area == 0:
        raise ProblemError("its points lie on one line, and enclose nothing.")
    reach = np.hypot(*(points - np.median(points, axis=0)).T)
    if len(points) > 8 and reach.max() > 100 * np.sort(reach)[-2]:
        raise ProblemError(f"line {lines[reach.argmax()]} lies far from all the other points.")
    ring = shapely.LinearRing(points)
    if not ring.is_simple:
        sides = shapely.linestrings(np.stack([points, np.roll(points, -1, axis=0)], axis=1))
        a, b = shapely.STRtree(sides).query(sides, "intersects")
        is_apart = (b - a > 1) & (b - a < len(sides) - 1)
        is_bad = is_apart | ((a < b) & ~shapely.touches(sides[a], sides[b]))
        pair = sorted(lines[list(min(zip(a[is_bad], b[is_bad], strict=True)))])
        raise ProblemError(
            f"it crosses or touches itself near lines {pair[0]} and {pair[1]}. "
            "The points must go once around a single outline."
        )
    points = points if ring.is_ccw else points[::-1]
    return np.roll(points, -np.lexsort(points.T[::-1])[-1], axis=0) + 0.0  # no negative zeros
