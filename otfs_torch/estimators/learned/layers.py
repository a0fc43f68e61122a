"""The networks that the learned estimators share, and the features that those read."""

from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor, nn

from otfs_torch.linalg.tensors import energy
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.solvers.fit import Fit

_DECADES = 5.0  # natural logarithms are divided by this, which brings features near ±1


def logarithms(*positives: Tensor, like: Tensor) -> Tensor:
    """Positive tensors that broadcast to [B, ...] as features [B, count, ...], typed as `like`."""
    stacked = torch.stack(torch.broadcast_tensors(*positives), 1)
    return ((stacked + 1e-12).log() / _DECADES).to(like.dtype)


def effective_paths(fit: Fit, noise: Tensor) -> Tensor:
    """How many of the paths stand above the noise [B], counted softly."""
    strength = fit.power
    return (strength / (strength + noise[:, None])).sum(-1)


def comparison_count(explanations: int) -> int:
    """How many features `compared` gives."""
    return explanations * (explanations + 3) // 2 + 1


@torch.no_grad()
def compared(measurement: Measurement, fits: Sequence[Fit], echoes: Sequence[Tensor]) -> Tensor:
    """Features [B, count] of how well each fit explains the frame, with how many paths, and how far
    apart the fits are. All are logarithms in units of the noise, for one pair of antennas."""
    values, pairs = measurement.values, fits[0].pairs
    noise, coordinates = measurement.noise * pairs, measurement.noisy_coordinates
    left = [energy(values - echo, 2) / noise for echo in echoes]
    beyond_noise = (left[0] * pairs - coordinates) / coordinates**0.5
    features = [
        (energy(echoes[0], 2) / noise + 1).log(),
        beyond_noise.asinh(),
        *((other - left[0]).asinh() for other in left[1:]),
        *((effective_paths(fit, measurement.noise) + 0.3).log() for fit in fits),
        *((energy(a - b, 2) / noise + 0.1).log() for a, b in combinations(echoes, 2)),
    ]
    return torch.stack(features, -1).clamp(-25, 25) / 4


def zeroed(layer: nn.Module) -> nn.Module:
    """`layer` with zero output, so that an untrained model starts as its classical parent."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    """Two hidden layers, and an output that starts at zero."""
    hidden = nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
    return nn.Sequential(*hidden, zeroed(nn.Linear(width, outputs)))


class MapNetwork(nn.Module):
    """Three 3 × 3 convolutions over a map [Dopplers, delays].

    They also know where each point lies, and the strongest features at its delay.
    """

    def __init__(self, shape: tuple[int, int], inputs: int, outputs: int, width: int) -> None:
        super().__init__()
        self.place = nn.Parameter(torch.zeros(width, *shape))
        self.first = nn.Conv2d(inputs, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        self.same_delay = nn.Conv2d(width, width, (1, 3), padding=(0, 1))
        self.last = zeroed(nn.Conv2d(width, outputs, 3, padding=1))

    def forward(self, features: Tensor) -> Tensor:
        """[B, inputs, points] → [B, outputs, points]."""
        maps = features.unflatten(-1, self.place.shape[1:])
        maps = maps.contiguous(memory_format=torch.channels_last)
        hidden = nn.functional.silu(self.first(maps) + 4 * self.place)
        hidden = self.second(hidden) + self.same_delay(hidden.amax(-2, keepdim=True))
        return self.last(nn.functional.silu(hidden)).flatten(2)


def bounded_exp(logarithm: Tensor, like: Tensor) -> Tensor:
    """exp of a network's output, kept within e^±12 and typed as `like`."""
    return (12 * torch.tanh(logarithm / 12)).exp().to(like.dtype)
