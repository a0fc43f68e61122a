"""Functions of time or of frequency as sums of tones, Σₖ cₖ · exp(j2π · rateₖ · x)."""

import math

import numpy as np
import torch
from torch import Tensor

from otfs_torch.linalg.tensors import phasor

_TONES_A_CYCLE, _SPARE_TONES = 1.5, 6  # these hold any tone of a band to about −90 dB
_NO_WIDTH = 1e-5  # cycles: a band that is narrower over its whole span is one tone


def tones_at(points: Tensor, rates: Tensor) -> Tensor:
    """exp(j2π · rate · x) as [X, K], for the `points` x [X] and the `rates` [K]."""
    return phasor(points.double()[:, None] * rates.double())


def band_tones(low: float, high: float, span: float) -> tuple[Tensor, Tensor]:
    """Rates [K] from `low` to `high` whose tones make up every tone between them over a `span`.

    They are the nodes of Gauss-Legendre quadrature. They come with its weights [K], which are the
    tones' shares of a power that is spread evenly over the band.
    """
    cycles = (high - low) * span
    count = 1 if cycles < _NO_WIDTH else math.ceil(_TONES_A_CYCLE * cycles) + _SPARE_TONES
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(count))
    return (high + low + (high - low) * nodes) / 2, weights / 2


def tone_fit(points: Tensor, rates: Tensor, shares: Tensor, noise: float) -> Tensor:
    """The matrix [K, X] from a function's values at `points` [X] to the c of the tones `rates` [K].

    It gives the posterior mean for independent c that have the `shares` [K] of a unit power, in
    white noise of the variance `noise`.
    """
    deviation = shares.sqrt()
    left, singular, right = torch.linalg.svd(tones_at(points, rates) * deviation, False)
    return deviation[:, None] * (right.mH * (singular / (singular.square() + noise))) @ left.mH
