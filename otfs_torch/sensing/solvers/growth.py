"""Bookkeeping for methods that add paths until each frame says stop."""

import torch
from torch import Tensor

from otfs_torch.linalg.tensors import indices_of
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.solvers.fit import Fit


class Growth:
    """Holds every frame's latest paths, and the measurement of the frames that still grow."""

    def __init__(self, measurement: Measurement, max_paths: int, tx: int) -> None:
        frames, rx, _ = measurement.values.shape
        self.measurement = measurement
        self._live = torch.arange(frames, device=measurement.noise.device)
        self._gain = measurement.values.new_zeros(frames, rx, tx, max_paths)
        self._places = measurement.noise.new_zeros(frames, 2, max_paths, dtype=torch.float64)
        self._longest = 1

    def record(self, gain: Tensor, places: Tensor) -> None:
        """Keep the live frames' `gain` [B, rx, tx, P] and delays and Dopplers [B, 2, P]."""
        self._longest = gain.shape[-1]
        self._gain[self._live, ..., : self._longest] = gain
        self._places[self._live, :, : self._longest] = places

    def keep(self, mask: Tensor) -> Tensor:
        """Go on with the live frames for which `mask` holds, and give their indices among them."""
        kept = indices_of(mask)
        self._live, self.measurement = self._live[kept], self.measurement[kept]
        return kept

    def fit(self) -> Fit:
        """All frames' paths."""
        delay, doppler = self._places[..., : self._longest].unbind(1)
        return Fit(self._gain[..., : self._longest], delay, doppler)
