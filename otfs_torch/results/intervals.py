"""95% intervals for the mean of skewed scores, one score a frame."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, stdtrit

_TAIL = 0.025
_ENOUGH_FRAMES = 20  # frames in error
_ENOUGH_EFFECTIVE = 10  # (Σe)² / Σe²: the same, discounted where a few frames hold most errors


@dataclass(frozen=True)
class Interval:
    """A mean, its interval, and whether enough frames carry it for the interval to be tight."""

    mean: float
    low: float
    high: float
    is_reliable: bool = True

    def is_within(self, precision: float) -> bool:
        """Whether it is reliable, with a half-width of at most `precision` times the mean."""
        return self.is_reliable and self.high - self.low <= 2 * precision * self.mean


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    if mean <= 0 or variance <= 1e-24 * mean**2:
        return mean
    return float(gammaincinv(mean**2 / variance, level)) * variance / mean


def channel_totals(
    scores: np.ndarray, identity: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct channel's part of the mean, and its share of the frames, with any `weights`."""
    channel = np.unique(identity, return_inverse=True)[1]
    weighted = scores if weights is None else scores * weights
    return np.bincount(channel, weighted) / len(scores), np.bincount(channel, weights) / len(scores)


def mean_interval(
    scores: np.ndarray, identity: np.ndarray, unseen: float = 0.0, weights: np.ndarray | None = None
) -> Interval:
    """The gamma interval of Fay and Feuer, with frames of equal `identity` as one sample.

    The upper limit allows for one more channel as far above the mean as the worst one seen, or
    with the score `unseen` if that is more. A single channel gives no interval.
    """
    totals, shares = channel_totals(scores, identity, weights)
    mean, count = float(totals.sum()), len(totals)
    if count < 2:
        return Interval(mean, np.nan, np.nan, is_reliable=False)
    deviations = totals - mean * shares
    variance = float(np.square(deviations).sum()) * count / (count - 1)
    if scores.min() < 0:  # no gamma distribution gives that, so the interval is Student's
        half = float(stdtrit(count - 1, 1 - _TAIL)) * variance**0.5
        return Interval(mean, mean - half, mean + half)
    extra = max(float(deviations.max()), unseen / count)
    low = _gamma_quantile(mean, variance, _TAIL)
    high = _gamma_quantile(mean + extra, variance + extra**2, 1 - _TAIL)
    return Interval(mean, min(low, mean), max(high, mean))


def error_rate_interval(
    rates: np.ndarray, identity: np.ndarray, worst: float = 0.5, weights: np.ndarray | None = None
) -> Interval:
    """The interval of an error rate, from each frame's own. A lost frame has the rate `worst`.

    Errors cluster in faded frames. Where few frames hold them, a worse fade may simply not have
    been drawn yet: the point is flagged, and its upper limit allows for a wholly lost frame.
    """
    totals, _ = channel_totals(rates, identity, weights)
    is_reliable = bool(
        np.count_nonzero(totals) >= _ENOUGH_FRAMES
        and totals.sum() ** 2 >= _ENOUGH_EFFECTIVE * np.square(totals).sum()
    )
    heaviest = 1.0 if weights is None else float(weights.max())
    found = mean_interval(rates, identity, 0.0 if is_reliable else worst * heaviest, weights)
    high = worst if len(totals) < 2 else found.high
    return Interval(found.mean, found.low, min(max(high, found.mean), 1.0), is_reliable)
