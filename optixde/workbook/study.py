"""A notebook's link to the workbook: its cases, its outputs, and the claims that it tests."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd
import xarray as xr
from IPython.display import Image, Markdown, display

from optixde.errors import one_of
from optixde.live.atomic import replacing
from optixde.workbook import paths, provenance
from optixde.workbook.analysis import scorecard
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
    """`namespace` is the notebook's own, and holds the values from its `parameters` cell."""

    def __init__(self, name: str, namespace: Mapping[str, Any]) -> None:
        self.name = one_of("study", name, catalog.STUDIES)
        self.entry = catalog.STUDIES[name]
        # A study of our own has no settings of the paper's, but its cases need its parameters.
        has_cases = self.entry.cases is not catalog.Entry.cases
        keys = self.entry.paper or (parameters.resolve(name, "quick", {}) if has_cases else {})
        values = {key: namespace[key] for key in keys}
        self.parameters = json.loads(json.dumps(values, default=lambda value: value.tolist()))
        self.changed = [k for k, v in self.entry.paper.items() if self.parameters[k] != v]
        self.claims = {
            key: claim for key, claim in scorecard.claims().items() if key.startswith(name + "/")
        }
        self.measured: dict[str, float] = {}
        self.skipped: dict[str, str] = {}
        if self.changed:
            say(
                f"""These parameters are not the paper's: `{"`, `".join(self.changed)}`.
                Results that depend on them are shown, but not scored."""
            )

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
        if rows:
            show(pd.DataFrame(rows))
        differing = [row for row in rows if row["verdict"] == "differs"]
        if self.claims:
            say(
                f"""This run tests {len(rows)} of the paper's {len(self.claims)} claims here,
                and **{len(rows) - len(differing)} hold**."""
            )
        missing = set() if self.changed else set(self.claims) - {*self.measured, *self.skipped}
        assert not missing, f"the notebook does not measure {sorted(missing)}"
        # Snakemake goes on, so that the scorecard shows the miss, and fails at the end instead.
        assert paths.in_workflow() or not differing, f"these differ from the paper: {differing}"


def show(table: pd.DataFrame) -> None:
    styled = table.style.hide(axis="index").format(
        lambda value: f"{value:.7g}" if isinstance(value, float) else value,
        na_rep="",
        escape="html",
    )
    display(styled)
