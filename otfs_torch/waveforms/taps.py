"""Channels as tables of taps on whole bins: how they act, and how they are read off a frame."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import fft, ifft

from otfs_torch.core.grid import Grid
from otfs_torch.linalg.operators import Banded, Mix, Operator, in_frequency
from otfs_torch.linalg.tensors import phasor


@dataclass(frozen=True)
class TapWindow:
    """The whole delay and Doppler bins of a table's rows and columns."""

    delays: range
    dopplers: range

    @property
    def first_bin(self) -> tuple[int, int]:
        return self.delays.start, self.dopplers.start

    def bins(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The delays [rows, 1] and the Dopplers [columns]."""
        delays = torch.arange(self.delays.start, self.delays.stop, device=device)
        return delays[:, None], torch.arange(self.dopplers.start, self.dopplers.stop, device=device)


def _wrapped(values: Tensor, bins: Tensor, size: int) -> Tensor:
    """The last axis of `values` placed at `bins` modulo `size`, with zeros elsewhere."""
    return values.new_zeros(*values.shape[:-1], size).index_add(-1, bins.flatten() % size, values)


@dataclass(frozen=True)
class TapModel:
    """Taps that act by plain cyclic convolution along both axes."""

    grid: Grid

    def twist(self, row: Tensor, column: Tensor, delay: Tensor, doppler: Tensor) -> Tensor:
        """The phase in turns with which the tap (delay, doppler) moves the bin (row, column)."""
        return torch.zeros_like(row + column + delay + doppler, dtype=torch.float64)

    def operator(self, taps: Tensor, window: TapWindow) -> Operator:
        """The map of `taps` [..., rx, tx, rows, columns] on time samples."""
        M, N = self.grid.shape
        delays, dopplers = window.bins(taps.device)
        in_time = ifft(_wrapped(taps, dopplers, N), norm="forward")
        return in_frequency(M, Mix(fft(_wrapped(in_time.mT, delays, M)).flatten(-2)))

    def read(self, frames: Tensor, pilot: tuple[int, int], window: TapWindow) -> Tensor:
        """The taps [..., rows, columns] in the response to a unit impulse at the bin `pilot`."""
        M, N = self.grid.shape
        delays, dopplers = window.bins(frames.device)
        row, column = (torch.full_like(delays, index) for index in pilot)
        untwist = phasor(-self.twist(row, column, delays, dopplers)).to(frames.dtype)
        return frames[..., (row + delays) % M, (pilot[1] + dopplers) % N] * untwist


@dataclass(frozen=True)
class TwistedTaps(TapModel):
    """Taps that act by twisted convolution: r[t] = Σ h[a, b] · s[t − a] · exp(j2πb(t − a)/Q)."""

    def twist(self, row: Tensor, column: Tensor, delay: Tensor, doppler: Tensor) -> Tensor:
        M, N = self.grid.shape
        periods = (row + delay).div(M, rounding_mode="floor")
        return (doppler * row - periods * (column + doppler) * M).double() / (M * N)

    def operator(self, taps: Tensor, window: TapWindow) -> Operator:
        delays, dopplers = window.bins(taps.device)
        taps = taps * phasor(-(delays * dopplers).double() / self.grid.size).to(taps.dtype)
        diagonals = fft(_wrapped(taps.mT, delays, self.grid.size))
        return in_frequency(self.grid.size, Banded(window.dopplers, diagonals))
