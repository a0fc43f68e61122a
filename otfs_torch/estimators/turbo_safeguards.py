"""The tuned rules around the `Rounds`: where they start, when they stop, and when they failed.

Observations here have one batch axis B, and their levels are tensors.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from otfs_torch.core.channel import Channel, respond
from otfs_torch.detectors.base import Detector
from otfs_torch.estimators.soft_symbols import UNKNOWN, SoftSymbols
from otfs_torch.linalg.tensors import any_true, energy, indices_of, phasor, power, unit_probe
from otfs_torch.link.frame_links import link_for
from otfs_torch.link.link import Link, as_public
from otfs_torch.link.observation import Observation, Received
from otfs_torch.link.samples import samples_before_zero
from otfs_torch.sensing.solvers.fit import Fit
from otfs_torch.simulation.transmitter import transmit
from otfs_torch.waveforms.base import unit_noise

# A frame stops once its symbols' errors bring less than this many noise variances to a bin, or
# once that changes by less than this share.
_SURE, _STALLED = 0.02, 0.1
# Of the data's received power: the least noise that the first rounds assume. With less, a detector
# inverts the estimate's errors, and the pilot outweighs all that the data tells.
_FIRST_NOISE = 5e-4
_KNOWN = 0.03  # symbols of a lower mean variance are known
_HARMLESS = 3e-6  # of the pilot's energy: wrong symbols with less cannot mislead a fit
_BINS_A_GAIN = 3  # the least that a frame needs to tell streams and channels apart
_REPLAYS, _TOO_FAR = 2, 4.0  # simulated frames, and the multiple of their error that is no chance


def is_crowded(link: Link) -> bool:
    """Whether many frames of symbols fit: with more streams than antennas, or in a tiny frame."""
    is_tiny = link.grid.size < _BINS_A_GAIN * link.tx_antennas * link.spread.cells
    return link.tx_antennas > (1 if is_tiny else link.rx_antennas)


def can_learn_from_data(link: Link) -> bool:
    """Without a code, nothing tells a crowded frame's wrong symbols from the right ones."""
    return link.coder is not None or not is_crowded(link)


def is_nearly_noise_free(link: Link, seen: Observation) -> Tensor:
    """The frames [B] in which the first rounds may have to assume more noise than there is."""
    return torch.as_tensor(seen.noise_var) < _FIRST_NOISE * link.tx_antennas


def are_unsure(symbols: SoftSymbols, seen: Observation) -> Tensor:
    """The frames [B] in which the errors of `symbols` are not lost in the noise."""
    return symbols.errors.power > _SURE * torch.as_tensor(seen.noise_var)


def still_moves(symbols: SoftSymbols, seen: Observation, before: Tensor) -> Tensor:
    """The frames [B] whose `symbols` are unsure, and have changed since the previous round.

    `before` [B] is the power that the symbols' errors brought to a bin in that round.
    """
    noise, now = torch.as_tensor(seen.noise_var), symbols.errors.power
    # Far from the truth the first rounds gain little, and are no sign of a standstill.
    is_moving = ((now - before).abs() > _STALLED * now) | (now > 2 * noise)
    return are_unsure(symbols, seen) & is_moving


def with_lower_noise(
    link: Link, fit: Fit, symbols: SoftSymbols, seen: Observation, least: Tensor
) -> tuple[Observation, Tensor]:
    """`seen` with the next round's noise, at `least` [B], and the frames [B] in which that fell."""
    noise = torch.as_tensor(seen.noise_var)
    if not any_true(noise > least):
        return seen, noise > least
    lower = _unexplained(link, fit.flat_channel(link), symbols.mean, seen).maximum(least)
    falls = (lower < noise / 2) & (symbols.errors.power < noise / 2)
    return replace(seen, noise_var=lower.where(falls, noise)), falls


def in_phase(link: Link, symbols: Tensor, estimate: Channel, prediction: Channel) -> Tensor:
    """`symbols` [B, tx, M, N], less the quarter turns by which they and `estimate` are off.

    Uncoded QAM explains a frame equally well after a quarter turn, with the channel turned back. A
    `prediction` from earlier frames decides, at the frame's first sample, where it errs least.
    """
    if link.coder is not None or estimate.paths is None or prediction.paths is None:
        return symbols
    first = -samples_before_zero(link.waveform, 0) * link.grid.delay_resolution
    found, expected = (Fit.of(link, x.after(first)) for x in (estimate.paths, prediction.paths))
    overlap = (expected.delay[..., None] - found.delay[:, None]).sinc().to(found.gain)
    match = torch.einsum("brtp,bpq,brtq->bt", expected.gain.conj(), overlap, found.gain)
    quarters = (match.angle() / (math.pi / 2)).round()
    return symbols * phasor(quarters / 4).to(symbols)[..., None, None]


class Safeguards:
    """What is checked before and after the rounds on `seen`, which begin at `start`.

    Attributes:
        cautious: `seen` with the noise that the first rounds assume.
    """

    def __init__(self, link: Link, detector: Detector, start: Fit, seen: Observation) -> None:
        self._own, self._start, self._seen = link, start.flat_channel(link), seen
        self._link = link = link_for(link, seen)
        noise = torch.as_tensor(seen.noise_var)
        data_power = Received.data(link, seen).power_on_data(link.layout)
        first = noise.maximum(_FIRST_NOISE * data_power.clamp_max(link.tx_antennas))
        self._decided, self._missed = None, first
        if any_true(first > noise):
            with torch.no_grad():
                decided = link.map(detector(self._start, seen).bits, seen.pilot.dtype)
            self._decided = decided.reshape(-1, link.tx_antennas, *link.grid.shape)
            self._missed = _unexplained(link, self._start, self._decided, seen)
        # Symbols that `start` explains to below that level are right, and need less caution.
        self._is_accurate = (first > noise) & (self._missed < first)
        self.cautious = replace(seen, noise_var=first.minimum(self._missed).maximum(noise))

    @torch.no_grad()
    def is_lost(
        self, fit: Fit, symbols: SoftSymbols, from_pilot: Callable[[Observation], Fit]
    ) -> Tensor:
        """The frames [B] that keep their start, given the `symbols` behind `fit`.

        `from_pilot` is what made the start, if that is an estimate from these frames' pilot.
        """
        link, seen, variance = self._link, self._seen, symbols.variance
        is_lost = variance > (_KNOWN if is_crowded(link) else UNKNOWN)
        if seen.timing.has_pilot:
            if link.overhead:
                is_lost |= _adds_nothing_to_pilot(link, variance, seen)
            is_suspect = ~is_lost & ((variance > _KNOWN) | is_crowded(link))
            if any_true(is_suspect):
                suspects = indices_of(is_suspect)
                is_far = self._is_far_from_pilot(fit[suspects], variance, suspects, from_pilot)
                is_lost = is_lost.index_copy(0, suspects, is_far)
            is_lost &= len(link.layout.data_bins) > _HARMLESS * torch.as_tensor(seen.pilot_energy)
        if self._decided is not None:
            # A fit to the data has a floor near −52 dB, which a fit to the pilot can lie below.
            left = _unexplained(link, fit.flat_channel(link), self._decided, seen)
            is_lost |= self._is_accurate & (left > self._missed)
        return is_lost

    def _is_far_from_pilot(
        self, fit: Fit, variance: Tensor, frames: Tensor, from_pilot: Callable[[Observation], Fit]
    ) -> Tensor:
        """Whether the rounds have locked on to wrong symbols in each of `frames`.

        If `fit` were the truth, the pilot alone would miss it by about as much as in simulated
        frames of that channel. A start that is much farther from it speaks against it.
        """
        link, seen, variance = self._own, self._seen.of_frames(frames), variance[frames]
        found = fit.flat_channel(link)
        probe = unit_probe((link.tx_antennas, *link.grid.shape), fit.gain)

        def distance(other: Channel) -> Tensor:
            return energy(respond(other, probe) - respond(found, probe), 3)

        replays = [from_pilot(_simulated(link, found, seen, seed)) for seed in range(_REPLAYS)]
        usual = torch.stack([distance(x.flat_channel(link)) for x in replays]).mean(0)
        # The less can be known of the symbols, the less a false alarm loses.
        limit = _TOO_FAR * (0.5 if is_crowded(link) else 1 - variance) * usual
        return distance(self._start.of_frames(frames)) > limit


def _adds_nothing_to_pilot(link: Link, variance: Tensor, seen: Observation) -> Tensor:
    """The frames [B] whose pilot outweighs symbols of which the constellation tells nothing.

    That is so once the symbols' `variance` passes the squared distance between its points.
    """
    is_outweighed = torch.as_tensor(seen.pilot_energy) > len(link.layout.data_bins)
    return is_outweighed & (variance > 6 / (link.constellation.order - 1))


def _unexplained(link: Link, estimate: Channel, data: Tensor, seen: Observation) -> Tensor:
    """The power [B] in a received bin that `estimate` and the symbols `data` leave over."""
    received = Received.data(link, seen)
    sent = transmit(link, data, received.pilot_energy)[-1].frames
    return power((received.frames - respond(estimate, sent)).detach()).mean((1, 2, 3))


def _simulated(link: Link, channel: Channel, seen: Observation, seed: int) -> Observation:
    """The pilots of `seen` again, as if through `channel`, with other data and noise."""
    layout, levels = link.layout, Received.pilot(link, seen)
    data = unit_probe((link.tx_antennas, *link.grid.shape), levels.frames, 2 + seed)
    sent = transmit(link, data * link.data_mask.to(data), levels.pilot_energy)[0].frames
    assert channel.paths is not None
    noise = unit_noise(layout.waveform, link.rx_antennas, sent, 2 + _REPLAYS + seed)
    frames = respond(layout.waveform.channel(channel.paths), sent)
    frames = frames + levels.noise_var.sqrt()[:, None, None, None] * noise
    return replace(seen, pilot=as_public(link, layout.as_seen(frames)), data=None, layout=None)
