"""Measurements of one channel at several instants, as one measurement.

A path of Doppler v that has the gain g now had the gain g · exp(j2πvt) at the time t, as in
`Paths.after`. So its atom over all instants i is

    a(d, v) = [wᵢ · exp(j2πv·tᵢ) · aᵢ(d, v)]ᵢ,    wᵢ = σ / σᵢ,    1 / σ² = Σᵢ 1 / σᵢ².

The weights wᵢ make the noise white, and keep the atoms at unit energy. Times are in frames, which
is one over a Doppler bin.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.linalg.tensors import phasor
from otfs_torch.sensing.dictionary import Dictionary, Measurement


class Instant(NamedTuple):
    """A `measurement` that was made at `time`, which is negative in the past."""

    measurement: Measurement
    time: float

    def of_frames(self, frames: Tensor) -> "Instant":
        """The measurement of some of the batch's frames."""
        return Instant(self.measurement[frames], self.time)


class _InstantsDictionary(Dictionary):
    """The atoms of all `parts` end to end, each at its time and with its `weights` [B, parts]."""

    def __init__(
        self, parts: Sequence[Dictionary], times: Sequence[float], weights: Tensor
    ) -> None:
        size, error = sum(x.size for x in parts), max(x.error for x in parts)
        super().__init__(parts[-1].like, size, error, is_shared=False)
        self._parts, self._times, self._weights = parts, times, weights
        self.memo.tracks_gradients = any(x.memo.tracks_gradients for x in parts)

    def atoms(self, delay: Tensor, doppler: Tensor, *, anywhere: bool = False) -> Tensor:
        blocks = []
        for part, time, weight in zip(self._parts, self._times, self._weights.T, strict=True):
            factor = phasor(doppler * time) * weight.view(-1, *[1] * (doppler.ndim - 1))
            atoms = part.atoms(delay, doppler, anywhere=anywhere)
            blocks.append(atoms * factor.to(self.like)[..., None, None])
        return torch.cat(blocks, -1)

    def select(self, frames: Tensor | slice) -> Dictionary:
        parts = [part.select(frames) for part in self._parts]
        return _InstantsDictionary(parts, self._times, self._weights[frames])


def joined(instants: Sequence[Instant]) -> Measurement:
    """All `instants` as one measurement of the paths' gains at the time zero."""
    parts, times = [x.measurement for x in instants], [x.time for x in instants]
    precisions = torch.stack([1 / part.noise for part in parts], -1)
    noise = 1 / precisions.sum(-1)
    weights = (precisions * noise[:, None]).sqrt()
    values = [part.values * w[:, None, None] for part, w in zip(parts, weights.T, strict=True)]
    dictionary = _InstantsDictionary([part.dictionary for part in parts], times, weights)
    return Measurement.of(dictionary, torch.cat(values, -1), noise)
