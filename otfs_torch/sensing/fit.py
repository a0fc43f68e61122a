"""Estimated paths in bins."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otfs_torch.core.paths import Paths
from otfs_torch.link.link import Link
from otfs_torch.sensing.lattices import Lattice


@dataclass(frozen=True)
class Fit:
    """Estimated paths: `gain` [B, rx, tx, P], and `delay` and `doppler` [B or 1, P] in bins.

    Runs of `run` paths share a Doppler.
    """

    gain: Tensor
    delay: Tensor
    doppler: Tensor
    run: int = 1

    @classmethod
    def on(cls, lattice: Lattice, gain: Tensor) -> "Fit":
        """A gain for every point of `lattice`."""
        return cls(gain, *lattice.points(gain.device), run=len(lattice.delays))

    @classmethod
    def join(cls, parts: list["Fit"]) -> "Fit":
        """The fits of consecutive parts of a batch as one, padded with paths of zero gain."""
        if len(parts) == 1:
            return parts[0]
        most = max(part.gain.shape[-1] for part in parts)

        def padded(name: str, part: Fit) -> Tensor:
            values = getattr(part, name)
            values = values.expand(len(part.gain), *values.shape[1:])
            return nn.functional.pad(values, (0, most - values.shape[-1]))

        gain, delay, doppler = (
            torch.cat([padded(name, part) for part in parts])
            for name in ("gain", "delay", "doppler")
        )
        run = parts[0].run
        return cls(gain, delay[:1], doppler[:1], run) if run > 1 else cls(gain, delay, doppler)

    @classmethod
    def gather(cls, parts: list["Fit"], frames: list[Tensor]) -> "Fit":
        """The fits of scattered `frames` of a batch as one, in the batch's order."""
        return parts[0] if len(parts) == 1 else cls.join(parts)[torch.cat(frames).argsort()]

    def __getitem__(self, frames: Tensor) -> "Fit":
        delay, doppler = (x if len(x) == 1 else x[frames] for x in (self.delay, self.doppler))
        return Fit(self.gain[frames], delay, doppler, self.run)

    def paths(self, link: Link, batch_shape: torch.Size) -> Paths:
        """The same paths in seconds and hertz, with the observation's leading axes."""
        count = self.gain.shape[-1]
        gain = self.gain if link.has_antennas else self.gain[:, 0, 0]
        places = (*batch_shape, count) if len(self.delay) > 1 else (count,)
        return Paths(
            gain.reshape(*batch_shape, *gain.shape[1:]),
            (self.delay * link.grid.delay_resolution).reshape(places).to(gain.real.dtype),
            (self.doppler * link.waveform.doppler_resolution).reshape(places).to(gain.real.dtype),
            has_antennas=link.has_antennas,
            run=self.run,
            is_estimate=True,
        )
