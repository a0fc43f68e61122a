"""A prior over where a kind of channel has its paths, and how strong they are."""

import math

import torch
from torch import Tensor, nn

from otfs_torch.linalg.tensors import indices_of
from otfs_torch.link.spread import Spread
from otfs_torch.sensing.solvers.refinement import PathPrior

_BROAD = 0.02  # of each tap's power, spread evenly over the Dopplers whatever was seen
_NARROWEST = 1e-4  # bins
_ROUNDS = 30


class TapPrior(nn.Module):
    """Up to `count` taps, each with a mean delay and its spread, and a Doppler power spectrum.

    Attributes:
        dopplers: where the spectra are held, in bins.
        place, deviation: each tap's mean delay and Doppler [2, count], and their spread.
        log_spectrum: [count, Dopplers].
    """

    place: Tensor
    deviation: Tensor
    is_used: Tensor
    is_fitted: Tensor

    def __init__(self, spread: Spread, count: int, dopplers: Tensor) -> None:
        super().__init__()
        self.dopplers = dopplers
        delay = torch.linspace(0, spread.max_delay, count, dtype=torch.float64)
        self.register_buffer("place", torch.stack([delay, dopplers.mean().expand(count)]))
        self.register_buffer("deviation", torch.ones_like(self.place))
        self.register_buffer("is_used", torch.ones(count, dtype=torch.bool))
        self.register_buffer("is_fitted", torch.tensor(False))
        even = -math.log(count * len(dopplers))
        self.log_spectrum = nn.Parameter(torch.full((count, len(dopplers)), even))

    def taps(self) -> tuple[PathPrior, Tensor]:
        """The taps in use as single paths, and their spectra [taps, Dopplers]."""
        used = indices_of(self.is_used)
        spectrum = self.log_spectrum[used].exp()
        precision = self.deviation[:, used].clamp_min(_NARROWEST).pow(-2).to(spectrum)
        return PathPrior(
            self.place[:, used].double(), precision, spectrum.sum(-1).detach()
        ), spectrum

    @torch.no_grad()
    def fit(self, delay: Tensor, doppler: Tensor, power: Tensor) -> None:
        """From the paths [frames, P] of many channels, in bins, by k-means on their delays."""
        real = power > 0
        places, weight = (
            torch.stack([delay[real], doppler[real]]).cpu(),
            power[real].cpu() / len(power),
        )
        distinct, count = places[0].round(decimals=7).unique(), len(self.is_used)
        centres = distinct[torch.linspace(0, len(distinct) - 1, min(count, len(distinct))).long()]
        for _ in range(_ROUNDS):
            nearest = (places[0, :, None] - centres).abs().argmin(1).unique(return_inverse=True)[1]
            members = nn.functional.one_hot(nearest).T * weight
            mean = places @ members.T / members.sum(1)
            centres = mean[0]
        variance = (members * (places[:, None] - mean[..., None]).square()).sum(-1) / members.sum(1)
        closeness = -(places[1, :, None] - self.dopplers).square() * 32
        spectrum = members @ closeness.softmax(-1)
        spectrum = spectrum + _BROAD * spectrum.mean(-1, True)
        found = len(centres)
        self.place[:, :found], self.deviation[:, :found] = mean, variance.sqrt()
        self.log_spectrum[:found] = spectrum.log()
        self.is_used.copy_(torch.arange(count) < found)
        self.is_fitted.fill_(True)
