"""A claim, and ways to read figures with their intervals off results."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from otfs_torch.report.tables import rate_text

Results = Mapping[str, pd.DataFrame]


@dataclass(frozen=True)
class Claim:
    """`holds` is None where the interval leaves it open. `cause` is shown unless it holds."""

    text: str
    paper: str
    ours: str
    holds: bool | None
    figure: str
    cause: str = ""

    def cells(self) -> list[str]:
        doubt = "too close to call" if self.holds is None else "**no**"
        verdict = "yes" if self.holds else f"{doubt}. {self.cause}".removesuffix(". ")
        return [
            self.text,
            self.paper,
            self.ours,
            verdict,
            f"`{self.figure}`" if self.figure else "–",
        ]


@dataclass(frozen=True)
class Figure:
    """A value with its interval, in dB or as a rate."""

    value: float
    low: float
    high: float
    is_rate: bool = False

    def __sub__(self, other: "Figure") -> "Figure":
        """The difference in dB. Its interval takes the two as independent, which is cautious."""
        value = self.value - other.value
        below = float(np.hypot(self.value - self.low, other.high - other.value))
        above = float(np.hypot(self.high - self.value, other.value - other.low))
        return Figure(value, value - below, value + above)

    def is_below(self, limit: float) -> bool | None:
        """Whether the whole interval is below `limit`, or None if it holds `limit`."""
        return None if self.low <= limit <= self.high else self.high < limit

    def linear(self) -> "Figure":
        """From dB to a ratio."""
        return Figure(10 ** (self.value / 10), 10 ** (self.low / 10), 10 ** (self.high / 10), True)

    def __str__(self) -> str:
        if not self.is_rate:
            return f"{self.value:.1f} dB ({self.low:.1f} … {self.high:.1f})"
        if self.value == 0:
            return f"no errors (below {rate_text(self.high)})"
        return f"{rate_text(self.value)} ({rate_text(self.low)} … {rate_text(self.high)})"


def rows(results: pd.DataFrame, estimator: str, **where: Any) -> pd.DataFrame:
    """An estimator's rows. A key may be the end of a column's name."""
    found = results[results["estimator"] == estimator]
    for key, value in where.items():
        (column,) = (name for name in results if name.rpartition(".")[2] == key)
        found = found[found[column] == value]
    return found


def _read(name: str, found: pd.DataFrame) -> Figure:
    (row,) = found.to_dict("records")
    return Figure(row[name], row[f"{name}_low"], row[f"{name}_high"], name == "ber")


def nmse(results: pd.DataFrame, estimator: str, **where: Any) -> Figure:
    return _read("nmse_db", rows(results, estimator, **where))


def ber(results: pd.DataFrame, estimator: str, **where: Any) -> Figure:
    return _read("ber", rows(results, estimator, **where))


def ser(results: pd.DataFrame, estimator: str, **where: Any) -> Figure:
    """The SER, with the BER's relative interval."""
    bits, value = ber(results, estimator, **where), rows(results, estimator, **where)["ser"].item()
    ratio = value / bits.value if bits.value else 1
    return Figure(value, bits.low * ratio, bits.high * ratio, True)


def falls_to(level: float, x: pd.Series, y: Any) -> float:
    """Where a falling curve first reaches `level`, by linear interpolation; infinite if never."""
    where, values = x.to_numpy(float), np.asarray(y, float)
    below = np.flatnonzero(values <= level)
    if not len(below):
        return np.inf
    pair = [below[0], max(below[0] - 1, 0)]
    return float(np.interp(level, values[pair], where[pair]))


def snr_for(target: float, found: pd.DataFrame) -> Figure:
    """The data SNR at which a BER curve reaches `target`."""
    value, low, high = (
        falls_to(np.log(target), found["data_snr_db"], np.log(found[name].clip(lower=1e-12)))
        for name in ("ber", "ber_low", "ber_high")
    )
    return Figure(value, low, high)


def listed(figures: Mapping[str, object]) -> str:
    """Labelled figures, one a line."""
    return "<br>".join(f"{label}: {figure}" for label, figure in figures.items())
