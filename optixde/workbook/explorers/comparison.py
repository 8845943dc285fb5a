"""Our numbers beside the paper's, where it has a value for the very same settings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from optixde.workbook.analysis import scorecard


class Outcome(NamedTuple):
    figure: Figure
    table: pd.DataFrame
    note: str


def compared(measured: Mapping[str, float], cases: Mapping[str, bool]) -> pd.DataFrame:
    """`cases` has the claims' prefixes, each with whether the settings are that case's."""
    claims, rows = scorecard.claims(), []
    for quantity, value in measured.items():
        keys = (f"{case}/{quantity}" for case, applies in cases.items() if applies)
        claim = next((claims[key] for key in keys if key in claims), None)
        rows.append(
            {
                "quantity": quantity.replace("_", " "),
                "ours": float(value),
                "the paper's": float(claim["paper"]) if claim else "",
                "source": claim["source"] if claim else "",
                "verdict": scorecard.verdict(claim, value) if claim else "",
            }
        )
    return pd.DataFrame(rows)
