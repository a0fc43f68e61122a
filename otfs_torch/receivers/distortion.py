"""What a frame with known symbols shows of the radio: its noise, its phase and the pilot's gain."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from otfs_torch.core.channel import respond
from otfs_torch.estimators.rounds import Settled
from otfs_torch.linalg.tensors import any_true, energy, power
from otfs_torch.link.link import Link, as_public
from otfs_torch.link.observation import Observation, Received
from otfs_torch.receivers.phase import has_time_samples, turned, wandering_phase
from otfs_torch.waveforms.base import Waveform

_READABLE = 0.3  # the symbols' mean variance up to which a frame's radio is read off them
_SIGMAS = 5.0  # standard deviations by which a level must differ from the stated one
_NOISE_MATTERS = 1.4  # as a factor, either way
_UNDERSTATED = 4.0  # the factor by which a detector may understate its errors
_WORTH_AGAIN = 0.01  # of the noise: a phase that changes a frame by less needs no new rounds
_GAIN_MOVED = 2.2  # standard deviations: a gain that moves by less needs no new rounds
_LEAST_GAIN = 0.01
_MOST_BY_PATHS = 0.9  # the share of the noise that the paths can take in
_TINY = 1e-20


@dataclass(frozen=True)
class Distortion:
    """How frames with one batch axis B differ from what their observation states.

    Attributes:
        noise_var: [B], the variance of all that the paths do not explain.
        pilot_gain: [B], the pilot's amplitude over the stated one, if the data's gain counts as 1.
        phase: [B, Q] in radians, of the receiver while the data frame is on the air.
    """

    noise_var: Tensor
    pilot_gain: Tensor
    phase: Tensor

    @classmethod
    def none(cls, link: Link, seen: Observation) -> Self:
        """The radio as `seen` states it."""
        noise = torch.as_tensor(seen.noise_var)
        return cls(noise, torch.ones_like(noise), noise.new_zeros(len(noise), link.grid.size))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """The distortions of consecutive parts of a batch as one."""
        return cls(*map(torch.cat, zip(*(vars(x).values() for x in parts), strict=True)))

    def __getitem__(self, frames: Tensor) -> "Distortion":
        return Distortion(*(x[frames] for x in vars(self).values()))

    def overwritten(self, frames: Tensor, other: "Distortion") -> "Distortion":
        """These values, with those of `other` in place of the `frames` that it has."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Distortion(*(own.index_copy(0, frames, new) for own, new in pairs))

    def removed_from(self, link: Link, seen: Observation) -> Observation:
        """`seen` with these levels, and with the phase turned back."""
        pilot_energy = seen.pilot_energy * self.pilot_gain.square()
        levelled = replace(seen, noise_var=self.noise_var, pilot_energy=pilot_energy)
        if not any_true(self.phase != 0):
            return levelled
        layout = link.layout
        data = turned(link.waveform, Received.data(link, seen).frames, -self.phase)
        levelled = replace(levelled, data=as_public(link, data))
        if not seen.timing.has_pilot:
            return levelled
        # A pilot in a frame of its own, which may be shorter, shares the data's clock.
        first = layout.waveform.first_sample - link.waveform.first_sample
        times = first + torch.arange(layout.waveform.grid.size, device=data.device)
        phase = self.phase[:, times.clamp(0, link.grid.size - 1)]
        pilot = turned(layout.waveform, Received.pilot(link, seen).frames, -phase)
        return replace(levelled, pilot=as_public(link, layout.as_seen(pilot)))


def _whitened(waveform: Waveform, frames: Tensor) -> Tensor:
    """Frames [B, rx, M, columns] as one vector [B, samples] in white noise."""
    return waveform.noise_model.whiten(waveform.modulate(frames)).flatten(1)


def _match(echo: Tensor, received: Tensor) -> Tensor:
    return torch.linalg.vecdot(echo, received).real


@dataclass(frozen=True)
class _Echoes:
    """The echoes [B, rx, M, columns] of the soft symbols and of the pilot at its stated energy.

    Soft symbols lean towards the noise that they were detected in, so their echo cancels some.
    `taken_in` [B] is that part's power in a bin. `errors` [B] is `SymbolErrors.power`, which is an
    upper limit on it, since it ignores that a detector's errors lie in the channel's fades.
    """

    link: Link
    of_data: Tensor
    of_pilot: Tensor
    taken_in: Tensor
    errors: Tensor
    is_pilot_among_data: bool

    @classmethod
    def of(cls, link: Link, seen: Observation, found: Settled) -> Self:
        layout, (fit, symbols, _) = link.layout, found
        of_data, of_errors = (
            respond(fit.flat_channel(link), x) for x in (symbols.mean, symbols.errors.errors)
        )
        of_pilot = respond(fit.flat_channel(link, layout.waveform), layout.pilot.to(of_data))
        of_pilot = Received.data(link, seen).pilot_amplitude * of_pilot
        taken_in = power(_whitened(link.waveform, of_errors)).mean(-1)
        is_among = seen.timing.has_pilot and layout.shares_frame
        return cls(link, of_data, of_pilot, taken_in, symbols.errors.power, is_among)

    def in_data_frame(self, pilot_gain: Tensor) -> Tensor:
        """All that the data's frame should hold, but for the noise."""
        if not self.is_pilot_among_data:
            return self.of_data
        return self.of_data + pilot_gain[:, None, None, None] * self.of_pilot

    def residual(self, seen: Observation, pilot_gain: Tensor) -> Tensor:
        """What the data's frame holds beyond that, whitened: [B, samples]."""
        left = Received.data(self.link, seen).frames - self.in_data_frame(pilot_gain)
        return _whitened(self.link.waveform, left)


def _pilot_gain(
    echoes: _Echoes, seen: Observation, guess: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The pilot's gain [B], and the variance [B] of that estimate.

    It is the ratio of the amplitudes at which the pilot's and the data's echoes fit best, so an
    error in the channel's scale cancels. Where it does not clearly differ from 1, it is 1.
    """
    link, waveform = echoes.link, echoes.link.layout.waveform
    pilot, data = _whitened(waveform, echoes.of_pilot), _whitened(link.waveform, echoes.of_data)
    beside_pilot = beside_data = echoes.residual(seen, guess)
    if not echoes.is_pilot_among_data:
        beside_pilot = (
            _whitened(waveform, Received.pilot(link, seen).frames) - guess[:, None] * pilot
        )
    of_errors = echoes.taken_in * data.shape[-1]
    pilot_energy, data_energy = energy(pilot) + _TINY, energy(data) + of_errors + _TINY
    of_pilot = guess + _match(pilot, beside_pilot) / pilot_energy
    of_data = 1 + (_match(data, beside_data) - of_errors) / data_energy
    # Unsure symbols follow the amplitude that they were detected with, and so tell less of it.
    data_noise = noise * (1 + echoes.errors / noise).square()
    gain, variance = of_pilot / of_data, (noise / pilot_energy + data_noise / data_energy) / 2
    is_clear = ((gain - 1).square() > _SIGMAS**2 * variance) & (gain > _LEAST_GAIN)
    return gain.where(is_clear, 1), variance


def _has_other_noise(echoes: _Echoes, left: Tensor, noise_var: Tensor) -> Tensor:
    """Whether the residual `left` [B, samples] clearly speaks against `noise_var` [B].

    The residual holds less than the noise, by what the soft symbols and the paths have taken in.
    It also holds the echo of wrong symbols, and taking that for noise would make more of them.
    """
    link, least = echoes.link, power(left).mean(-1)
    by_paths = min(2 * link.spread.cells * link.tx_antennas / link.grid.size, _MOST_BY_PATHS)
    most = (least + echoes.errors) / (1 - by_paths)
    slack = _NOISE_MATTERS + _SIGMAS / left.shape[-1] ** 0.5
    by_errors = (_UNDERSTATED * echoes.errors).minimum(slack * noise_var)
    return (least - by_errors > slack * noise_var) | (slack * most < noise_var)


def distortion_of(
    link: Link, seen: Observation, found: Settled, known: Distortion
) -> tuple[Distortion, Tensor]:
    """The distortion of `seen`, by the paths and symbols that were `found` without the `known` one.

    Each part keeps its stated value unless the frame speaks clearly against that. The second result
    is the frames [B] in which the distortion has changed enough to be worth new rounds.
    """
    echoes, stated = _Echoes.of(link, seen, found), Distortion.none(link, seen)
    before = echoes.residual(known.removed_from(link, seen), known.pilot_gain)
    noise = power(before).mean(-1) + echoes.taken_in + _TINY

    phase = known.phase
    if has_time_samples(link.waveform):
        received, echo = Received.data(link, seen).frames, echoes.in_data_frame(known.pilot_gain)
        phase = wandering_phase(link, received, echo, noise)
    steady = replace(known, phase=phase).removed_from(link, seen)
    change = power(echoes.residual(steady, known.pilot_gain) - before).mean(-1)
    has_changed = change > _WORTH_AGAIN * noise

    gain = stated.pilot_gain
    if seen.timing.has_pilot:
        gain, variance = _pilot_gain(echoes, steady, known.pilot_gain, noise)
        has_changed |= (gain - known.pilot_gain).square() > _GAIN_MOVED**2 * variance

    left = echoes.residual(steady, gain)
    is_other = _has_other_noise(echoes, left, stated.noise_var)
    noise = (power(left).mean(-1) + echoes.taken_in + _TINY).where(is_other, stated.noise_var)
    has_changed |= (noise / known.noise_var).log().abs() > math.log(_NOISE_MATTERS)
    return Distortion(noise, gain, phase), has_changed & (found.symbols.variance < _READABLE)
