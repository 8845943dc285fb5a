"""A notebook's link to the workbook: its cases, its outputs, and the claims that it tests."""

from __future__ import annotations

import json
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd
import xarray as xr
from IPython.display import Image, Markdown, display

from optixde.errors import ProblemError, one_of
from optixde.live.atomic import replacing
from optixde.workbook import paths, provenance
from optixde.workbook.analysis import choices, scorecard
from optixde.workbook.figures.sheet import Sheet
from optixde.workbook.jobs import catalog, parameters

FULL_SCALE = paths.scale() == "paper"


def say(text: str) -> None:
    """Show a sentence whose numbers were computed."""
    display(Markdown(" ".join(text.split())))


def borrow(study: str) -> tuple[dict[str, Any], dict[Any, xr.Dataset]]:
    """Another study's parameters and cases, for a figure that combines two."""
    values = parameters.borrowed(study)
    return values, {
        key: case.result() for key, case in catalog.STUDIES[study].cases(values).items()
    }


class Study:
    """`namespace` is the notebook's own, and holds the values from its `parameters` cell.

    `is_standard` says whether those are the paper's settings, or the quick scale's stand-ins for
    them. A notebook draws conclusions, and asserts them, only then.
    """

    def __init__(self, name: str, namespace: Mapping[str, Any]) -> None:
        self.name = one_of("study", name, catalog.STUDIES)
        self.entry = catalog.STUDIES[name]
        standard = parameters.standard(name, paths.scale())
        standard = standard or parameters.resolve(name, paths.scale(), {})
        for key, usual in standard.items():
            parameters.check(key, namespace[key], usual)
        values = {key: namespace[key] for key in standard}
        self.parameters = json.loads(json.dumps(values, default=lambda value: value.tolist()))
        self.changed = [k for k, v in self.entry.paper.items() if self.parameters[k] != v]
        is_papers = self.parameters == parameters.standard(name, "paper")
        self._edited = (
            [] if is_papers else [k for k in standard if self.parameters[k] != standard[k]]
        )
        self.is_standard = not self._edited
        self.claims = {
            key: claim for key, claim in scorecard.claims().items() if key.startswith(name + "/")
        }
        self.measured: dict[str, float] = {}
        self.skipped: dict[str, str] = {}
        self.notes: list[str] = []  # computed remarks, for each of this study's scorecard rows
        if self._edited:
            say(
                f"""**You have changed {_listed(self._edited)}.** The text and the captions describe
                the standard settings, and may not hold for this run."""
            )
        if self.changed:
            say(
                f"""These parameters are not the paper's: {_listed(self.changed)}.
                Results that depend on them are shown, but not scored."""
            )

    def require(self, holds: bool, demand: str) -> None:
        """Stop at parameters that cannot work together. The message gives each one named."""
        if not holds:
            named = dict.fromkeys(re.findall(r"`(\w+)`", demand))
            values = ", ".join(f"{key} = {self.parameters[key]}" for key in named)
            raise ProblemError(f"{demand.replace('`', '')}, but here {values}.")

    def cases(self) -> dict[Any, xr.Dataset]:
        return {key: case.result() for key, case in self.entry.cases(self.parameters).items()}

    def figure(self, name: str, sheet: Sheet) -> None:
        relative = catalog.figure_path(one_of("figure", name, self.entry.figures))
        png = sheet.png(is_draft=not FULL_SCALE)
        with replacing(paths.results() / relative) as draft:
            draft.write_bytes(png)
        display(Image(png, width=860, alt=name))

    def table(self, name: str, table: pd.DataFrame | Mapping[str, Any]) -> None:
        """Write a table, and show it or its first rows. A mapping becomes a table of settings."""
        if not isinstance(table, pd.DataFrame):
            texts = [f"{v:.7g}" if isinstance(v, float) else str(v) for v in table.values()]
            table = pd.DataFrame({"setting": list(table), "value": texts})
        relative = catalog.table_path(one_of("table", name, self.entry.tables))
        with replacing(paths.results() / relative) as draft:
            table.to_csv(draft, index=False, float_format="%.9g", lineterminator="\n")
        show(table if len(table) <= 40 else table.head(3))

    def score(
        self,
        case: str,
        values: pd.DataFrame | Mapping[str, Any],
        *,
        ignoring: Collection[str] = (),
        shortened: Collection[str] = (),
    ) -> None:
        """Record the values that are claims. `case` is formatted with each row, as in "n={n}".

        Nothing is recorded unless every parameter is the paper's, apart from those that the
        values do not depend on (`ignoring`) and sweeps that may stop early (`shortened`).
        """
        for key in set(self.changed) - set(ignoring):
            ours = self.parameters[key]
            if key not in shortened or ours != self.entry.paper[key][: len(ours)]:
                return
        for row in values.to_dict("records") if isinstance(values, pd.DataFrame) else [values]:
            for quantity, value in row.items():
                key = f"{self.name}/{case.format(**row)}/{quantity}"
                # In a shortened sweep, the last row has no finer neighbour to be compared with.
                if key in self.claims and not (self.changed and math.isnan(value)):
                    self.measured[key] = float(value)

    def skip(self, word: str, reason: str) -> None:
        """The claims whose quantity has this word in it cannot be measured here."""
        self.skipped |= {key: reason for key in self.claims if word in key.rpartition("/")[2]}

    def finish(self) -> None:
        """Set our numbers beside the paper's, and hold the notebook to them."""
        record = {
            "measured": self.measured,
            "changed": self.changed,
            "skipped": self.skipped,
            "notes": self.notes,
            "stamp": provenance.stamp(),
        }
        with replacing(paths.results() / "measured" / f"{self.name}.json") as draft:
            draft.write_text(json.dumps(record, indent=1), encoding="utf-8")
        rows = [
            {
                "claim": key.partition("/")[2],
                "source": claim["source"],
                "paper": claim["paper"],
                "ours": self.measured[key],
                "rule": f"{claim['rule']} {claim['limit']}",
                "verdict": scorecard.verdict(claim, self.measured[key]),
            }
            for key, claim in self.claims.items()
            if key in self.measured
        ]
        differing = [row for row in rows if row["verdict"] == "differs"]
        if rows:
            show(pd.DataFrame(rows))
            counts = Counter(row["verdict"] for row in rows)
            verdicts = ", ".join(f"{count} `{verdict}`" for verdict, count in counts.items())
            say(f"This run tests {len(rows)} of the paper's {len(self.claims)} claims: {verdicts}.")
            notes = (note for key in self.measured for note in choices.notes(key))
            if remarks := " ".join([*dict.fromkeys(notes), *self.notes]):
                say(f"*Where a claim rests on a choice of ours.* {remarks}")
        elif self.claims:
            say(f"**This run was not scored**: the paper has other {_listed(self.changed)}.")
        if self._edited:
            say(
                f"""With {_listed(self._edited)} changed, the notebook's conclusions were left out
                and its own checks were not scored."""
            )
        missing = set() if self.changed else set(self.claims) - {*self.measured, *self.skipped}
        assert not missing, f"the notebook does not measure {sorted(missing)}"
        # Snakemake goes on, so that the scorecard shows the miss, and fails at the end instead.
        assert paths.in_workflow() or not differing, f"these differ from the paper: {differing}"


def _listed(names: Collection[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def show(table: pd.DataFrame) -> None:
    styled = table.style.hide(axis="index").format(
        lambda value: f"{value:.7g}" if isinstance(value, float) else value,
        na_rep="",
        escape="html",
    )
    display(styled)
