"""Ranked tables of text, for the page and the terminal alike."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from otfs_torch.report.figures import AXIS_LABELS

Text = tuple[str, str]  # a value, and its interval


@dataclass(frozen=True)
class Table:
    """A title, column headings, and rows of cells."""

    title: str
    headings: list[str]
    rows: list[list[Text]]


def nmse_text(row: Any) -> Text:
    """An NMSE in dB."""
    if pd.isna(row["nmse_db"]):
        return ("unresolved" if row["kind"] == "bound" else "–"), ""
    if pd.isna(row["nmse_db_low"]):
        return f"{row['nmse_db']:.1f}", ""
    return f"{row['nmse_db']:.1f}", f"{row['nmse_db_low']:.1f} … {row['nmse_db_high']:.1f}"


def rate_text(value: float) -> str:
    """A rate to two digits, as 1.5e-3."""
    return f"{value:.1e}".replace("e-0", "e-")


def ber_text(row: Any) -> Text:
    """A BER: an upper limit if there were no errors, and starred if few frames carry it."""
    if row["ber"] == 0:
        return f"< {rate_text(row['ber_high'])}", "no errors"
    value = rate_text(row["ber"]) + ("" if row["ber_reliable"] else "*")
    if pd.isna(row["ber_low"]):
        return value, ""
    return value, f"{rate_text(row['ber_low'])} … {rate_text(row['ber_high'])}"


def ranked(
    results: pd.DataFrame, title: str, axis: str, score: str, text: Callable[[Any], Text], time: str
) -> Table:
    """Estimators by their mean place in `score` over the values of `axis`; oracles come last."""
    results = results.drop_duplicates(["estimator", axis])
    levels = sorted(results[axis].unique())
    places = results.groupby(axis)[score].rank().groupby(results["estimator"]).mean()
    rows, rank = [], 0
    groups = dict(list(results.groupby("estimator", sort=False)))
    is_oracle = {name: own["kind"].iloc[0] in ("oracle", "bound") for name, own in groups.items()}
    for label in sorted(groups, key=lambda name: (is_oracle[name], places.fillna(0)[name])):
        own, rank = groups[label], rank + 1
        at = {row[axis]: text(row) for _, row in own.iterrows()}
        milliseconds = own[time].mean()
        rows.append(
            [
                (own["kind"].iloc[0] if is_oracle[label] else str(rank), ""),
                (str(label), "failed frames" if own["failed_frames"].any() else ""),
                *(at.get(level, ("", "")) for level in levels),
                ("" if pd.isna(milliseconds) else f"{milliseconds:.3g}", ""),
            ]
        )
    headings = ["#", "Estimator", *(f"{level:.4g}" for level in levels), "ms"]
    name = AXIS_LABELS[axis]
    return Table(f"{title}, by {name[0].lower()}{name[1:]}", headings, rows)
