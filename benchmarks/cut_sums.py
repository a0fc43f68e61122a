"""Zak-OTFS as its paper simulates it, with the sums of (17) cut at ±2 periods."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import fft, ifft

import otfs_torch as ot
from otfs_torch.core.paths import BinPaths
from otfs_torch.core.transforms import dzt, idzt
from otfs_torch.linalg.tensors import phasor
from otfs_torch.waveforms.taps import TapWindow

_PERIODS = 2


@dataclass(frozen=True)
class _Cut:
    """y[k, l] = Σ G[k, n, k', l − l'] · exp(j2πnl'/N) · x[k', l'], as a convolution along l."""

    spectra: Tensor  # G's DFT, [..., 2N, M, periods · M]
    phases: Tensor  # exp(j2πnl'/N), [periods, 1, N]

    def apply(self, samples: Tensor) -> Tensor:
        M, N = self.spectra.shape[-2], self.phases.shape[-1]
        copies = (dzt(samples, M) * self.phases).flatten(-3, -2)
        mixed = (self.spectra @ fft(copies, 2 * N).mT[..., None])[..., 0].mT
        return idzt(ifft(mixed)[..., None, :, :N])

    def transpose(self, samples: Tensor) -> Tensor:
        M, N = self.spectra.shape[-2], self.phases.shape[-1]
        frames = dzt(samples.conj(), M).conj()[..., 0, :, :]
        mixed = (ifft(frames, 2 * N).mT[..., None, :] @ self.spectra)[..., 0, :].mT
        copies = fft(mixed)[..., :N].unflatten(-2, (-1, M)) * self.phases
        return idzt(copies.sum(-3, keepdim=True).conj()).conj().resolve_conj()


class CutZak(ot.waveforms.Zak):
    """For one antenna. Each frame's channel is a table of 10 · M² · N entries."""

    def operator(self, paths: BinPaths) -> _Cut:
        grid, (M, N) = self.grid, self.grid.shape
        gain, delay, doppler = torch.broadcast_tensors(
            paths.gain[..., 0, 0, :, :], paths.delay, paths.doppler[..., None]
        )
        periods = torch.arange(-_PERIODS, _PERIODS + 1)
        reach = _PERIODS + 1
        window = TapWindow(range(-reach * M, reach * M), range(-reach * N, reach * N))
        source = (periods[:, None] * M + torch.arange(M)).flatten()  # k' + nM
        lag = (torch.arange(2 * N) + N) % (2 * N) - N  # l − l'
        shift = lag - periods[:, None] * N
        rows = torch.arange(M)[:, None] - source + reach * M
        twist = phasor(source[:, None, None] * shift.double() / grid.size).to(gain)

        def spectra(gain: Tensor, delay: Tensor, doppler: Tensor) -> Tensor:
            own = ot.Paths(gain, delay * grid.delay_resolution, doppler * grid.doppler_resolution)
            taps = self.own_taps(own, window)[:, shift + reach * N]
            return fft((taps[rows] * twist).sum(2)).movedim(-1, 0)

        flat = (x.reshape(-1, x.shape[-2:].numel()) for x in (gain, delay, doppler))
        table = torch.stack([spectra(*frame) for frame in zip(*flat, strict=True)])
        phases = phasor(periods[:, None, None] * torch.arange(N).double() / N).to(gain)
        return _Cut(table.reshape(*gain.shape[:-2], *table.shape[1:]), phases)
