"""What every estimator takes and gives."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otfs_torch.core.channel import Channel
from otfs_torch.core.checks import NotApplicableError
from otfs_torch.core.paths import Paths
from otfs_torch.estimators.dictionary.base import Measurement
from otfs_torch.estimators.dictionary.lattice import Lattice
from otfs_torch.estimators.dictionary.measure import measure
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation

_MOST_POINTS = 12_000


class Estimator(nn.Module):
    """The base of the estimators. A subclass defines `forward(seen) -> Channel`.

    A constructor raises `NotApplicableError` for a link that the method cannot run on.

    Attributes:
        link: what the receiver knows.
        uses_data: whether the estimate may depend on a data frame apart from the pilot's, or on
            the data SNR. If false, a sweep makes it once for each pilot SNR.
    """

    uses_data = True

    def __init__(self, link: Link) -> None:
        super().__init__()
        if not isinstance(link, Link):
            raise TypeError(f"link must be a Link, not {type(link).__name__}.")
        self.link = link

    def forward(self, seen: Observation) -> Channel:
        """The estimated channel of each frame in `seen`."""
        raise NotImplementedError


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

    def paths(self, link: Link, batch_shape: torch.Size) -> Paths:
        """The same paths in seconds and hertz, with the observation's leading axes."""
        count = self.gain.shape[-1]
        gain = self.gain if link.has_antennas else self.gain[:, 0, 0]
        places = (*batch_shape, count) if len(self.delay) > 1 else (count,)
        return Paths(
            gain.reshape(*batch_shape, *gain.shape[1:]),
            (self.delay * link.grid.delay_resolution).reshape(places).to(gain.real.dtype),
            (self.doppler * link.grid.doppler_resolution).reshape(places).to(gain.real.dtype),
            has_antennas=link.has_antennas,
            _run=self.run,
        )


class PathEstimator(Estimator):
    """An estimator that fits paths to a measurement, whatever was sent to make it."""

    uses_data = False
    # Methods that weigh evidence against the noise need an embedded frame's leakage whitened.
    _decorrelates = False

    def forward(self, seen: Observation) -> Channel:
        return self._channel(self._fit(measure(self.link, seen, self._decorrelates)), seen)

    def _fit(self, measurement: Measurement) -> Fit:
        raise NotImplementedError

    def _channel(self, fit: Fit, seen: Observation) -> Channel:
        batch_shape = seen.pilot.shape[: -3 if self.link.has_antennas else -2]
        return self.link.waveform.channel(fit.paths(self.link, batch_shape))

    def _lattice(self, delay_oversampling: int = 1, doppler_oversampling: int = 1) -> Lattice:
        """A lattice over the spread, if its table fits in memory."""
        lattice = Lattice.over(self.link._spread, delay_oversampling, doppler_oversampling)
        if lattice.size * self.link.tx_antennas > _MOST_POINTS:
            raise NotApplicableError(
                f"{type(self).__name__} would need a grid of {lattice.size} paths, too large for "
                "memory. Lower its oversampling, or narrow the spread."
            )
        return lattice

    def _finest_lattice(self, delay: int | None, doppler: int | None, points: int) -> Lattice:
        """The lattice of these oversamplings. None is the finest, up to 4, within `points`."""
        for finest in (4, 3, 2, 1):
            factors = finest if delay is None else delay, finest if doppler is None else doppler
            if Lattice.over(self.link._spread, *factors).size * self.link.tx_antennas <= points:
                break
        return self._lattice(*factors)
