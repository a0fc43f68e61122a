"""Frames whose data is known, or nearly so, as measurements of the channel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otfs_torch.core.channel import respond
from otfs_torch.linalg.tensors import energy
from otfs_torch.link.link import Link, is_trainable
from otfs_torch.link.observation import Observation, Received, layout_of
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.direct import DirectDictionary, Sounding
from otfs_torch.sensing.interpolation.skeleton import compressed
from otfs_torch.sensing.lattices import Lattice
from otfs_torch.sensing.measure import has_earlier_pilot
from otfs_torch.sensing.solvers.fit import Fit
from otfs_torch.simulation.transmitter import Burst, transmit

_LONGEST_STRETCH = 3.0


@dataclass(frozen=True)
class SymbolErrors:
    """Stand-ins for soft symbols' `errors` [B, tx, M, N], and their received `power` [B] a bin."""

    errors: Tensor
    power: Tensor


@torch.no_grad()
def echoes_through(link: Link, fit: Fit, sent: Sequence[Burst]) -> list[Tensor]:
    """The echoes [B, rx, M, columns] of the bursts `sent` through the paths of `fit`."""
    return [respond(fit.flat_channel(link, waveform), frames) for waveform, frames in sent]


@dataclass(frozen=True)
class KnownFrames:
    """Bursts that were `sent`, of unit energy in all, and what was `received` of each.

    Attributes:
        noise: [B], the variance in one received bin.
        pilot_share: the pilot's share [B] of the energy, or None if no burst holds it.
        is_soft: whether the symbols are soft ones. The last burst is then their errors.
    """

    sent: list[Burst]
    received: list[Tensor]
    noise: Tensor
    pilot_share: Tensor | None
    is_soft: bool

    @classmethod
    def of(
        cls, link: Link, seen: Observation, data: Tensor, errors: SymbolErrors | None = None
    ) -> "KnownFrames":
        """All that was received at the data's time, with `data` [..., tx, M, N] as what was sent.

        With `errors` they are soft symbols, and the least-squares fit to the result is a step of
        expectation maximisation: their errors count as symbols that were sent and not received.
        """
        received = Received.data(link, seen).flat()
        data = data.reshape(-1, link.tx_antennas, *link.grid.shape)
        noise = received.noise_var + (errors.power if errors else 0)
        bursts, pilot_energy = [Burst(link.waveform, data)], None
        has_layout = layout_of(link, seen).shares_frame == link.layout.shares_frame
        if seen.timing.has_pilot and has_layout and not has_earlier_pilot(link, seen):
            pilot_energy = received.pilot_energy.to(data.real)
            bursts = transmit(link, data, pilot_energy)
        parts = [(*bursts[-1], received.frames)]
        if len(bursts) > 1:
            # A frame of the pilot's own has less noise, and is weighted up to match.
            weight = (noise / received.noise_var).nan_to_num(1.0, 1.0).sqrt()[:, None, None, None]
            pilot = Received.pilot(link, seen).flat().frames
            parts.insert(0, (bursts[0].waveform, weight * bursts[0].frames, weight * pilot))
            pilot_energy = energy(parts[0][1], 2).mean(-1)
        if errors:
            parts.append((link.waveform, errors.errors, torch.zeros_like(received.frames)))
        total = sum((energy(sent, 2).mean(-1) for _, sent, _ in parts), torch.zeros_like(noise))
        scale = total.rsqrt()[:, None, None, None]
        return cls(
            [Burst(waveform, sent * scale) for waveform, sent, _ in parts],
            [frames * scale for *_, frames in parts],
            noise / total,
            None if pilot_energy is None else pilot_energy / total,
            errors is not None,
        )

    def __getitem__(self, frames: Tensor) -> "KnownFrames":
        return KnownFrames(
            [Burst(waveform, sent[frames]) for waveform, sent in self.sent],
            [received[frames] for received in self.received],
            self.noise[frames],
            None if self.pilot_share is None else self.pilot_share[frames],
            self.is_soft,
        )

    def stretched(self, echoes: Sequence[Tensor]) -> "KnownFrames":
        """Frames of soft symbols, on which a fit goes ω times as far from the latest estimate.

        Soft symbols follow the estimate that they were detected with, and so hide the share λ of
        its error, just as they take in that share of the noise. Expectation maximisation therefore
        creeps. With the residuals and the noise's variance times ω = 1 / (1 − λ), the fit is
        Newton's step on the likelihood itself. `echoes` are the bursts through that estimate.
        Symbols that are not soft hide nothing, and their frames stay as they are.
        """
        if not self.is_soft:
            return self
        residuals = [y - echo for y, echo in zip(self.received, echoes, strict=True)]
        left, taken_in = (energy(x.detach(), 3) for x in residuals[-2:])
        hidden = taken_in / (left + taken_in).clamp_min(1e-30)
        if self.pilot_share is not None:  # they hide less of a pilot, and nothing if it is guarded
            hidden = hidden * (1 - self.pilot_share.detach())
        stretch = (1 / (1 - hidden)).clamp_max(_LONGEST_STRETCH)
        received = [
            echo + stretch[:, None, None, None] * residual
            for echo, residual in zip(echoes, residuals, strict=True)
        ]
        return replace(self, received=received, noise=stretch * self.noise)

    def _atoms_and_values(self, link: Link) -> tuple[DirectDictionary, Tensor]:
        exact = DirectDictionary(link.grid, [Sounding(*x) for x in self.sent], is_shared=False)
        return exact, exact.read(self.received)

    def measured_directly(self, link: Link) -> Measurement:
        """These frames in their own atoms, each of which is sent through the waveform."""
        return Measurement.of(*self._atoms_and_values(link), self.noise)

    def measured(self, link: Link, lattice: Lattice | None = None) -> Measurement:
        """These frames in their own atoms, which are interpolated where the link allows.

        With a `lattice`, only the atoms of its points will be asked for.
        """
        if is_trainable(link):
            return self.measured_directly(link)
        return Measurement.of(*compressed(link, *self._atoms_and_values(link), lattice), self.noise)


def measure_with_data(
    link: Link,
    seen: Observation,
    data: Tensor,
    errors: SymbolErrors | None = None,
    lattice: Lattice | None = None,
) -> Measurement:
    """The measurement of `KnownFrames.of` these frames and symbols."""
    return KnownFrames.of(link, seen, data, errors).measured(link, lattice)
