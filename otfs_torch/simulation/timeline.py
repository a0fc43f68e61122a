"""When a link's pilots and data frames are sent."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from otfs_torch.arguments import checks
from otfs_torch.fading.base import Usage
from otfs_torch.link.frame_links import without_pilot
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Timing
from otfs_torch.link.samples import frame_steps

OPTIONS = ("pilot_lead", "sequence", "pilot_every")
_LONGEST_SEQUENCE, _LONGEST_LEAD = 10**8, 10**15  # in frames


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of a sequence's frames, whose first data frame is at zero.

    The options are `Simulator`'s. A frame's *position* is its number within its sequence.
    """

    link: Link
    pilot_lead: int = 0
    sequence: int = 1
    pilot_every: int = 1

    def __post_init__(self) -> None:
        checks.whole("pilot_lead", self.pilot_lead, 0, _LONGEST_LEAD)
        checks.whole("sequence", self.sequence, 1, _LONGEST_SEQUENCE)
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
        """The timeline's options for a run's record, unless all have their defaults."""
        return {name: getattr(self, name) for name in OPTIONS if self}

    def whole(self, frames: int) -> int:
        """`frames`, rounded up to whole sequences."""
        return -(-frames // self.sequence) * self.sequence

    def has_pilot(self, position: int) -> bool:
        return position % self.pilot_every == 0

    @cached_property
    def _data_link(self) -> Link:
        return without_pilot(self.link) if self.pilot_every > 1 else self.link

    def link_at(self, position: int) -> Link:
        return self.link if self.has_pilot(position) else self._data_link

    @property
    def has_older_pilots(self) -> bool:
        """Whether some data frames are sent later than their pilot."""
        return self.pilot_lead > 0 or self.pilot_every > 1

    @property
    def has_two_layouts(self) -> bool:
        """Whether some frames have no pilot, and carry data on the pilot's bins instead."""
        return self._data_link is not self.link

    @property
    def pilot_share(self) -> float:
        """The share of a sequence's frames that come with a pilot."""
        return -(-self.sequence // self.pilot_every) / self.sequence

    def mean(self, of_frame: Callable[[Link, bool], float]) -> float:
        """The mean over a sequence of `of_frame(a frame's link, whether it has a pilot)`."""
        with_pilot, without = of_frame(self.link, True), of_frame(self._data_link, False)
        return with_pilot + (1 - self.pilot_share) * (without - with_pilot)

    @cached_property
    def mean_bits(self) -> tuple[float, float]:
        """The bits of a sequence's mean frame, and its message bits, which need a code."""
        bits = self.mean(lambda link, _: link.frame_bits)
        return bits, self.mean(lambda link, _: link.coder.message_bits if link.coder else 0)

    @cached_property
    def lead(self) -> float:
        """The seconds from a pilot's time to its data frame's."""
        link = self.link
        pilot, data = frame_steps(link, link.layout.waveform), frame_steps(link, link.waveform)
        samples = pilot.stop + (self.pilot_lead - 1) * len(data) - data.start
        return samples * link.grid.delay_resolution if self.pilot_lead else 0.0

    @cached_property
    def _durations(self) -> tuple[np.ndarray, np.ndarray]:
        """The seconds [before, after] its data's time that a frame takes: with a pilot, without."""
        step, link = self.link.grid.delay_resolution, self.link
        frames = (frame_steps(x, x.waveform) for x in (link, self._data_link))
        with_pilot, without = (step * np.array([-x.start, x.stop]) for x in frames)
        if self.pilot_lead:  # the pilot's own samples and the idle frames lie before the data
            with_pilot[0] = self.lead - step * frame_steps(link, link.layout.waveform).start
        return with_pilot, without

    def time_at(self, position: Any) -> Any:
        """The seconds of the data frame at `position`, a number or a NumPy array of them."""
        with_pilot, without = self._durations
        more_before, more_after = (with_pilot - without).tolist()
        # How many frames with a pilot have begun since the first, and how many have ended.
        begun, ended = position // self.pilot_every, -(-position // self.pilot_every)
        return position * float(without.sum()) + begun * more_before + ended * more_after

    @property
    def times(self) -> np.ndarray:
        """The times in seconds of all of a sequence's data frames."""
        return self.time_at(np.arange(self.sequence))

    @property
    def span(self) -> tuple[float, float]:
        """The times of the sequence's first and last sample."""
        link, last, step = self.link, self.sequence - 1, self.link.grid.delay_resolution
        pilot, data = frame_steps(link, link.layout.waveform), frame_steps(link, link.waveform)
        first = min(pilot[0] * step - self.lead, data[0] * step)
        latest_pilot = self.time_at(last - last % self.pilot_every) - self.lead
        return first, max(self.time_at(last) + data[-1] * step, latest_pilot + pilot[-1] * step)

    @cached_property
    def usage(self) -> Usage:
        """What these sequences ask of a channel."""
        link, waveform = self.link, self.link.waveform
        times = torch.cat([waveform.sample_times, link.layout.waveform.sample_times])
        first, last = float(times.min()), float(times.max())
        return Usage(
            (link.rx_antennas, link.tx_antennas),
            1 / link.grid.delay_resolution,
            waveform.band_centre,
            waveform.expansion,
            (first, last),
            (first - self.lead, last + self.time_at(self.sequence - 1)),
        )

    def timing(self, position: int) -> Timing:
        positions = position, max(position - 1, 0), position - position % self.pilot_every
        now, before, pilot = map(self.time_at, positions)
        return Timing(now - before, now - pilot + self.lead, self.has_pilot(position))


def timeline_of(source: Any) -> Timeline:
    """The timeline of frames or of their source. By default each frame is a channel of its own."""
    return getattr(source, "timeline", None) or Timeline(source.link)
