"""Draws frames: their paths, bits and unit noise."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.arguments import checks
from otfs_torch.arguments.options import first_to_define
from otfs_torch.core.constellations import QAM
from otfs_torch.core.transforms import dzt
from otfs_torch.fading.base import ANTENNA_GAINS, ChannelModel, Draw, padded, with_antennas
from otfs_torch.fading.measured import Measured
from otfs_torch.fading.motion import Motion
from otfs_torch.fading.path_list import PathList
from otfs_torch.impairments.base import Impairment, Offset, checked
from otfs_torch.link.link import Link
from otfs_torch.link.samples import sent_samples
from otfs_torch.simulation.frames import Frames, FrameSource
from otfs_torch.simulation.linear_impairments import check_declared_linear
from otfs_torch.simulation.sequences import PILOT_PATHS, TimedFrames
from otfs_torch.simulation.timeline import Timeline, timeline_of
from otfs_torch.waveforms.base import Waveform

SPLITS = ("train", "validation", "test")
WHOLE_BINS = ("none", "delay", "doppler", "both")


class OutsideSpreadWarning(UserWarning):
    """Frames have paths that the receiver does not expect."""


def round_to_bins(delay: Any, doppler: Any, waveform: Waveform, whole_bins: str) -> tuple[Any, Any]:
    """Delays (seconds) and Dopplers (hertz), with the axes that `whole_bins` names rounded."""
    if checks.choice("whole_bins", whole_bins, WHOLE_BINS) in ("delay", "both"):
        delay = np.round(delay / waveform.grid.delay_resolution) * waveform.grid.delay_resolution
    if whole_bins in ("doppler", "both"):
        doppler = np.round(doppler / waveform.doppler_resolution) * waveform.doppler_resolution
    return delay, doppler


def seeds(seed: int, split: str, purpose: int, *index: int) -> np.random.SeedSequence:
    """The seeds for one `purpose`, so that none depends on how much another draws: 0 for the
    channel, 1 for bits and noise, 2 for impairments, 3 for the paths' motion, 4 for screening."""
    return np.random.SeedSequence(seed, spawn_key=(SPLITS.index(split), purpose, *index))


class Simulator:
    """An endless, numbered supply of frames. Frame i of a seed and split is always the same.

    Args:
        link: the link.
        channel: the channel model.
        seed: a whole number from zero. No global random state is read or written.
        whole_bins: "none", "delay", "doppler" or "both": what to round to whole bins. Nothing
            else about the draw changes.
        antenna_gains: "independent", or "array" for uniform linear arrays at random angles. It has
            no effect on a model that gives its antennas' gains itself, such as `CDL`.
        dtype: complex64 or complex128.
        impairments: a radio's faults. Those of each side act in the order given.
        pilot_lead: send a separate pilot this many frames before its data. With 0 they share one
            instant, which no radio can do. At most 10¹⁵.
        sequence: each run of this many frames is one channel that goes on in time. At most 10⁸.
        pilot_every: only every so many frames of a sequence have a pilot. The rest are all data.

    Example:
        >>> import otfs_torch as ot
        >>> simulator = ot.benchmark.Experiment("zak_hybrid").simulator
        >>> torch.equal(simulator.draw(4).gain[3], simulator.draw(1, start=3).gain[0])
        True
    """

    is_stateless = True

    def __init__(
        self,
        link: Link,
        channel: ChannelModel,
        seed: int = 0,
        whole_bins: str = "none",
        antenna_gains: str = "independent",
        dtype: torch.dtype = torch.complex64,
        impairments: Sequence[Impairment] = (),
        pilot_lead: int = 0,
        sequence: int = 1,
        pilot_every: int = 1,
    ) -> None:
        self.link, self.channel, self.name = link, channel, channel.name
        self.seed = checks.whole("seed", seed, 0)
        self.whole_bins = checks.choice("whole_bins", whole_bins, WHOLE_BINS)
        self.antenna_gains = checks.choice("antenna_gains", antenna_gains, ANTENNA_GAINS)
        self.dtype = checks.choice("dtype", dtype, (torch.complex64, torch.complex128))
        self.impairments = checked(impairments, link.waveform)
        self.timeline = Timeline(link, pilot_lead, sequence, pilot_every)
        self._check_impairments()
        if isinstance(channel, PathList):
            channel.check_motion(self.timeline.time_at, sequence, 1 / link.grid.delay_resolution)
        if isinstance(channel, Measured):
            if whole_bins != "none":
                raise ValueError(
                    f"whole_bins={whole_bins} cannot round a measured channel, whose paths make up "
                    "its response only together. Use whole_bins=none."
                )
            channel.check(self.timeline.usage)
        late = sum(x.latest for x in self.impairments if isinstance(x, Offset))
        link.waveform.check_delay(f"{channel.name}'s delay", channel.max_delay + late)
        if channel.min_delay < -link.grid.delay_resolution:
            raise ValueError(
                f"{channel.name} has a delay of {channel.min_delay:g} s, over a bin before zero. "
                "Count delays from the first path."
            )

    def _check_impairments(self) -> None:
        if not self.impairments:
            return
        first, last = self.timeline.span
        in_sequence = round((last - first) / self.link.grid.delay_resolution) + 1
        for impairment in self.impairments:
            impairment.check_lengths(sent_samples(self.link), in_sequence)
        check_declared_linear(self.link, self.impairments)

    def draw(self, count: int, start: int = 0, split: str = "test") -> Frames:
        """Frames `start` … `start` + `count` − 1 of "train", "validation" or "test"."""
        first = checks.whole("start", start, 0)
        return self.draw_at(range(first, first + checks.whole("count", count)), split)

    def draw_at(self, numbers: Sequence[int], split: str = "test") -> Frames:
        """The frames of these `numbers`, in that order."""
        checks.choice("split", split, SPLITS)
        frames = [self._draw_one(split, number) for number in numbers]
        arrays: dict[str, Any] = {
            name: torch.from_numpy(padded([x[name] for x in frames])) for name in frames[0]
        }
        link, timeline = self.link, timeline_of(self)
        arrays |= {name: x.to(self.dtype) for name, x in arrays.items() if name.endswith("gain")}
        arrays["pilot_noise"] = self._colour(arrays["pilot_noise"], link.layout.waveform)
        if link.layout.shares_frame:
            arrays["data_noise"] = arrays["pilot_noise"]
        else:
            arrays["data_noise"] = self._colour(arrays["data_noise"], link.waveform)
        arrays["probe"] = QAM(4).map(arrays["probe"], self.dtype).unflatten(-1, link.grid.shape)
        arrays["identity"] = arrays["identity"][:, 0]
        if link.coder is not None:
            arrays |= self._coded(arrays["bits"], numbers)
        if self.impairments:
            arrays |= {"key": self._keys(split, numbers), "impairments": self.impairments}
        if self.impairments and timeline:
            arrays["sequence_key"] = self._keys(split, [x // timeline.sequence for x in numbers])
        if timeline:
            arrays |= {"timeline": timeline, "place": torch.tensor(numbers) % timeline.sequence}
        drawn = (TimedFrames if timeline else Frames)(link, **arrays)
        if drawn.outside.any():
            warnings.warn(
                f"Paths of {self.name} lie outside the spread that the link assumes, where "
                "estimators do not look. Widen the link's max_delay or max_doppler.",
                OutsideSpreadWarning,
                stacklevel=2,
            )
        return drawn

    def origin(self, number: int, split: str = "test") -> tuple[int, float]:
        """Where frame `number` of a `Measured` channel lies in its file.

        That is the record's number, and the seconds from the record's first snapshot to the time
        zero of the frame's paths.
        """
        if not isinstance(self.channel, Measured):
            raise TypeError(f"{self.name} is no measured channel, so its frames have no origin.")
        index, position = divmod(number, self.timeline.sequence)
        rng = self._rng(checks.choice("split", split, SPLITS), 0, index)
        record, start, _ = self.channel.place(self.timeline.usage, rng, split, index)
        return record, start + self.timeline.time_at(position)

    def _coded(self, bits: Tensor, numbers: Sequence[int]) -> dict[str, Tensor]:
        """The `message` that leads each frame's random `bits`, and its codewords as `bits`."""
        timeline = timeline_of(self)
        links = [timeline.link_at(number % timeline.sequence) for number in numbers]
        coders = {link: link.coder for link in links if link.coder}
        message = bits.new_zeros(len(bits), max(x.message_bits for x in coders.values()))
        for link, coder in coders.items():
            rows = torch.tensor([x is link for x in links])
            width = link.frame_bits // link.tx_antennas
            random = bits[rows, :, :width].flatten(1)
            message[rows, : coder.message_bits] = random[:, : coder.message_bits]
            words = coder.encode(random[:, : coder.message_bits], filler=random)
            bits[rows, :, :width] = words.unflatten(1, (-1, width))
        return {"bits": bits, "message": message}

    def _rng(self, split: str, purpose: int, *index: int) -> np.random.Generator:
        return np.random.default_rng(seeds(self.seed, split, purpose, *index))

    def _keys(self, split: str, indices: Sequence[int]) -> Tensor:
        states = (seeds(self.seed, split, 2, x).generate_state(1, np.uint64) for x in indices)
        return torch.tensor([int(state[0]) // 2 for state in states])

    def _colour(self, parts: Tensor, waveform: Waveform) -> Tensor:
        white = torch.view_as_complex(parts.unflatten(-1, (-1, 2))).to(self.dtype) * 0.5**0.5
        if waveform.noise_model.is_white:  # then every waveform's bins get the same numbers
            return dzt(white, waveform.grid.delay_bins)
        return waveform.demodulate(waveform.noise_model.colour(white))

    def _on_link(self, draw: Draw, rng: np.random.Generator) -> Draw:
        """`draw` with gains [rx, tx, P], and rounded as `whole_bins` says."""
        link = self.link
        gain = with_antennas(rng, draw, self.antenna_gains, link.rx_antennas, link.tx_antennas)
        delay, doppler = round_to_bins(draw.delay, draw.doppler, link.waveform, self.whole_bins)
        delay, doppler = delay.astype(float), doppler.astype(float)
        return replace(draw, gain=gain.astype(complex), delay=delay, doppler=doppler)

    def _generation(self, split: str, index: int, number: int = 0) -> Draw:
        """The first paths of the `index`th channel, or the successors of this `number`."""
        first_rng = self._rng(split, 0, index)
        if not number:
            return self._on_link(self.channel.draw(first_rng, split, index), first_rng)
        rng = self._rng(split, 0, index, number)
        return self._on_link(self.channel.successors(rng, first_rng, split, index), rng)

    def _paths_at(self, split: str, index: int, position: int, earlier: float = 0.0) -> Draw:
        """A sequence's paths at the time of the frame at `position`, or `earlier` by seconds."""
        timeline, channel = timeline_of(self), self.channel
        if isinstance(channel, Measured):
            rng, time = self._rng(split, 0, index), self.timeline.time_at(position) - earlier
            return self._on_link(channel.replay(self.timeline.usage, rng, split, index, time), rng)
        if not timeline:
            return self._generation(split, index)
        drifts = (self.whole_bins not in (axis, "both") for axis in ("delay", "doppler"))
        motion, time = Motion(channel, *drifts), timeline.time_at(position) - earlier
        generation = partial(self._generation, split, index)
        if isinstance(channel, PathList) and channel.is_consecutive and timeline.sequence > 1:
            rng = self._rng(split, 0, index)
            snapshot = channel.snapshot(rng, split, index, position, timeline.sequence)
            return motion.moved(self._on_link(snapshot, rng), np.zeros(1), -earlier)
        return motion.at(time, -timeline.lead, generation, self._rng(split, 3, index))

    def _draw_one(self, split: str, number: int) -> dict[str, np.ndarray]:
        link, timeline, rng = self.link, timeline_of(self), self._rng(split, 1, number)
        index, position = divmod(number, timeline.sequence)
        rx, tx = link.rx_antennas, link.tx_antennas
        draw = self._paths_at(split, index, position)
        bits = timeline.link_at(position).frame_bits // tx

        def white(waveform: Waveform) -> np.ndarray:
            return rng.standard_normal((rx, 2 * waveform.noise_model.draws), np.float32)

        found = {
            "gain": draw.gain,
            "delay": draw.delay,
            "doppler": draw.doppler,
            "power": draw.power.astype(float),
            "identity": np.array([index if draw.identity is None else -1 - draw.identity]),
            "level": rng.uniform(size=2),
            "probe": rng.integers(2, size=(tx, 2 * link.grid.size), dtype=bool).view(np.uint8),
            "pilot_noise": white(link.layout.waveform),
            "data_noise": white(link.waveform),
            "bits": rng.integers(2, size=(tx, bits), dtype=bool).view(np.uint8),
        }
        if position:  # a sequence has the SNRs of its first frame
            found["level"] = self._rng(split, 1, number - position).uniform(size=2)
        if timeline.pilot_lead:
            earlier = self._paths_at(split, index, position, timeline.lead)
            found |= {key: getattr(earlier, name) for key, name in PILOT_PATHS.items()}
        return found


def frames_at(source: FrameSource, numbers: Sequence[int], split: str) -> Frames:
    """The frames of these rising `numbers`, from any source."""
    first, count = int(numbers[0]), int(numbers[-1] - numbers[0]) + 1
    if count == len(numbers):
        return source.draw(count, first, split)
    # A subclass that overrides `draw` alone must not be passed by.
    if "draw_at" in first_to_define(type(source), "draw", "draw_at"):
        return source.draw_at(numbers, split)  # type: ignore[attr-defined]
    return source.draw(count, first, split)[torch.tensor(numbers) - first]
