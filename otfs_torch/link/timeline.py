"""When a link's pilots and data frames are sent."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from otfs_torch.link.layout import Layout
from otfs_torch.link.link import Link
from otfs_torch.link.pilots import Pilots
from otfs_torch.link.samples import frame_samples, samples_before_zero, usual_prefix
from otfs_torch.link.spread import Spread
from otfs_torch.runtime import checks
from otfs_torch.waveforms.base import Waveform

OPTIONS = ("pilot_lead", "sequence", "pilot_every")


@dataclass(frozen=True)
class Timing:
    """What a receiver knows of when a data frame was sent.

    Attributes:
        elapsed: seconds since the sequence's previous data frame; zero for its first.
        pilot_age: seconds since the latest pilot.
        has_pilot: whether that pilot came with this frame. If not, `seen.pilot` is zero.

    Example:
        >>> Timing(elapsed=1.6e-3).has_pilot
        True
    """

    elapsed: float = 0.0
    pilot_age: float = 0.0
    has_pilot: bool = True


@dataclass(frozen=True)
class _NoPilot(Pilots):
    """Data on every bin, but for zeros of `usual` that stand in for the next frame's prefix.

    A layout needs a pilot, so it has one apart, which is never sent.
    """

    usual: Pilots

    def lay_out(self, waveform: Waveform, spread: Spread, tx: int) -> Layout:
        usual, ones = self.usual.lay_out(waveform, spread, tx), torch.ones(waveform.grid.shape)
        mask = usual.data_mask if usual.replaces_prefix else ones
        return Layout(
            waveform, ones.expand(tx, -1, -1), mask, False, replaces_prefix=usual.replaces_prefix
        )


def without_pilot(link: Link) -> Link:
    """The link of the frames between those that have a pilot."""
    return replace(link, pilots=_NoPilot(link.pilots)) if link.layout.shares_frame else link


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of a sequence's frames, whose first data frame is at zero.

    The options are `Simulator`'s. A frame's *place* is its number within its sequence.
    """

    link: Link
    pilot_lead: int = 0
    sequence: int = 1
    pilot_every: int = 1

    def __post_init__(self) -> None:
        checks.whole("pilot_lead", self.pilot_lead, 0)
        checks.whole("sequence", self.sequence)
        if checks.whole("pilot_every", self.pilot_every) > self.sequence:
            raise ValueError(
                f"pilot_every={self.pilot_every} needs a channel that lasts as long. Set "
                f"sequence={self.pilot_every} or more."
            )
        if self.pilot_lead and self.link.layout.shares_frame:
            raise ValueError(
                f"pilot_lead={self.pilot_lead} needs a pilot in a frame of its own, but this one "
                "is among the data. Use pilots=exclusive, or sequence with pilot_every."
            )

    def __bool__(self) -> bool:
        """Whether any time passes in it."""
        return self.pilot_lead > 0 or self.sequence > 1

    def describe(self) -> dict[str, Any]:
        """Its options for a run's record, unless all have their defaults."""
        return {name: getattr(self, name) for name in OPTIONS if self}

    def whole(self, frames: int) -> int:
        """`frames`, rounded up to whole sequences."""
        return -(-frames // self.sequence) * self.sequence

    def has_pilot(self, place: int) -> bool:
        return place % self.pilot_every == 0

    @cached_property
    def _data_link(self) -> Link:
        return without_pilot(self.link)

    def link_at(self, place: int) -> Link:
        return self.link if self.has_pilot(place) else self._data_link

    @property
    def links(self) -> list[Link]:
        """That of each place."""
        return list(map(self.link_at, range(self.sequence)))

    def _extent(self, link: Link, waveform: Waveform) -> tuple[int, int]:
        """A burst's samples before its paths' time is zero, and from then on."""
        prefix = usual_prefix(link)
        before = samples_before_zero(waveform, prefix)
        return before, prefix + frame_samples(waveform) - before

    @cached_property
    def lead(self) -> float:
        """The seconds from a pilot's time to its data frame's."""
        link = self.link
        pilot, data = self._extent(link, link.layout.waveform), self._extent(link, link.waveform)
        samples = pilot[1] + (self.pilot_lead - 1) * sum(data) + data[0]
        return samples * link.grid.delay_resolution if self.pilot_lead else 0.0

    @cached_property
    def times(self) -> np.ndarray:
        """Each data frame's in seconds."""
        step, pilot = self.link.grid.delay_resolution, self.link.layout.waveform
        before, after = np.array([self._extent(x, x.waveform) for x in self.links]).T * step
        # A leading pilot's own samples, and the idle frames behind it, lie before its data.
        with_pilot = self._extent(self.link, pilot)[0] * step + self.lead
        before[:: self.pilot_every] = with_pilot if self.pilot_lead else before[0]
        return np.append(0, after[:-1] + before[1:]).cumsum()

    @property
    def span(self) -> tuple[float, float]:
        """The times of the sequence's first and last sample."""
        link, last, step = self.link, self.sequence - 1, self.link.grid.delay_resolution
        pilot, data = self._extent(link, link.layout.waveform), self._extent(link, link.waveform)
        first = min(-self.lead - pilot[0] * step, -data[0] * step)
        latest_pilot = self.times[last - last % self.pilot_every] - self.lead
        ends = self.times[last] + (data[1] - 1) * step, latest_pilot + (pilot[1] - 1) * step
        return first, float(max(ends))

    def timing(self, place: int) -> Timing:
        now, before, pilot = self.times[
            [place, max(place - 1, 0), place - place % self.pilot_every]
        ]
        return Timing(float(now - before), float(now - pilot) + self.lead, self.has_pilot(place))


def timeline_of(source: Any) -> Timeline:
    """That of frames or of their source. Without one, each frame is a channel of its own."""
    return getattr(source, "timeline", None) or Timeline(source.link)
