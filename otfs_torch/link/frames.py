"""Frames with their truth, from which the observation at any SNR follows."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from otfs_torch.core.channel import Channel, respond
from otfs_torch.core.paths import Paths
from otfs_torch.linalg.tensors import energy
from otfs_torch.link.link import Link, as_public
from otfs_torch.link.observation import Observation


@dataclass(frozen=True, eq=False)
class Frames:
    """B frames with their truth. Only scoring, losses and oracles may read them.

    Attributes:
        gain: [B, rx, tx, P]. A frame with fewer paths is padded with zero gain and power.
        delay, doppler, power: [B, P], in seconds, hertz and mean power.
        bits: [B, tx, bits].
        pilot_noise, data_noise: [B, rx, M, columns] in delay-Doppler, for a `noise_var` of one.
        probe: [B, tx, M, N] of unit modulus, on which the NMSE is measured.
        level: [B, 2], uniform in [0, 1): where a frame lies in a range of pilot and data SNRs.
        identity: [B], equal for frames that repeat one channel.
        message: [B, message bits], of which `bits` is the coded form, if the link has a code.
    """

    link: Link
    gain: Tensor
    delay: Tensor
    doppler: Tensor
    power: Tensor
    bits: Tensor
    pilot_noise: Tensor
    data_noise: Tensor
    probe: Tensor
    level: Tensor
    identity: Tensor
    message: Tensor | None = None

    def __len__(self) -> int:
        return len(self.gain)

    def __getitem__(self, part: slice) -> "Frames":
        return Frames(self.link, **{name: value[part] for name, value in self.tensors().items()})

    def tensors(self) -> dict[str, Tensor]:
        """Every attribute but the link, by name."""
        named = {entry.name: getattr(self, entry.name) for entry in fields(self)[1:]}
        return {name: value for name, value in named.items() if value is not None}

    def to(self, device: torch.device | str) -> "Frames":
        """The same frames on `device`."""
        moved: dict[str, Any] = {name: value.to(device) for name, value in self.tensors().items()}
        return replace(self, **moved)

    @cached_property
    def paths(self) -> Paths:
        """The true paths."""
        if self.link.has_antennas:
            return Paths.mimo(self.gain, self.delay, self.doppler)
        return Paths(self.gain[:, 0, 0], self.delay, self.doppler)

    @property
    def bins(self) -> tuple[Tensor, Tensor]:
        """The delays and Dopplers in bins."""
        link = self.link
        return (
            self.delay / link.grid.delay_resolution,
            self.doppler / link.waveform.doppler_resolution,
        )

    @property
    def outside(self) -> Tensor:
        """Whether each frame [B] has a path outside the spread that the link assumes."""
        return ((self.power > 0) & ~self.link.spread.holds(*self.bins)).any(-1)

    @cached_property
    def channel(self) -> Channel:
        """The true channel."""
        return self.link.waveform.channel(self.paths)

    @cached_property
    def symbols(self) -> Tensor:
        """The sent data [B, tx, M, N], zero off the data mask."""
        return self.link.map(self.bits, self.gain.dtype)

    @cached_property
    def _pilot_response(self) -> Tensor:
        layout = self.link.layout
        channel = (
            self.channel
            if layout.waveform is self.link.waveform
            else layout.waveform.channel(self.paths)
        )
        return respond(channel, layout.pilot.to(self.gain))

    @cached_property
    def _data_response(self) -> Tensor:
        return respond(self.channel, self.symbols)

    @cached_property
    def _probe_response(self) -> Tensor:
        return respond(self.channel, self.probe)

    def levels(
        self, pilot_snr_db: float | Tensor, data_snr_db: float | Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each frame's `noise_var` and `pilot_energy`, both [B]."""
        ones = self.level.new_ones(len(self), dtype=torch.float64)
        noise_var = 10 ** (-data_snr_db * ones / 10)
        samples = self.link.layout.waveform.grid.size
        pilot_energy = samples * noise_var * 10 ** (pilot_snr_db * ones / 10)
        return noise_var.to(self.gain.real), pilot_energy.to(self.gain.real)

    def observe(
        self, pilot_snr_db: float | Tensor, data_snr_db: float | Tensor, with_data: bool = True
    ) -> Observation:
        """What the receiver sees at these SNRs: numbers, or one value a frame.

        Without `with_data`, a data frame apart from the pilot's is left out.
        """
        link = self.link
        noise_var, pilot_energy = self.levels(pilot_snr_db, data_snr_db)
        noise, amplitude = (x.sqrt()[:, None, None, None] for x in (noise_var, pilot_energy))
        pilot = amplitude * self._pilot_response + noise * self.pilot_noise
        data = None
        if link.layout.shares_frame:
            pilot = data = as_public(link, pilot + self._data_response)
        else:
            pilot = as_public(link, link.layout.as_seen(pilot))
            if with_data:
                data = as_public(link, self._data_response + noise * self.data_noise)
        return Observation(pilot, data, noise_var=noise_var, pilot_energy=pilot_energy)

    def nmse(self, estimate: Channel) -> Tensor:
        """Each frame's ‖H − Ĥ‖² / ‖H‖² [B], from both channels' responses to the probe."""
        error = respond(estimate, self.probe) - self._probe_response
        return energy(error, 3) / energy(self._probe_response, 3)


class FrameSource(Protocol):
    """Anything that gives a link's frames by number: a `Simulator`, or a file of saved frames."""

    link: Link
    name: str

    def draw(self, count: int, start: int = 0, split: str = "test") -> Frames:
        """Frames `start` … `start` + `count` − 1 of `split`."""
