"""The unitary transforms between delay-Doppler, time and time-frequency."""

from dataclasses import dataclass

import torch
from jaxtyping import Complex
from torch import Tensor


def idzt(frames: Complex[Tensor, "*batch M N"]) -> Complex[Tensor, "*batch Q"]:
    """Inverse discrete Zak transform: s[l + nM] is the inverse DFT of row l along Doppler."""
    return torch.fft.ifft(frames, norm="ortho").mT.flatten(-2)


def dzt(samples: Complex[Tensor, "*batch Q"], delay_bins: int) -> Complex[Tensor, "*batch M N"]:
    """Discrete Zak transform of Q = M N time samples, the inverse of `idzt`."""
    return torch.fft.fft(samples.unflatten(-1, (-1, delay_bins)).mT, norm="ortho")


def isfft(frames: Complex[Tensor, "*batch M N"]) -> Complex[Tensor, "*batch M N"]:
    """Delay-Doppler to time-frequency: X = F_M · x · F_Nᴴ, indexed [subcarrier, symbol]."""
    return torch.fft.fft(torch.fft.ifft(frames, norm="ortho"), dim=-2, norm="ortho")


def sfft(grid: Complex[Tensor, "*batch M N"]) -> Complex[Tensor, "*batch M N"]:
    """Time-frequency to delay-Doppler, the inverse of `isfft`."""
    return torch.fft.fft(torch.fft.ifft(grid, dim=-2, norm="ortho"), norm="ortho")


@dataclass(frozen=True)
class ZakModulation:
    """`idzt` and `dzt` as a `Modulation`."""

    delay_bins: int

    def modulate(self, frames: Tensor) -> Tensor:
        return idzt(frames)

    def demodulate(self, samples: Tensor) -> Tensor:
        return dzt(samples, self.delay_bins)


@dataclass(frozen=True)
class OwnBins:
    """A frame's own bins in a row, as the samples that one tap a bin acts on."""

    shape: tuple[int, int]

    def modulate(self, frames: Tensor) -> Tensor:
        return frames.flatten(-2)

    def demodulate(self, samples: Tensor) -> Tensor:
        return samples.unflatten(-1, self.shape)
