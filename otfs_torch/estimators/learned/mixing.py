"""Weighs several explanations of one frame."""

from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor, nn

from otfs_torch.estimators.learned.layers import zeroed
from otfs_torch.linalg.tensors import energy, power
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.solvers.fit import Fit


def effective_paths(fit: Fit, noise: Tensor) -> Tensor:
    """How many of the paths stand above the noise [B], counted softly."""
    strength = power(fit.gain).mean((1, 2))
    return (strength / (strength + noise[:, None])).sum(-1)


def comparison_count(explanations: int) -> int:
    """How many features `compared` gives."""
    return explanations * (explanations + 3) // 2 + 1


@torch.no_grad()
def compared(measurement: Measurement, fits: Sequence[Fit], echoes: Sequence[Tensor]) -> Tensor:
    """Features [B, count] of how well each explains the frame, with how many paths, and how far
    apart they are. All are logarithms in units of the noise, for one pair of antennas."""
    values, pairs = measurement.values, fits[0].gain.shape[1:3].numel()
    noise, coordinates = measurement.noise * pairs, values.shape[1:].numel()
    left = [energy(values - echo, 2) / noise for echo in echoes]
    beyond_noise = (left[0] * pairs - coordinates) / coordinates**0.5
    features = [
        (energy(echoes[0], 2) / noise + 1).log(),
        beyond_noise.asinh(),
        *((own - left[0]).asinh() for own in left[1:]),
        *((effective_paths(fit, measurement.noise) + 0.3).log() for fit in fits),
        *((energy(a - b, 2) / noise + 0.1).log() for a, b in combinations(echoes, 2)),
    ]
    return torch.stack(features, -1).clamp(-25, 25) / 4


def perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    """Two hidden layers, and an output that starts at zero."""
    hidden = nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
    return nn.Sequential(*hidden, zeroed(nn.Linear(width, outputs)))
