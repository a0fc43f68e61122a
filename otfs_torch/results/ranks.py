"""Ranks from comparisons of rows in pairs, frame by frame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import stdtrit

from otfs_torch.results.intervals import channel_totals

FALSE_ALARMS = 0.05  # the chance that any two equal rows of a ranking are told apart
_ROUNDING_DB = 1e-3
_FORGIVEN = 0.1  # the share of channels on which a row's loss is capped


@dataclass(frozen=True)
class Gap:
    """How much worse one row is than another, with an interval. NaN ends leave it open."""

    value: float = 0.0
    low: float = 0.0
    high: float = 0.0

    def __neg__(self) -> "Gap":
        return Gap(0 - self.value, 0 - self.high, 0 - self.low)  # a tie must not print as -0.0


Compare = Callable[[np.ndarray, np.ndarray, float], Gap]


def _around(value: float, left_out: np.ndarray, level: float, least: float = 0.0) -> Gap:
    """The jackknife's t interval, from the `value` with each channel `left_out` in turn."""
    count = len(left_out)
    if count < 2:
        return Gap(value, np.nan, np.nan)
    # Satterthwaite's degrees of freedom: few where a few channels carry the variance.
    squares = np.square(left_out - left_out.mean())
    freedom = np.clip(2 * squares.sum() ** 2 / (squares @ squares + 1e-300), 1, count - 1)
    half = stdtrit(freedom, 1 - level / 2) * np.sqrt((count - 1) * left_out.var()) + least
    return Gap(value, value - half, value + half)


def ratios_without_each(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The ratio of two sums in dB, with each channel left out in turn."""
    return 10 * np.log10((one.sum() - one) / (other.sum() - other))


def ratio_db(one: np.ndarray, other: np.ndarray, level: float) -> Gap:
    """The ratio of two means in dB, from each channel's part of them."""
    with np.errstate(divide="ignore", invalid="ignore"):
        left_out = ratios_without_each(one, other)
        return _around(10 * np.log10(one.sum() / other.sum()), left_out, level, _ROUNDING_DB)


def difference(one: np.ndarray, other: np.ndarray, level: float) -> Gap:
    """The difference of two means. Unlike a ratio, it stays sound where few frames have errors."""
    each, count = one - other, len(one)
    return _around(each.sum(), (each.sum() - each) * count / max(count - 1, 1), level)


def _loses_anyway(one: np.ndarray, other: np.ndarray, level: float) -> bool:
    """Whether `one` is significantly higher even with its worst losses capped.

    A cap can only flatter it. Without one, a bad failure would hide a row in its own variance.
    """
    loss = one - other - np.abs(other) * (10 ** (_ROUNDING_DB / 10) - 1)
    if loss.sum() <= 0:
        return False
    cap = np.quantile(loss, 1 - _FORGIVEN, method="higher")
    return bool(difference(np.minimum(loss, cap), np.zeros(len(loss)), level).low > 0)


def ranks(
    rows: Sequence[np.ndarray], identity: np.ndarray, compare: Compare
) -> list[tuple[int, Gap]]:
    """Each row's rank, and its gap to the row of the lowest mean.

    A rank is one plus the number of rows that are significantly lower. All pairs share one
    false-alarm rate (Bonferroni). `rows` are scores of the first frames, whose channels `identity`
    names, and a pair is compared on the frames that both have.
    """
    pairs = list(combinations(range(len(rows)), 2))
    gaps, beaten = {(i, i): Gap() for i in range(len(rows))}, [0] * len(rows)
    for i, j in pairs:
        count, level = min(len(rows[i]), len(rows[j])), FALSE_ALARMS / len(pairs)
        both = np.flatnonzero(~np.isnan(rows[i][:count] + rows[j][:count]))
        if not len(both):
            gaps[i, j] = gaps[j, i] = Gap(np.nan, np.nan, np.nan)
            continue
        totals = {k: channel_totals(rows[k][both], identity[both])[0] for k in (i, j)}
        forward = compare(totals[i], totals[j], level)
        for one, other, gap in ((i, j, forward), (j, i, -forward)):
            loses = gap.low > 0 or _loses_anyway(totals[one], totals[other], level)
            gaps[one, other] = replace(gap, low=max(gap.low, 0.0)) if loses else gap
            beaten[one] += loses
    leader = int(np.argmin([np.nanmean(row) for row in rows]))
    return [(1 + beaten[i], gaps[i, leader]) for i in range(len(rows))]
