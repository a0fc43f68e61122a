"""Finds the band that a sampled function occupies: its Dopplers over time, or its delays over
frequency.

A function that fills a band evenly has the covariance P · sinc((high − low) · lag), turned to the
band's centre. The band taken is the one under which that covariance, with white noise beside it,
makes the samples likeliest. Unlike a periodogram, that needs no window, so a dozen samples do.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

WIDEST = 0.9  # of the sampling rate: the rest shows the noise, and any aliasing
WINDOW = 64  # samples
_NOISE_OVER_LOSS = 0.1  # with this much noise, the likeliest band leaves out under the loss
LOSSES = 1e-6, 1e-3  # the first is taken where it costs little width
_AFFORDABLE, _AFFORDABLE_BINS = 2.0, 2.0  # times the narrower band, and resolution cells more
_CANDIDATES, _REFINEMENTS = 17, 2
_UNSEEN = 1e-9  # an eigenvalue below which a band has nothing in a direction
_ZOOM, _ZOOMS_BELOW = 4, 0.18  # the growth of the stride, and the width that allows it
_NEAR_ZERO, _NEARLY = 2.0, 3.0  # resolution cells, and times the noise
_FALLEN = 0.7
_PAD = 0.5  # resolution cells: the likeliest edges lie a little inside the true ones


@dataclass(frozen=True)
class Band:
    """Rates from `low` to `high`, in cycles a unit of the sampled axis.

    Attributes:
        noise: the share of the power that counts as noise.
        coherence: about the lag at which the correlation has fallen by half.
    """

    low: float
    high: float
    noise: float
    coherence: float = np.inf


def _prior(size: int, low: float, high: float) -> np.ndarray:
    lags = np.subtract.outer(np.arange(size), np.arange(size))
    return np.sinc((high - low) * lags) * np.exp(1j * np.pi * (high + low) * lags)


def noise_outside(covariance: np.ndarray, low: float, high: float) -> float:
    """The power in the directions that a band reaches least."""
    values, axes = np.linalg.eigh(_prior(len(covariance), low, high))
    weights = (1 + values.clip(0) / _UNSEEN) ** -2
    return float(np.average(((covariance @ axes) * axes.conj()).sum(0).real, weights=weights))


def _likeliest(covariance: np.ndarray, noise: float) -> tuple[float, float]:
    """The band, in cycles a sample, found one edge after the other."""

    def cost(low: float, high: float) -> float:
        model = _prior(len(covariance), low, high) + noise * np.eye(len(covariance))
        return np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, covariance)).real

    edges = [-WIDEST / 2, WIDEST / 2]
    for side in (0, 1, 0):
        start, stop = (edges[0], WIDEST / 2) if side else (-WIDEST / 2, edges[1])
        for _ in range(1 + _REFINEMENTS):
            trials = np.linspace(start, stop, _CANDIDATES)
            best = int(
                np.argmin([cost(edges[0], x) if side else cost(x, edges[1]) for x in trials])
            )
            start, stop = trials[max(best - 1, 0)], trials[min(best + 1, _CANDIDATES - 1)]
        edges[side] = float(trials[best])
    return edges[0], edges[1]


def _in_one_window(covariance: np.ndarray, loss: float | None) -> Band:
    """The band in cycles a sample, for a `covariance` of unit power."""
    noise = noise_outside(covariance, -WIDEST / 2, WIDEST / 2)
    losses = LOSSES if loss is None else (loss,)
    likeliest = cache(partial(_likeliest, covariance))
    # In a short window the function itself shows at the rate's edge, but less so further in.
    edges = likeliest(max(noise, _NOISE_OVER_LOSS * losses[0]))
    noise = min(noise, noise_outside(covariance, *edges))
    floors = [max(noise, _NOISE_OVER_LOSS * share) for share in losses]
    bands = [Band(*likeliest(floor), floor) for floor in floors]
    wide, narrow = (band.high - band.low for band in (bands[0], bands[-1]))
    is_affordable = wide <= _AFFORDABLE * narrow + _AFFORDABLE_BINS / len(covariance)
    return bands[0 if is_affordable else -1]


def _coherence(covariance: np.ndarray, noise: float) -> float:
    """The first lag at which the correlation has fallen halfway from one to its lowest value.

    That ignores a steady part, such as a line of sight. Where the correlation hardly falls, it is
    the lag at which a Gaussian decay would reach a half.
    """
    lags = np.arange(1, len(covariance))
    correlation = np.array([abs(covariance.diagonal(lag).mean()) for lag in lags]) / (1 - noise)
    if correlation.min() < _FALLEN:
        return float(lags[np.argmax(correlation < (1 + correlation.min()) / 2)])
    return float(lags[-1] * np.sqrt(np.log(0.5) / np.log(min(correlation.min(), 1 - 1e-12))))


def _holds(covariance: np.ndarray, band: Band) -> bool:
    """Whether a fit within `band` leaves little more than its noise."""
    noise = band.noise * np.eye(len(covariance))
    left = noise @ np.linalg.inv(_prior(len(covariance), band.low, band.high) + noise)
    return (left @ covariance @ left).diagonal().real.mean() < _NEARLY * band.noise


def band_of(
    covariance_at: Callable[[int], np.ndarray],
    samples: int,
    centre: float,
    loss: float | None,
    from_zero: bool = False,
    goes_on: bool = False,
) -> Band:
    """The band in cycles a sample, within `WIDEST` around `centre`.

    Args:
        covariance_at: that of up to `WINDOW` samples which lie a given stride apart, at unit power.
            The stride grows until the band fills a good part of its rate.
        samples: how many there are in a row.
        centre: in cycles a sample.
        loss: the share of the power that may be left out. By default one of `LOSSES`.
        from_zero: start the band at exactly zero, if it starts near there and loses nothing by it.
        goes_on: whether the function is also needed beyond those samples.
    """
    stride = 1
    while True:
        covariance = covariance_at(stride)
        size = len(covariance)
        turn = np.exp(2j * np.pi * centre * stride * np.arange(size))
        found = _in_one_window(covariance * np.outer(turn.conj(), turn), loss)
        low, high = centre + found.low / stride, centre + found.high / stride
        further = min(_ZOOM * stride, (samples - 1) // (WINDOW - 1))
        if found.high - found.low > _ZOOMS_BELOW or further <= stride:
            break
        stride, centre = further, (low + high) / 2
    pad = _PAD / (size * stride) if goes_on or samples > size * stride else 0.0
    coherence = stride * _coherence(covariance, min(found.noise, 0.5))
    is_near_zero = from_zero and abs(low) * size * stride < _NEAR_ZERO and high >= 0
    if is_near_zero and _holds(covariance, Band(0.0, high * stride, found.noise)):
        return Band(0.0, high + pad, found.noise, coherence)
    return Band(low - pad, high + pad, found.noise, coherence)


def scaled(band: Band, rate: float) -> Band:
    """A band in cycles a sample as one in cycles a unit, for `rate` samples a unit."""
    return Band(band.low * rate, band.high * rate, band.noise, band.coherence / rate)


def covariance_of(pieces: Iterable[np.ndarray]) -> np.ndarray:
    """The covariance at unit power of the rows of `pieces` [rows, size], which all count alike."""
    each = [piece.T @ piece.conj() for piece in pieces]
    total = sum((x / np.trace(x).real for x in each if x.any()), np.full_like(each[0], 1e-30))
    return total / total.diagonal().real.mean()
