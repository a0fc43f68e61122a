"""Ranked tables of text, for the page and the terminal alike."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from otfs_torch.report.words import AXIS_LABELS
from otfs_torch.results.record import MetricDescription
from otfs_torch.results.table import RANKED

Text = tuple[str, str]  # a value, and its interval
Row = list[Text]  # a single cell heads the rows below it


@dataclass(frozen=True)
class Table:
    """A title, column headings, rows of cells, and a `key` that says how to read them."""

    title: str
    headings: list[str]
    rows: list[Row]
    key: str = ""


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


@dataclass(frozen=True)
class Measure:
    """A column of the results that tables show.

    Attributes:
        text: a row's cell.
        time: the column of the time that it takes.
        ranked_by: the stem of the columns of its rank and gap, if it has any.
        is_gain: whether higher is better.
    """

    column: str
    text: Callable[[Any], Text]
    time: str
    ranked_by: str = ""
    is_gain: bool = False

    def cell(self, row: Any) -> Text:
        """The value with its rank, over its interval and its gap to the leader."""
        value, interval = self.text(row)
        rank = row[f"{self.ranked_by}_rank"] if self.ranked_by else None
        if pd.isna(rank):
            return value, interval
        gap = "nmse_gap_db" if self.ranked_by == "nmse" else "ber_gap"
        shown = "{:.2f}".format if self.ranked_by == "nmse" else rate_text
        if self.ranked_by in ("nmse", "ber") and row[gap] and not pd.isna(row[f"{gap}_low"]):
            ends = " … ".join(shown(row[f"{gap}_{end}"]) for end in ("low", "high"))
            interval += f"\ngap {shown(row[gap])} ({ends})"
        return f"{value} [{rank}]", interval


def _with_interval(column: str, shown: Callable[[float], str]) -> Callable[[Any], Text]:
    def text(row: Any) -> Text:
        value, low, high = (row[column + end] for end in ("", "_low", "_high"))
        if pd.isna(value):
            return "–", ""
        return shown(value), "" if pd.isna(low) else f"{shown(low)} … {shown(high)}"

    return text


RATE = Measure("rate", _with_interval("rate", "{:.3f}".format), "detect_ms", is_gain=True)
BLER = Measure("bler", _with_interval("bler", "{:.3f}".format), "detect_ms")
GOODPUT = Measure("goodput", _with_interval("goodput", "{:.3f}".format), "detect_ms", is_gain=True)
NMSE = Measure("nmse_db", nmse_text, "estimate_ms", "nmse")
BER = Measure("ber", ber_text, "detect_ms", "ber")
DETECTED = {
    "BER": BER,
    "Rate in bits a sent sample": RATE,
    "Block error rate": BLER,
    "Goodput in bits a sent sample": GOODPUT,
}


def given_measure(column: str, name: str, metric: MetricDescription) -> Measure:
    """Of a `column` of the metric `name` that a board was given."""
    text = _with_interval(column, "{:.3g}".format)
    return Measure(column, text, "estimate_ms", name, metric.higher_is_better)


_MARKS = {
    "[": "[n] is the rank: one plus the number of methods that are significantly better.",
    "*": "* Few frames hold the errors, so it is uncertain.",
    "< ": "< No errors were seen; it is the 95% upper limit.",
    "†": "† It is told more than the others, or some frames failed.",
}
_GROUPS = {"pilot": "From the pilot alone", "data": "With the data too"}


def key_of(headings: list[str], rows: list[Row]) -> str:
    """What the marks in those rows mean."""
    text = " ".join(value for row in rows for value, _ in row)
    time = ["ms is one core's time for a frame."] * ("ms" in headings)
    return " ".join([*(meaning for mark, meaning in _MARKS.items() if mark in text), *time])


def _lines(own: pd.DataFrame, axis: str, levels: list[float], measure: Measure) -> Iterator[Row]:
    """An estimator's line, and below it that of a trained model on other paths."""
    first, at = own.iloc[0], {row[axis]: row for _, row in own.iterrows()}
    time = "estimate_ms" if pd.isna(first["detector"]) else measure.time
    is_ranked, milliseconds = first["kind"] in RANKED, own[time].mean()
    remarks = ["failed frames"] * bool(own["failed_frames"].any())
    remarks += [f"told {first['told']}"] * (is_ranked and not pd.isna(first["told"]))
    yield [
        (first["estimator"] + " †" * bool(remarks), ", ".join(remarks)),
        ("" if first["kind"] == "estimator" else first["kind"], ""),
        *(measure.cell(at[level]) if level in at else ("", "") for level in levels),
        ("" if pd.isna(milliseconds) else f"{milliseconds:.3g}", ""),
    ]
    other = own.set_index(axis)["nmse_db_other_paths"].dropna()
    if measure is NMSE and len(other):
        cells = ((f"{other[x]:.1f}" if x in other.index else "", "") for x in levels)
        yield [("↳ on other paths", ""), ("", ""), *cells, ("", "")]


def ranked(results: pd.DataFrame, title: str, axis: str, measure: Measure) -> Table:
    """Estimators by their mean place over the values of `axis`, with each group's oracles last."""
    results = results.drop_duplicates(["estimator", axis])
    levels = sorted(results[axis].unique())
    places = results.groupby(axis)[measure.column].rank(ascending=not measure.is_gain)
    results = results.assign(
        place=places.groupby(results["estimator"]).transform("mean").fillna(0),
        is_oracle=~results["kind"].isin(RANKED),
    ).sort_values(["is_oracle", "place"], kind="stable")
    rows: list[Row] = []
    for uses, heading in _GROUPS.items():
        group = results[results["uses"] == uses]
        if 0 < len(group) < len(results):
            rows.append([(heading, "")])
        for _, own in group.groupby("estimator", sort=False):
            rows += _lines(own, axis, levels, measure)
    headings = ["Estimator", "", *(f"{level:.4g}" for level in levels), "ms"]
    name = AXIS_LABELS[axis]
    return Table(f"{title}, by {name[0].lower()}{name[1:]}", headings, rows, key_of(headings, rows))


def summary(rows: pd.DataFrame, title: str) -> Table:
    """One line for each of `rows`, without intervals, by group and NMSE."""
    named = {"NMSE, dB": NMSE, "BER": BER, "Rate": RATE, "BLER": BLER}
    shown = {name: measure for name, measure in named.items() if rows[measure.column].notna().any()}
    lines = [
        [
            (row["estimator"], ""),
            (row["uses"], ""),
            *((measure.cell(row)[0], "") for measure in shown.values()),
            (f"{row['estimate_ms']:.3g}", ""),
        ]
        for _, row in rows.sort_values(["uses", "nmse_db"], ascending=[False, True]).iterrows()
    ]
    detector = ", ".join(rows["detector"].dropna().unique())
    title, headings = (
        title + f", with {detector}" * bool(detector),
        ["Estimator", "Uses", *shown, "ms"],
    )
    return Table(title, headings, lines, key_of(headings, lines))
