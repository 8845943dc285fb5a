"""The paper's claims, and the verdict on each."""

from __future__ import annotations

import csv
import json
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from optixde.errors import one_of
from optixde.live.atomic import replacing
from optixde.workbook import paths
from optixde.workbook.analysis import choices

VERDICTS = ("matches", "within", "adapted", "context", "differs", "not_run")


def read_rows(path: Path) -> dict[str, dict[str, str]]:
    with path.open(newline="", encoding="utf-8") as file:
        return {row["id"]: row for row in csv.DictReader(file)}


def claims() -> dict[str, dict[str, str]]:
    return read_rows(paths.root() / "data" / "claims.csv")


def verdict(claim: Mapping[str, str], measured: float) -> str:
    rule = one_of(f"the rule of {claim['id']}", claim["rule"], ("match", "at_most", "context"))
    if rule == "context":
        return "context"
    paper, limit = float(claim["paper"]), float(claim["limit"])
    holds = abs(measured - paper) <= limit * abs(paper) if rule == "match" else measured <= limit
    if not holds:
        return "differs"
    if choices.is_adapted(claim["id"]):
        return "adapted"
    return "matches" if rule == "match" else "within"


def agreement(rows: Iterable[Mapping[str, str]]) -> float:
    """The largest relative distance from the paper among the claims that match."""
    matching = (row for row in rows if row["verdict"] == "matches" and float(row["paper"]))
    return max((abs(float(r["measured"]) / float(r["paper"]) - 1) for r in matching), default=0.0)


def write(measurements: Iterable[Path], target: Path, only: str = "") -> None:
    """The scorecard, or `only` one study's part of it, from the files that the notebooks wrote."""
    studies: dict[str, dict[str, Any]] = {
        path.stem: json.loads(path.read_text(encoding="utf-8")) for path in measurements
    }
    rows = []
    for name, claim in claims().items():
        if only and not name.startswith(f"{only}/"):
            continue
        study = studies.get(name.split("/")[0])
        if study is None:
            outcome = ("", "not_run", "no notebook measures this yet")
        elif name in study["measured"]:
            value = study["measured"][name]
            note = " ".join([*choices.notes(name), *study.get("notes", ())])
            outcome = (f"{value:.9g}", verdict(claim, value), note)
        elif name in study.get("skipped", ()):
            outcome = ("", "not_run", study["skipped"][name])
        else:
            outcome = ("", "not_run", f"run with other settings: {', '.join(study['changed'])}")
        rows.append({**claim, **dict(zip(("measured", "verdict", "note"), outcome, strict=True))})
    with replacing(target) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def summary(scorecard: Path) -> tuple[str, list[str]]:
    """A line with the count of each verdict, and the claims that differ."""
    rows = read_rows(scorecard)
    counts = Counter(row["verdict"] for row in rows.values())
    line = f"{len(rows)} claims: " + ", ".join(f"{counts[name]} {name}" for name in VERDICTS)
    return line, [name for name, row in rows.items() if row["verdict"] == "differs"]
