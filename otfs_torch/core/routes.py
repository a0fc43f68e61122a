"""Faster routes for operators whose structure allows one. Tests hold each to the general one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor
from torch.fft import fft, ifft

from otfs_torch.core.operators import (
    Banded,
    Chain,
    FilterBank,
    Operator,
    Scale,
    Sum,
    Transposed,
    add_mixed,
    batched,
)
from otfs_torch.core.paths import BinPaths
from otfs_torch.core.tensors import phasor

_RAYS_A_TAP = 4  # from here on, one filter for each delay beats one for each Doppler
_PASSES_A_FILTER = 5  # a filter costs about as much as this many diagonals of a band
_FIT_SAMPLES = 96


def _is_plain(*tensors: Tensor) -> bool:
    """Whether their values may choose a route: no gradient needs the general one."""
    return not any(x.is_meta or (x.requires_grad and torch.is_grad_enabled()) for x in tensors)


def whole_delays(paths: BinPaths) -> Tensor | None:
    """The delays [..., G] as integers, if every path has its own Doppler and a whole delay."""
    if paths.delay.shape[-1] > 1 or not _is_plain(paths.delay):
        return None
    delay = paths.delay[..., 0]
    slack = 4 * torch.finfo(paths.gain.dtype).eps * delay.abs().clamp_min(1)
    return delay.round().long() if ((delay - delay.round()).abs() <= slack).all() else None


def as_taps(paths: BinPaths) -> tuple[BinPaths, Tensor] | None:
    """Single-antenna paths as G taps of D rays, and the rays' Dopplers [..., G, D].

    None unless many consecutive paths share a delay. Short taps are padded with zero gains.
    """
    if paths.gain.shape[-4:-2].numel() * paths.delay.shape[-1] > 1 or not _is_plain(paths.delay):
        return None
    delay = paths.delay[..., 0]
    flat = delay.reshape(-1, delay.shape[-1])
    changes = (flat[:, 1:] != flat[:, :-1]).any(0).nonzero()[:, 0] + 1
    starts = torch.cat([changes.new_zeros(1), changes])
    counts = torch.diff(starts, append=starts.new_full((1,), flat.shape[1]))
    if flat.shape[1] < _RAYS_A_TAP * len(starts):
        return None
    ray = torch.arange(int(counts.max()), device=delay.device)
    index = starts[:, None] + ray.minimum(counts[:, None] - 1)
    gain = paths.gain[..., 0][..., index] * (ray < counts[:, None])
    shared = flat[0] if (flat == flat[0]).all() else delay
    doppler = paths.doppler[..., index]
    return BinPaths(gain, shared[..., starts, None], doppler[..., 0]), doppler


@dataclass(frozen=True)
class DelayLine(Operator):
    """Σ_g weights_g[t] · s[t − delays_g], cyclic in t: whole delays need no FFT.

    `weights` is [..., rx, tx, G, T], and `delays` [..., G] holds integers.
    """

    weights: Tensor = batched(4)
    delays: Tensor = batched(1)

    def apply(self, samples: Tensor) -> Tensor:
        total = None
        for weights, delayed in zip(
            self.weights.unbind(-2), _rolled(samples, self.delays), strict=True
        ):
            total = add_mixed(total, weights, delayed)
        assert total is not None
        return total

    def transpose(self, samples: Tensor) -> Tensor:
        parts = (
            next(_rolled(add_mixed(None, weights.transpose(-3, -2), samples), -delay))
            for weights, delay in zip(
                self.weights.unbind(-2), self.delays.split(1, -1), strict=True
            )
        )
        return sum(parts, next(parts))


def _rolled(samples: Tensor, delays: Tensor) -> Iterator[Tensor]:
    """`samples` [..., antennas, T] rolled by each of `delays` [..., G] in turn."""
    size = samples.shape[-1]
    rows = torch.arange(samples.shape[:-1].numel(), device=samples.device).view(samples.shape[:-1])
    starts = 2 * size * rows[..., None] + (-delays[..., None, :]) % size
    windows = torch.cat([samples, samples], -1).flatten().unfold(0, size, 1)
    for start in starts.unbind(-1):
        yield windows.index_select(0, start.flatten()).view(*start.shape, size)


@dataclass(frozen=True)
class _InBand(Operator):
    """`band` between a DFT that pads to `length` and an inverse that cuts back."""

    band: Operator
    length: int

    def apply(self, samples: Tensor) -> Tensor:
        spectrum = self.band.apply(fft(samples, n=self.length))
        return ifft(spectrum, norm="forward")[..., : samples.shape[-1]]

    def transpose(self, samples: Tensor) -> Tensor:
        spectrum = self.band.transpose(ifft(samples, n=self.length, norm="forward"))
        return fft(spectrum)[..., : samples.shape[-1]]


@lru_cache(64)
def _half_cycle_fit(size: int, shifts: range, device: torch.device) -> tuple[Tensor, Tensor]:
    """Some of `size` times, and the map from a ramp at those to its series in exp(jπbt/size)."""
    with torch.inference_mode(False):
        count = _FIT_SAMPLES + 2 * len(shifts)
        nodes = (1 - torch.linspace(0, math.pi, count, dtype=torch.float64).cos()) / 2
        times = (nodes * (size - 1)).round().unique()
        basis = phasor(torch.tensor(shifts)[:, None] * times / (2 * size))
        return times.long().to(device), torch.linalg.pinv(basis, rtol=1e-6).to(device)


def _as_band(bank: FilterBank) -> Operator:
    """Over half of their period, a few tones half a cycle apart make up every ramp in a range.

    A tone only shifts a spectrum, so the filters of all Dopplers fold into one band matrix.
    """
    size, length = bank.ramps.shape[-1], bank.spectra.shape[-1]
    if (
        bank.cycles is None
        or length not in (size, 2 * size)
        or not _is_plain(bank.spectra, bank.ramps)
    ):
        return bank
    low, high = (round(2 * float(end)) for end in bank.cycles.aminmax())
    spare = 2 if high - low >= 6 else 3 if high - low >= 2 else 4  # on each side, for −70 dB
    shifts = range(low - spare, high + spare + 1)
    halves = 2 * size // length
    if len(shifts) >= min(_PASSES_A_FILTER * (bank.ramps.shape[-2] - halves), size // 2):
        return bank
    times, fit = _half_cycle_fit(size, shifts, bank.ramps.device)
    series = (bank.ramps[..., times].to(fit) @ fit / length).to(bank.spectra).mT
    terms = []
    for half in range(halves):
        own = range(len(shifts))[(half - shifts.start) % halves :: halves]
        diagonals = series[..., None, None, own.start :: halves, :] @ bank.spectra
        first = shifts[own.start] // halves
        term: Operator = _InBand(Banded(range(first, first + len(own)), diagonals), length)
        if half:
            tone = phasor(torch.arange(size, device=times.device) / (2 * size)).to(bank.spectra)
            term = Chain([term, Scale(tone)])
        terms.append(term)
    return Sum(terms)


def for_many_uses(operator: Operator) -> Operator:
    """`operator` to about −70 dB, in the form that is cheapest to apply again and again."""
    match operator:
        case FilterBank():
            return _as_band(operator)
        case Chain():
            return Chain(list(map(for_many_uses, operator.steps)))
        case Sum():
            return Sum(list(map(for_many_uses, operator.terms)))
        case Transposed():
            return replace(operator, operator=for_many_uses(operator.operator))
    return operator
