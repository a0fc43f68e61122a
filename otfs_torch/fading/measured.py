"""Replays a file of impulse or frequency responses."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.random import Generator

from otfs_torch.arguments import checks
from otfs_torch.fading.base import ChannelModel, Draw, Usage, held_out
from otfs_torch.files.records import file_digest
from otfs_torch.linalg.tensors import phasor
from otfs_torch.runtime.memo import Memo

if TYPE_CHECKING:
    from otfs_torch.fading.recorded.replay import Replay

_COHERENCES = 10  # the least length of a stretch that counts as one channel, in coherence times
_MOST_STRETCHES = 64
_COMPARED = 16  # frames on which the paths are compared with the file
_MOST_MISSED = 0.5  # of the file's energy: beyond that, the paths are some other channel
_SLACK = 1e-6


class _Part(NamedTuple):
    """A split's `records`, and the seconds from `start` to `stop` of each."""

    records: range
    start: float
    stop: float


class _Prepared(NamedTuple):
    """A link's `replay`, and the file's mean `power` within that link's band."""

    replay: "Replay"
    power: float


class Measured(ChannelModel):
    """A channel that a file holds as responses over time, such as a sounder's or Sionna's.

    The file is cut into frames and sequences, and each frame gets paths that give the file's
    response over its own time and band. Those paths are no physical ones. What was read is printed
    to the error stream, with the share of the file's energy that the paths hold. The manual's page
    on sampled responses has the layouts that need no options.

    Args:
        file: a `.mat`, `.npz`, `.npy` or HDF5 file.
        array: the name of its responses.
        axes: those of `array` in order: "time", and one of "delay", "frequency" and "path"; also
            "rx" and "tx" for antennas, and "record" for each axis of separate channels.
        delays: the name of the paths' delays in seconds, for an axis "path".
        time_rate, delay_rate, spacing: the snapshots a second, the taps a second of delay, and the
            hertz between subcarriers. Each is a number, or the name of a variable of the file.
        precursors: how many of the last taps belong before the first, as after an inverse DFT.
        fft_order: whether the subcarriers start at the carrier. By default they rise in frequency.
        max_doppler: in hertz, in place of the Dopplers that are found.
        loss_db: the spread may leave out this share of the power, such as −30. By default it is
            −60, or −30 along an axis where −60 would make the spread about twice as wide.
        normalize: "file" gives the whole file unit mean power, which keeps its fades. "sequence"
            gives that to the first frame of each sequence. "none" keeps the file's own scale.
        hold_out: keep the file's last fifth for the test and the tenth before it for validation,
            and train on the rest. Otherwise all of it is for the test, and none may train.

    Attributes:
        first_delay: the file's delay in seconds that is the paths' delay of zero.

    Example:
        >>> import pathlib, tempfile
        >>> turning = np.exp(2j * np.pi * 3.0 * np.arange(400) / 40)  # at 3 Hz
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "sea.npz")
        ...     np.savez(file, h=np.outer(turning, [0, 1, 0.5j, 0]), fs_t=40, fs_tau=1000)
        ...     sea = Measured(file)
        >>> print(sea.first_delay, sea.max_delay, round(sea.max_doppler))
        0.001 0.001 3
    """

    is_stateless = True
    is_recorded = True

    def __init__(
        self,
        file: str | Path,
        array: str | None = None,
        axes: Sequence[str] | str | None = None,
        delays: str | None = None,
        time_rate: float | str | None = None,
        delay_rate: float | str | None = None,
        spacing: float | str | None = None,
        precursors: int | None = None,
        fft_order: bool | None = None,
        max_doppler: float | None = None,
        loss_db: float | None = None,
        normalize: str = "file",
        hold_out: bool = False,
    ) -> None:
        # The readers are slow to import.
        from otfs_torch.fading.recorded.layouts import Layout
        from otfs_torch.fading.recorded.responses import ResponseFile
        from otfs_torch.fading.recorded.survey import survey_of

        self._normalize = checks.choice("normalize", normalize, ("file", "sequence", "none"))
        loss = None if loss_db is None else 10 ** (checks.number("loss_db", loss_db, -80, -10) / 10)
        if max_doppler is not None:
            checks.number("max_doppler", max_doppler, 0)
        if fft_order is not None:
            checks.flag("fft_order", fft_order)
        given = Layout(array, axes, delays, time_rate, delay_rate, spacing, precursors, fft_order)
        self._file = ResponseFile(path := Path(file).expanduser(), given)
        self._survey = survey = survey_of(self._file, loss, max_doppler)
        self._parts = self._split(checks.flag("hold_out", hold_out))
        self.file_digest, self.first_delay = file_digest(path), float(survey.delays.low)
        self.has_arrays, self._prepared = math.prod(self._file.antennas) > 1, Memo()
        longest = float(survey.delays.high - survey.delays.low + survey.drift)
        super().__init__(
            path.stem, longest, float(survey.replayed.high), float(survey.replayed.low)
        )
        print(self._summary(), file=sys.stderr)

    def _summary(self) -> str:
        file, layout = self._file, self._file.layout
        band = "" if file.bandwidth == math.inf else f", over {file.bandwidth:g} Hz"
        whose = f" ({layout.source} layout)" if layout.source else ""
        remarks = [
            f"{name} is put back" for name in (file.phase, file.stretch and "f_resamp") if name
        ]
        if not file.is_complex:
            remarks.append("it is real, so it has no phases")
        if layout.column == "frequency":
            remarks.append(f"its subcarriers {'are in FFT order' if layout.fft_order else 'rise'}")
        if nulls := int((~file.is_measured).sum()):
            remarks.append(f"{nulls} of them are zero, and count as not measured")
        return (
            f"{file.path}: read {layout.array} {list(file.shape)} as [{','.join(file.axes)}]{whose}"
            f"{''.join(f'; {remark}' for remark in remarks)}. It has {file.records} record(s) of "
            f"{file.snapshots / layout.time_rate:.4g} s at {layout.time_rate:g} snapshots a "
            f"second{band}. Its delays span {self.max_delay:.4g} s from {self.first_delay:.4g} s "
            f"on, and its Dopplers are {self.min_doppler:.4g} to {self.max_doppler:.4g} Hz."
        )

    def _split(self, hold_out: bool) -> dict[str, _Part]:
        """Whole records go to one split each. Too few are cut in time, with a gap at each cut."""
        file, rate = self._file, self._file.layout.time_rate
        # A snapshot stands for the time around it.
        whole = _Part(range(file.records), -0.5 / rate, (file.snapshots - 0.5) / rate)
        if not hold_out:
            return {"test": whole}
        if file.records >= 3:  # one for each split
            return {name: whole._replace(records=x) for name, x in held_out(file.records).items()}
        gap = min(_COHERENCES * self._survey.dopplers.coherence, file.snapshots / rate / 20)
        return {
            name: whole._replace(
                start=(x.start - 0.5) / rate, stop=(x.stop - 0.5) / rate - gap * (name != "test")
            )
            for name, x in held_out(file.snapshots).items()
        }

    def check(self, usage: Usage) -> None:
        """Refuse a link that the file cannot serve, and print how well it serves any other."""
        self._for(usage)

    def _for(self, usage: Usage) -> _Prepared:
        return self._prepared(usage, lambda: self._prepare(usage))

    def _prepare(self, usage: Usage) -> _Prepared:
        from otfs_torch.fading.recorded.replay import Replay

        file = self._file
        if usage.antennas[0] > file.antennas[0] or usage.antennas[1] > file.antennas[1]:
            raise ValueError(
                f"{file.path} has {file.antennas[0]} receive and {file.antennas[1]} transmit "
                f"antenna(s), but the link has {usage.antennas[0]} and {usage.antennas[1]}."
            )
        if usage.bandwidth > file.bandwidth * (1 + _SLACK):
            raise ValueError(
                f"{file.path} is too narrow: it covers {file.bandwidth:g} Hz, and the link takes "
                f"{usage.bandwidth:g}. Lower grid.spacing or grid.delay_bins."
            )
        stretches, slots = self._stretches(usage, "test")
        replay, part = Replay(file, self._survey, usage), self._parts["test"]
        rate, half = file.layout.time_rate, (usage.frame[1] - usage.frame[0]) / 2
        records = np.linspace(0, file.records - 1, _COMPARED).round().astype(int).tolist()
        times = np.linspace(half - 0.5 / rate, part.stop - half, _COMPARED)
        places = dict.fromkeys(
            zip(records, (times * rate).round().astype(int).tolist(), strict=True)
        )
        own, error, stored = np.sum([replay.compared(*place) for place in places], 0)
        if not own:
            raise ValueError(f"{file.path} has no power within the link's band.")
        if error > _MOST_MISSED * own:
            raise ValueError(
                f"The paths would miss {min(error / own, 1):.0%} of the energy of {file.path} "
                "within the link's band. Raise max_doppler or leave it out, and check the axes."
            )
        count = len(part.records) * stretches
        print(
            f"{file.path}: the paths hold {1 - error / own:.2%} of its energy within the link's "
            f"band (they miss {10 * math.log10(max(error / own, 1e-15)):.0f} dB). The test has "
            f"{count * slots} different frames or sequences, which count as {count} independent "
            f"channel(s){'' if count > 1 else ', so the results have no confidence intervals'}.",
            file=sys.stderr,
        )
        return _Prepared(replay, self._survey.power * own / stored)

    def _stretches(self, usage: Usage, split: str) -> tuple[int, int]:
        """The stretches into which a record of `split` is cut, and the sequences in each."""
        if split not in self._parts:
            raise ValueError(
                f"{self.name} has no {split} frames. Set hold_out=True to train on it."
            )
        part, duration = self._parts[split], _duration(usage)
        length = part.stop - part.start
        if (fitting := math.floor(length / duration + _SLACK)) < 1:
            raise ValueError(
                f"{self._file.path} is too short: it has {max(length, 0):.4g} s a record for the "
                f"{split} frames, and the link takes {duration:.4g} s. Use a longer file, or a "
                "smaller grid.doppler_bins, sequence or pilot_lead."
            )
        apart = math.floor(length / (_COHERENCES * self._survey.dopplers.coherence))
        count = max(1, min(fitting, apart, _MOST_STRETCHES // len(part.records)))
        return count, fitting // count

    def place(
        self, usage: Usage, rng: Generator, split: str, index: int
    ) -> tuple[int, float, int | None]:
        """The record of sequence `index`, the second of its time zero, and its stretch's number.

        Training draws any place. Otherwise successive sequences take the records and their
        stretches in turn, so that a few frames already sample the whole file.
        """
        stretches, slots = self._stretches(usage, split)
        part, duration = self._parts[split], _duration(usage)
        if split == "train":
            first = rng.uniform(part.start, max(part.start, part.stop - duration))
            return part.records[rng.integers(len(part.records))], first - usage.sequence[0], None
        turn, number = divmod(index, len(part.records))
        slot, stretch = divmod(turn, stretches)
        length = (part.stop - part.start) / stretches
        first = part.start + (stretch + 0.5) * length + (slot % slots - slots / 2) * duration
        record = part.records[number]
        return record, first - usage.sequence[0], record * _MOST_STRETCHES + stretch

    def replay(self, usage: Usage, rng: Generator, split: str, index: int, time: float) -> Draw:
        """The paths of the frame that lies `time` seconds into sequence `index`."""
        replay, power = self._for(usage)
        record, start, stretch = self.place(usage, rng, split, index)
        tones = replay.tones(record, start, time)
        if self._normalize == "sequence":
            power = replay.power(replay.tones(record, start, 0.0) if time else tones)
        # A path turns with t − delay, and the file's band is centred where the link's is.
        rates = tones.doppler + usage.band_centre * usage.bandwidth
        gain = (tones.amplitude * phasor(tones.delay[:, None] * rates)).flatten(-2).numpy()
        if not gain.any():
            raise ValueError(
                f"{self._file.path} is zero around {start + time:.4g} s of record {record}, so no "
                "frame gets through there. Cut that part out."
            )
        gain = gain if self._normalize == "none" else gain / math.sqrt(power)
        delay, doppler = (x.ravel() for x in np.meshgrid(tones.delay, tones.doppler, indexing="ij"))
        strength = (np.abs(gain) ** 2).mean((0, 1))
        return Draw(gain, delay, doppler, strength, np.zeros(len(delay), bool), stretch)

    def draw(self, rng: Generator, split: str, index: int) -> Draw:
        raise TypeError("A measured channel has paths only for a link. Give it to a Simulator.")


def _duration(usage: Usage) -> float:
    """The seconds that a sequence takes of a file: from its first sample to the end of its last."""
    return usage.sequence[1] - usage.sequence[0] + 1 / usage.bandwidth
