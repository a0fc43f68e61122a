"""Bookkeeping for methods that add paths until each frame says stop."""

import torch
from torch import Tensor

from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.solvers.fit import Fit


class Growth:
    """Holds every frame's latest paths."""

    def __init__(self, measurement: Measurement, max_paths: int, tx: int) -> None:
        frames, rx, _ = measurement.values.shape
        self._gain = measurement.values.new_zeros(frames, rx, tx, max_paths)
        self._places = measurement.noise.new_zeros(frames, 2, max_paths, dtype=torch.float64)
        self._longest = 1

    def record(self, frames: Tensor, gain: Tensor, places: Tensor) -> None:
        """Keep the `gain` [B, rx, tx, P] and the delays and Dopplers [B, 2, P] of `frames` [B]."""
        self._longest = gain.shape[-1]
        self._gain[frames, ..., : self._longest] = gain
        self._places[frames, :, : self._longest] = places

    def fit(self) -> Fit:
        """All frames' paths."""
        delay, doppler = self._places[..., : self._longest].unbind(1)
        return Fit(self._gain[..., : self._longest], delay, doppler)
