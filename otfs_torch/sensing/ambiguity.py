"""The cross-ambiguity of received and sent frames over a spread, on any waveform.

The echo of x through a path (d, v) is close to H(0, v) · C⁻¹ · H(d, 0) · x, where H is the
waveform's operator and C its noise's covariance. So D delayed copies of x, and V copies of the
received frame that are turned back in Doppler, give the match with all D · V paths in one product.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.linalg.operators import Operator, adjoint
from otfs_torch.link.link import Link
from otfs_torch.sensing.direct import unit_paths
from otfs_torch.waveforms.base import Waveform

_SPACING = 0.8  # the most bins between points whose echoes span those of all paths among them
_MARGIN = 0.55  # bins beyond the spread


def _points(low: float, high: float, device: torch.device) -> Tensor:
    low, high = low - _MARGIN, high + _MARGIN
    count = math.ceil((high - low) / _SPACING) + 2
    return torch.linspace(low, high, count, dtype=torch.float64, device=device)[None]


@dataclass(frozen=True)
class Ambiguity:
    """The paths H(d, 0) of D `delays` and H(0, v) of V `dopplers`, which make D · V `points`."""

    waveform: Waveform
    delays: Operator
    dopplers: Operator
    points: int

    @classmethod
    def over_spread(cls, link: Link, waveform: Waveform, like: Tensor) -> "Ambiguity":
        """For the link's spread, on its data's or its pilot's `waveform`, typed as `like`."""
        spread = link.spread
        delay = _points(0, spread.max_delay, like.device)
        doppler = _points(spread.min_doppler, spread.max_doppler, like.device)
        one = like.new_ones(1, 1, 1, 1)
        delays = unit_paths(waveform, one, delay, torch.zeros_like(delay), link.grid)
        dopplers = unit_paths(waveform, one, torch.zeros_like(doppler), doppler, link.grid)
        return cls(waveform, delays, dopplers, delay.numel() * doppler.numel())

    def _delayed(self, sent: Tensor) -> Tensor:
        """C⁻¹ · H(d, 0) · x for frames [B, tx, M, N], as samples [B, D · tx, Q]."""
        samples = self.delays.apply(self.waveform.modulate(sent)[:, None, :, None])
        return self.waveform.noise_model.solve(samples.flatten(1, 3))

    def echoes(self, sent: Tensor) -> Tensor:
        """The whitened echoes [V · D · tx, Q] of one frame `sent` [1, tx, M, N]."""
        samples = self.dopplers.apply(self._delayed(sent)[:, None, :, None])
        return self.waveform.noise_model.whiten(samples.flatten(0, 3))

    def __call__(self, sent: Tensor, received: Tensor) -> Tensor:
        """The matches [B, rx, V · D · tx] of `received` frames with the `echoes` of `sent`."""
        samples = self.waveform.noise_model.solve(self.waveform.modulate(received))
        turned = adjoint(self.dopplers, samples[:, None, :, None])[..., 0, :]
        matches = turned.flatten(1, 2) @ self._delayed(sent).mH
        return matches.unflatten(1, turned.shape[1:3]).transpose(1, 2).flatten(2)
