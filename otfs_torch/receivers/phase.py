"""A receiver's phase that wanders within a frame: how to estimate it, and how it turns a frame.

The samples on the air are r[t] = exp(jφ[t]) · e[t] + n[t], where e is the echo of what was sent and
φ walks in Gaussian steps of an unknown variance q. Phases here are [B, Q] in radians, in the order
of time and without prefixes.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.fft import irfft, rfft

from otfs_torch.arguments.checks import NotApplicableError
from otfs_torch.core.channel import Channel, Recipe
from otfs_torch.linalg.operators import Chain, Operator, Remodulate, adjoint, batched, unbatched
from otfs_torch.linalg.tensors import phasor, power
from otfs_torch.link.link import Link
from otfs_torch.waveforms.base import Waveform, hook_modulation, modulation_of

_STEP_VARIANCES = torch.logspace(-8, -2, 25)  # the candidates for q, in rad² a sample
_LINEARISATIONS = 3
_EVIDENCE = 6.0  # nats by which a wandering phase must beat a steady one


def has_time_samples(waveform: Waveform) -> bool:
    """Whether the waveform has the exact samples on the air that a phase would turn."""
    try:
        waveform.air_interface()
    except NotApplicableError:
        return False
    return True


def _air(waveform: Waveform) -> Operator:
    """W, from the samples of `waveform.modulate` to those on the air."""
    own, hooks = modulation_of(waveform), hook_modulation(waveform)
    air = waveform.air_interface()[0]
    return air if own == hooks else Chain([Remodulate(own, hooks), air])


def _on_air(waveform: Waveform, samples: Tensor) -> Tensor:
    """Recovers the samples r on the air from those behind the receive filter, Wᴴr, by C = WᴴW."""
    return _air(waveform).apply(waveform.noise_model.solve(samples)).to(samples)


@dataclass(frozen=True)
class _Turn(Operator):
    """Multiplies received samples by `factors` [..., Q] while they are on the air."""

    waveform: Waveform = unbatched()
    factors: Tensor = batched(1)

    def apply(self, samples: Tensor) -> Tensor:
        turned = self.factors[..., None, :] * _on_air(self.waveform, samples)
        return adjoint(_air(self.waveform), turned).to(samples)

    def transpose(self, samples: Tensor) -> Tensor:
        air = _air(self.waveform)
        turned = self.factors.conj()[..., None, :] * air.apply(samples.conj_physical())
        return self.waveform.noise_model.solve(adjoint(air, turned).to(samples)).conj_physical()


def _turn(waveform: Waveform, phase: Tensor, dtype: torch.dtype) -> _Turn:
    return _Turn(waveform, phasor(phase / (2 * math.pi)).to(dtype))


def turned(waveform: Waveform, frames: Tensor, phase: Tensor) -> Tensor:
    """Received `frames` [B, rx, M, N], with their samples on the air times exp(j · `phase`)."""
    samples = waveform.modulate(frames)
    return waveform.demodulate(_turn(waveform, phase, samples.dtype).apply(samples))


@dataclass(frozen=True)
class _Wandering(Recipe):
    channel: Channel
    waveform: Waveform
    phase: Tensor

    def __call__(self, dtype: torch.dtype) -> Operator:
        paths = self.channel.operator(dtype, modulation_of(self.waveform))
        return Chain([paths, _turn(self.waveform, self.phase, dtype)])

    def after(self, seconds: float) -> Self:
        """The phase belongs to its own frame, so another time has the paths alone."""
        steady = torch.zeros_like(self.phase)
        return replace(self, channel=self.channel.after(seconds), phase=steady)


def with_phase(channel: Channel, waveform: Waveform, phase: Tensor) -> Channel:
    """`channel`, followed by exp(j · `phase`) [..., Q]. Its `paths` stay those of `channel`."""
    recipe, like = _Wandering(channel, waveform, phase), phase[..., 0].to(channel.dtype)
    modulation = modulation_of(waveform)
    return Channel(channel.grid, recipe, like, channel.antennas, channel.paths, modulation)


def _cosine_spectrum(values: Tensor) -> Tensor:
    """The DFT of real `values` and their mirror image, which leaves no jump at the frame's ends."""
    return rfft(torch.cat([values, values.flip(-1)], -1))


def _unwrapped_angle(values: Tensor) -> Tensor:
    steps = (values[:, 1:] * values[:, :-1].conj()).angle()
    return torch.cat([values[:, :1].angle(), steps], -1).cumsum(-1)


def wandering_phase(link: Link, received: Tensor, echo: Tensor, noise: Tensor) -> Tensor:
    """The phase φ by which `received` frames [B, rx, M, N] are ahead of their expected `echo`.

    A sample measures φ with the mean precision 2|e|² / σ², where σ² is the `noise` [B]. The
    k-th cosine of a walk has the variance q / (4 sin²(πk / 2Q)), and so a ratio s[k] of signal to
    noise. The result is the angle of r · e* behind the Wiener smoother s / (1 + s), for the q of
    the greatest evidence. It is zero in a frame that gives no clear evidence for any q.
    """
    waveform, Q = link.waveform, link.grid.size
    r, e = (_on_air(waveform, waveform.modulate(x)) for x in (received, echo))
    precision = (2 * power(e).sum(1).mean(-1) / noise).clamp_min(1e-20)[:, None]
    match = 2 * (r * e.conj()).sum(1) / noise[:, None]
    k = torch.arange(Q + 1, device=r.device).to(precision)
    s_of_unit_step = precision / (2 * (math.pi * k / (2 * Q)).sin()).square().clamp_min(1e-12)

    # The paths' Dopplers can stand in for the slowest cosines, so those are no evidence.
    counted = slice(math.ceil(link.spread.max_doppler - link.spread.min_doppler) + 2, Q)
    steps = _STEP_VARIANCES.to(precision)
    each = steps[:, None] * s_of_unit_step[:, None, counted]
    phase = torch.zeros_like(match.real)
    # Far from the phase that it is linearised at, a sample seems noisier than it is.
    for _ in range(_LINEARISATIONS):
        measured = precision * phase + (match * phasor(-phase / (2 * math.pi))).imag
        periodogram = power(_cosine_spectrum(measured))[:, None, counted] / (
            2 * Q * precision[:, None]
        )
        evidence, best = ((periodogram * each / (1 + each) - each.log1p()).sum(-1) / 2).max(-1)
        s = steps[best, None] * s_of_unit_step
        parts = (irfft(_cosine_spectrum(x) * s / (1 + s))[:, :Q] for x in (match.real, match.imag))
        phase = _unwrapped_angle(torch.complex(*parts))
    return phase.where(evidence[:, None] > _EVIDENCE, 0)
