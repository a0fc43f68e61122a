"""OFDM on the same grid and channel."""

from dataclasses import dataclass

from torch import Tensor
from torch.fft import fftshift, ifft, ifftshift

from otfs_torch.core.grid import Grid
from otfs_torch.core.paths import BinPaths
from otfs_torch.linalg.operators import Adjoint, Chain, Operator, ToBins
from otfs_torch.waveforms.prefixed import Prefixed


class OFDM(Prefixed):
    """OFDM with a cyclic prefix of `prefix` samples, through the channel of `Prefixed`.

    A frame is M subcarriers by N symbols. Symbol n is the inverse DFT of x[:, n], where row m is
    subcarrier m − M // 2.
    """

    in_time_frequency = True

    def __init__(self, grid: Grid, prefix: int) -> None:
        super().__init__(grid, prefix)
        self.is_convolution = False
        self._modulator = Chain([ToBins(grid.delay_bins), _Subcarriers(grid.delay_bins)])

    def operator(self, paths: BinPaths) -> Operator:
        return Chain([self._modulator, super().operator(paths), Adjoint(self._modulator)])

    def air_interface(self) -> tuple[Operator, bool]:
        return self._modulator, False


@dataclass(frozen=True)
class _Subcarriers(Operator):
    """From each symbol's `count` subcarriers, in rising order, to its samples."""

    count: int

    def apply(self, samples: Tensor) -> Tensor:
        symbols = samples.unflatten(-1, (-1, self.count))
        return ifft(ifftshift(symbols, -1), norm="ortho").flatten(-2)

    def transpose(self, samples: Tensor) -> Tensor:
        symbols = samples.unflatten(-1, (-1, self.count))
        return fftshift(ifft(symbols, norm="ortho"), -1).flatten(-2)
