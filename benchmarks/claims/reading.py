"""Reads figures off the results of the papers' experiments."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.claims.verdicts import Figure

Results = Mapping[str, pd.DataFrame]


def rows(results: pd.DataFrame, estimator: str, **where: Any) -> pd.DataFrame:
    """An estimator's rows. A key may be the end of a column's name."""
    found = results[results["estimator"] == estimator]
    for key, value in where.items():
        (column,) = (name for name in results if name.rpartition(".")[2] == key)
        found = found[found[column] == value]
    return found


def curve(score: str, found: pd.DataFrame) -> list[Figure]:
    """Each row's mean "nmse", "ber" or "ser"."""
    return [Figure.mean(each[score]) for each in found["each"]]


def nmse(results: pd.DataFrame, estimator: str, **where: Any) -> Figure:
    (figure,) = curve("nmse", rows(results, estimator, **where))
    # Every frame has an error, so few frames carry the mean only where a deep fade was drawn.
    return replace(figure.decibels(), is_sure=True)


def ber(results: pd.DataFrame, estimator: str, **where: Any) -> Figure:
    (figure,) = curve("ber", rows(results, estimator, **where))
    return figure


def ser(results: pd.DataFrame, estimator: str, **where: Any) -> Figure:
    (figure,) = curve("ser", rows(results, estimator, **where))
    return figure


def falls_to(level: float, x: Sequence[float], figures: Sequence[Figure]) -> Figure:
    """The `x` in dB at which a falling curve first reaches `level`; infinite if it never does."""
    values = np.stack([figure.draws for figure in figures])

    def crossing(own: np.ndarray) -> float:
        below = np.flatnonzero(own <= level)
        if not len(below):
            return np.inf
        if not below[0]:
            return np.nan  # somewhere before the curve starts
        pair = [below[0], below[0] - 1]
        return float(np.interp(level, own[pair], np.asarray(x)[pair]))

    last_above = int(np.flatnonzero(values[:, 0] > level).max(initial=0))
    return Figure(np.array(list(map(crossing, values.T))), True, figures[last_above].is_sure)


def snr_for(target: float, found: pd.DataFrame) -> Figure:
    """The data SNR at which a BER curve reaches `target`."""
    logarithms = [replace(x, draws=np.log(x.draws.clip(1e-12))) for x in curve("ber", found)]
    return falls_to(np.log(target), found["data_snr_db"].tolist(), logarithms)
