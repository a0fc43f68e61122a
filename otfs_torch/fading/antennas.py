"""Gains for every pair of antennas, from one frame's paths."""

import numpy as np
from numpy.random import Generator

from otfs_torch.fading.base import Draw, unit_gains


def independent(rng: Generator, draw: Draw, rx: int, tx: int) -> np.ndarray:
    """Every pair fades on its own, with each path's mean power: [rx, tx, ..., P]."""
    rayleigh = np.broadcast_to(draw.rayleigh, (rx, tx, *draw.gain.shape))
    return np.sqrt(draw.power) * unit_gains(rng, rayleigh)


def linear_arrays(rng: Generator, draw: Draw, rx: int, tx: int) -> np.ndarray:
    """gain · a_rx(θ) · a_tx(φ)ᴴ at half-wavelength spacing and uniform angles: [rx, tx, ..., P]."""
    arrival, departure = np.cos(rng.uniform(0, np.pi, (2, *draw.gain.shape)))
    phase = (
        np.multiply.outer(np.arange(tx), departure)
        - np.multiply.outer(np.arange(rx), arrival)[:, None]
    )
    return draw.gain * np.exp(1j * np.pi * phase)


ANTENNA_GAINS = {"independent": independent, "array": linear_arrays}
