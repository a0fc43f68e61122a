"""A file of channel responses, read a few snapshots at a time."""

import math
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from otfs_torch.arguments import checks
from otfs_torch.fading.recorded.layouts import Layout, full_name, layout_of, with_axes
from otfs_torch.files.arrays import Array, open_arrays
from otfs_torch.runtime.memo import Memo

_PADDING_FROM = 0.5  # seconds of delay
_LOOKED_AT, _MOST_RECORDS = 16, 256  # snapshots and records, for the subcarriers that are zero
_PHASES = ("phi_hat", "theta_hat")  # with a drift of the delays, and without


class ResponseFile:
    """The snapshots of one or more *records*, each an unbroken stretch of one channel.

    A snapshot's *columns* are its taps, its subcarriers or its paths.

    Attributes:
        layout: where the file holds what.
        shape: that of its array of responses.
        records, snapshots, columns: how many it has, the last two in each record.
        antennas: (rx, tx).
        is_complex: whether the responses are stored with an imaginary part.
        is_measured: [columns], false for subcarriers that are zero in a record, such as guards.
        phase: the name of a phase that was taken out of the responses, if there is one.
        carrier: in hertz, if the file states one.
        stretch: the share by which the signal's time was stretched before the file was made.
    """

    def __init__(self, path: Path, given: Layout) -> None:
        self.path, self._opened = path, Memo()
        if not path.is_file():
            raise FileNotFoundError(f"file={path} does not exist. Name a file of responses.")
        with open_arrays(path) as contents:
            self.layout = layout = layout_of(path, contents, given)
            self.carrier = contents.number("fc")
            self.phase, self.stretch = None, 0.0
            if str(layout.array).lower().endswith("h_hat") and layout.column == "delay":
                self.phase = next(filter(None, (full_name(contents, x) for x in _PHASES)), None)
                self.stretch = 1 / (contents.number("f_resamp") or 1) - 1
        self.axes = axes = list(layout.axes or ())
        self.shape = shape = self._responses.shape
        sizes = dict(zip(axes, shape, strict=True))
        self._record_shape = [n for axis, n in zip(axes, shape, strict=True) if axis == "record"]
        self.records = math.prod(self._record_shape)
        self.snapshots, self.columns = sizes["time"], sizes[layout.column]
        self.antennas = sizes.get("rx", 1), sizes.get("tx", 1)
        self._path_delays = self._read_delays() if layout.delays else None
        self.is_complex = self._responses.is_complex
        self._shift = layout.precursors or 0
        checks.whole("precursors", self._shift, 0, self.columns - 1)
        self.is_measured: Any = np.ones(self.columns, bool)
        if layout.column == "frequency":
            self._shift = self.columns // 2 if layout.fft_order else 0
            self.is_measured = self._measured_subcarriers()
        if self.drifts and not self.carrier:
            raise ValueError(f"{path} has a drift of its delays, but no carrier fc to scale it by.")

    def _measured_subcarriers(self) -> np.ndarray:
        """Which subcarriers [columns] every record has. A silent record tells nothing of that."""
        some = range(0, self.snapshots, max(1, self.snapshots // _LOOKED_AT))
        records = range(0, self.records, max(1, self.records // _MOST_RECORDS))
        is_used = np.array([self.read(record, some).any((0, 1, 2)) for record in records])
        return np.logical_and.reduce(is_used[is_used.any(1)])

    def _array(self, name: str | None) -> Array:
        """An array of the file, which each process keeps open for itself."""

        def opened() -> tuple[ExitStack, Array | None]:
            stack = ExitStack()
            return stack, stack.enter_context(open_arrays(self.path)).arrays[str(name)]()

        if (array := self._opened((os.getpid(), name), opened)[1]) is None:
            raise ValueError(f"{self.path}: {name} must be an array of numbers.")
        return array

    @property
    def _responses(self) -> Array:
        return with_axes(self._array(self.layout.array), len(self.axes))

    def _read_delays(self) -> np.ndarray:
        delays, wanted = (
            self._array(self.layout.delays).whole(),
            (*self._record_shape, self.columns),
        )
        if np.iscomplexobj(delays) or (
            delays.size != self.columns
            and np.squeeze(delays).shape != tuple(n for n in wanted if n > 1)
        ):
            raise ValueError(
                f"{self.path}: {self.layout.delays} {list(delays.shape)} must be the paths' delays "
                f"in seconds, as {list(wanted)} or [{self.columns}]."
            )
        delays = np.broadcast_to(delays.reshape(-1, self.columns), (self.records, self.columns))
        # Sionna pads a record with paths of no gain, at delays near one second or of minus one.
        ends = slice(0, None, max(1, self.snapshots - 1))
        gains = self._responses.read(tuple(ends if x == "time" else slice(None) for x in self.axes))
        gains = np.moveaxis(np.nan_to_num(gains) != 0, self.axes.index("path"), -1)
        others = [x for x in self.axes if x != "path"]
        has_gain = gains.any(tuple(n for n, axis in enumerate(others) if axis != "record"))
        is_real = (delays >= 0) & (has_gain.reshape(delays.shape) | (delays < _PADDING_FROM))
        return np.where(is_real, delays, np.nan)

    def positions(self, record: int) -> np.ndarray:
        """Each column's delay in seconds, or for subcarriers its hertz from the carrier.

        A path that only pads its record has a delay of NaN.
        """
        if self._path_delays is not None:
            return self._path_delays[record].astype(float)
        if self.layout.column == "delay":
            return (np.arange(self.columns) - self._shift) / self.layout.delay_rate
        return (np.arange(self.columns) - self.columns // 2) * self.layout.spacing

    @property
    def bandwidth(self) -> float:
        """The hertz around the carrier over which the responses are known."""
        if self.layout.column == "frequency":
            used = np.flatnonzero(self.is_measured) - self.columns // 2
            return (
                min(1 - 2 * used.min(initial=0), 2 + 2 * used.max(initial=0)) * self.layout.spacing
            )
        return self.layout.delay_rate or math.inf

    def read(self, record: int, snapshots: range, allows_gaps: bool = False) -> np.ndarray:
        """The responses [rx, tx, snapshots, columns] as complex128.

        Snapshots of zeros among others are refused, unless it `allows_gaps`.
        """
        places = iter(np.unravel_index(record, self._record_shape) if self._record_shape else ())
        index = [slice(None)] * len(self.axes)
        for number, axis in enumerate(self.axes):
            if axis == "record":
                index[number] = slice(place := int(next(places)), place + 1)
            elif axis == "time":
                index[number] = slice(snapshots.start, snapshots.stop, snapshots.step)
        values = self._responses.read(tuple(index)).astype(complex)
        kept = [
            self.axes.index(x) for x in ("rx", "tx", "time", self.layout.column) if x in self.axes
        ]
        values = np.moveaxis(values, kept, range(-len(kept), 0))
        values = values.reshape(*self.antennas, len(snapshots), self.columns)
        values = np.roll(values, self._shift, -1)
        if self._path_delays is not None:
            values = np.where(self._path_delays[record] >= 0, values, 0)
        if not allows_gaps:
            self._check_gaps(values, record, snapshots)
        return self._finite(values, self.layout.array, snapshots)

    def _check_gaps(self, values: np.ndarray, record: int, snapshots: range) -> None:
        """Refuse snapshots of zeros among others, which an interpolation would take for fades."""
        is_silent = ~values.any((0, 1, 3))
        if is_silent.any() and not is_silent.all():
            raise ValueError(
                f"{self.path}: {self.layout.array} is zero at index "
                f"{snapshots[int(is_silent.argmax())]} of its time in record {record}, as if that "
                "snapshot was dropped or pads the record. Cut the gap out, or fill it."
            )

    def _finite(self, values: np.ndarray, name: str | None, samples: range) -> np.ndarray:
        if not np.isfinite(values).all():
            raise ValueError(
                f"{self.path}: {name} is not finite somewhere from index {samples[0]} to "
                f"{samples[-1]} of its time. Cut the gap out, or fill it."
            )
        return values

    @property
    def tracks_delay(self) -> bool:
        """Whether the file's `phase` also stands for a drift of the delays."""
        return str(self.phase).lower().endswith(_PHASES[0])

    @property
    def drifts(self) -> bool:
        """Whether a drift was taken out of the delays."""
        return self.tracks_delay or bool(self.stretch)

    @property
    def _phase_axis(self) -> int:
        """The axis of time in the file's phase, which has a sample for each tap's spacing."""
        shape, rx = self._array(self.phase).shape, self.antennas[0]
        axis, needed = int(np.argmax(shape)), (self.snapshots - 1) / self.layout.time_rate
        is_long = shape[axis] + 1 >= needed * self.layout.delay_rate
        if (
            len(shape) > 2
            or math.prod(shape) != rx * shape[axis]
            or not is_long
            or self.records > 1
        ):
            raise ValueError(
                f"{self.path}: {self.phase} {list(shape)} must have a row for each of the {rx} "
                f"receivers, with fs_delay samples a second for all {needed:.4g} s."
            )
        return axis

    @property
    def phase_samples(self) -> int:
        """How many samples the file's `phase` has."""
        return self._array(self.phase).shape[self._phase_axis]

    def read_phase(self, samples: range) -> np.ndarray:
        """The radians [rx, samples] that were taken out."""
        array, axis = self._array(self.phase), self._phase_axis
        index = [slice(None)] * len(array.shape)
        index[axis] = slice(samples.start, samples.stop, samples.step)
        values = np.moveaxis(array.read(tuple(index)).real.astype(float), axis, -1)
        return self._finite(values.reshape(-1, len(samples)), self.phase, samples)
