"""What detection and decoding tell of the symbols: their means, and their errors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.core.channel import Channel
from otfs_torch.detectors.base import Detector
from otfs_torch.detectors.lmmse import LMMSE, echo_as_solved
from otfs_torch.detectors.soft_bits import honest_logits
from otfs_torch.linalg.tensors import power, unit_probe
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Received
from otfs_torch.sensing.known import SymbolErrors
from otfs_torch.waveforms.base import unit_noise

UNKNOWN = 0.7  # symbols of a higher mean variance tell nothing of the channel
# Behind a right channel, the symbols' errors bring less power to a bin than the noise does. Symbols
# of this mean variance whose errors bring this many times more were detected with a wrong one.
_UNSURE, _BEYOND_NOISE = 0.3, 4.0
_DECODER_ITERATIONS = 10  # layered, which is about what 20 flooding ones reach
_PROBE_TOLERANCE = 0.3  # `LMMSE`'s, where only the shape of its errors matters


class SoftSymbols(NamedTuple):
    """The symbols' posterior `mean` [B, tx, M, N], their `errors`, and mean `variance` [B]."""

    mean: Tensor
    errors: SymbolErrors
    variance: Tensor

    def are_useless(self, noise_var: Tensor | float) -> Tensor:
        """The frames [B] whose symbols are unknown, or far less sure than the noise explains."""
        is_misled = (self.variance > _UNSURE) & (self.errors.power > _BEYOND_NOISE * noise_var)
        return is_misled | ~(self.variance < UNKNOWN)

    def of_frames(self, frames: Tensor) -> "SoftSymbols":
        """The symbols of some of the batch's frames."""
        errors = SymbolErrors(self.errors.errors[frames], self.errors.power[frames])
        return SoftSymbols(self.mean[frames], errors, self.variance[frames])

    def overwritten(self, frames: Tensor, other: "SoftSymbols") -> "SoftSymbols":
        """These symbols, with those of `other` in place of the `frames` that it has."""
        mean, errors, received, variance = (
            own.index_copy(0, frames, new)
            for own, new in (
                (self.mean, other.mean),
                (self.errors.errors, other.errors.errors),
                (self.errors.power, other.errors.power),
                (self.variance, other.variance),
            )
        )
        return SoftSymbols(mean, SymbolErrors(errors, received), variance)


@torch.no_grad()
def soft_symbols(
    link: Link, detector: Detector, channel: Channel, seen: Observation
) -> SoftSymbols:
    """Detect with the error of `channel` counted as noise, and decode if `link` has a code.

    Every round decodes, so it does so on the fast schedule, whichever the link names.
    """
    received = Received.data(link, seen)
    probe = unit_probe((link.tx_antennas, *link.grid.shape), received.frames)
    echo = partial(
        echo_as_solved, link, channel, frames=received.frames, noise_var=received.noise_var
    )
    missed = _typical_errors(link, channel, probe, echo, received.noise_var)
    logits = honest_logits(link, detector, channel, seen)
    if link.code is not None:
        iterations = min(link.code.iterations, _DECODER_ITERATIONS)
        code = replace(link.code, iterations=iterations, schedule="layered")
        logits = code.coder(link.frame_bits).decode(logits).logits
    mean, variance = (
        link.layout.to_frames(x.unflatten(-1, (link.tx_antennas, -1)))
        for x in link.constellation.moments(logits)
    )
    received_power = power(echo(variance.sqrt() * probe)).mean((1, 2, 3))
    errors = SymbolErrors(variance.sqrt() * missed, received_power)
    return SoftSymbols(mean, errors, power(link.layout.on_data(errors.errors)).mean((1, 2)))


def _typical_errors(
    link: Link, channel: Channel, probe: Tensor, echo: Callable[[Tensor], Tensor], noise_var: Tensor
) -> Tensor:
    """Errors [B, tx, M, N] that lie in the channel's fades, as a detector's errors do.

    They are what `LMMSE` gets wrong of the symbols `probe`, scaled to unit power in each delay row.
    `echo` sends symbols through `channel`.
    """
    mask = link.data_mask.to(probe.device)
    noise = unit_noise(link.waveform, link.rx_antennas, probe, seed=1)
    noisy = echo(probe * mask) + noise_var.sqrt()[:, None, None, None] * noise
    missed = probe * mask - LMMSE(link, _PROBE_TOLERANCE).detect(channel, noisy, noise_var).scaled
    in_row = mask.sum(-1, keepdim=True).clamp_min(1)
    return missed * (power(missed).sum(-1, keepdim=True) / in_row).clamp_min(1e-12).rsqrt()
