"""OTFS with a cyclic prefix on every symbol."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import fftfreq, ifft

from otfs_torch.arguments import checks
from otfs_torch.core.grid import Grid
from otfs_torch.core.paths import BinPaths
from otfs_torch.linalg.operators import Chain, FilterBank, Operator, batched
from otfs_torch.linalg.tensors import phasor, ramp
from otfs_torch.waveforms.base import Waveform, repeatable, tone_in_doppler
from otfs_torch.waveforms.taps import TapModel, TapWindow

_FEWEST_FOR_MATRICES = 8  # frames through one channel, as when a detector sounds it with impulses


class Prefixed(Waveform):
    """OTFS with a cyclic prefix of L = `prefix` samples before each of its N symbols.

    Symbol n is column n of the frame's inverse DFT along Doppler. One unit path at d ≤ L delay
    bins and v Doppler bins delays each symbol cyclically by d (a fraction by the phase ramp on
    `fftfreq`), and multiplies its sample l by exp(j2πv(n(M + L) + l − d) / (N(M + L))).

    Example:
        >>> Prefixed(Grid(16, 8, 15e3), prefix=4).doppler_resolution  # prefixes lengthen a frame
        1500.0
    """

    is_stateless = True
    has_frame_prefix = False

    @repeatable
    def __init__(self, grid: Grid, prefix: int) -> None:
        super().__init__(grid)
        checks.number("prefix", checks.whole("prefix", prefix, 0), 0, grid.delay_bins)
        self.prefix = self.symbol_prefix = int(prefix)
        self.tap_model = self._taps = _PrefixedTaps(grid, self.prefix)

    def check_delay(self, name: str, delay: float) -> None:
        samples = delay / self.grid.delay_resolution
        if samples > self.prefix + 1e-4:
            raise ValueError(
                f"{name}={delay:.4g} s is {samples:.2f} samples, beyond prefix={self.prefix}. Set "
                f"waveform.prefix={math.ceil(samples - 1e-4)} or more."
            )

    @tone_in_doppler
    def operator(self, paths: BinPaths) -> Operator:
        return self._taps.of_paths(paths)

    def air_interface(self) -> tuple[Operator, bool]:
        return Chain([]), False


@dataclass(frozen=True)
class _PrefixedTaps(TapModel):
    """Taps that act as paths on whole bins do."""

    prefix: int

    @property
    def duration(self) -> int:
        return (self.grid.delay_bins + self.prefix) * self.grid.doppler_bins

    def of_paths(self, paths: BinPaths) -> Operator:
        """Each symbol through the filters of the delays, then the ramps of the Dopplers."""
        M, dtype, d, v = self.grid.delay_bins, paths.gain.dtype, paths.delay, paths.doppler
        delays = phasor(-d[..., None] * fftfreq(M, dtype=d.dtype, device=d.device)).to(dtype)
        spectra = paths.mix(delays, phasor(-v[..., None] * d / self.duration))
        starts = torch.arange(0, self.duration, M + self.prefix, device=v.device)
        return SymbolFilters(spectra, ramp(v / self.duration, starts, M, dtype))

    def twist(self, row: Tensor, column: Tensor, delay: Tensor, doppler: Tensor) -> Tensor:
        return (doppler * ((row + delay) % self.grid.delay_bins - delay)).double() / self.duration

    def operator(self, taps: Tensor, window: TapWindow) -> Operator:
        delays, dopplers = window.bins(taps.device)
        return self.of_paths(BinPaths(taps.mT, delays.T.double(), dopplers.double()))


@dataclass(frozen=True)
class SymbolFilters(Operator):
    """Σ_g ramp_g[t] · (filter_g ∗ s)[t], with each convolution cyclic within a symbol."""

    spectra: Tensor = batched(4)  # [..., rx, tx, G, M]
    ramps: Tensor = batched(2)  # [..., G, Q]

    def _by_symbol(self, step: Callable[[FilterBank, Tensor], Tensor], samples: Tensor) -> Tensor:
        """`step` of a `FilterBank` on `samples`, for which the N symbols are a batch axis."""
        M = self.spectra.shape[-1]
        ramps, symbols = (x.unflatten(-1, (-1, M)).transpose(-3, -2) for x in (self.ramps, samples))
        bank = FilterBank(self.spectra[..., None, :, :, :, :], ramps)
        return step(bank, symbols).transpose(-3, -2).flatten(-2)

    def _matrices(self) -> Tensor:
        """Each symbol's matrix [..., rx, tx, N, M, M], from its sent to its received samples."""
        M = self.spectra.shape[-1]
        taps = (self.ramps.mT[..., None, None, :, :] @ ifft(self.spectra)).unflatten(-2, (-1, M))
        samples = torch.arange(M, device=taps.device)
        return taps.gather(-1, ((samples[:, None] - samples) % M).expand_as(taps))

    def apply(self, samples: Tensor) -> Tensor:
        M, channels = self.spectra.shape[-1], self.spectra.shape[:-4].numel()
        frames = torch.broadcast_shapes(samples.shape[:-2], self.spectra.shape[:-4]).numel()
        if frames >= max(M // 8, _FEWEST_FOR_MATRICES) * channels:
            symbols = samples.unflatten(-1, (-1, M))
            return torch.einsum("...rtnlm,...tnm->...rnl", self._matrices(), symbols).flatten(-2)
        return self._by_symbol(FilterBank.apply, samples)

    def transpose(self, samples: Tensor) -> Tensor:
        return self._by_symbol(FilterBank.transpose, samples)
