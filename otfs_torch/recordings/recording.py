"""A user's recording: received frames, and the levels that the file states."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.core import checks
from otfs_torch.core.transforms import isfft
from otfs_torch.link.link import Link
from otfs_torch.link.samples import frame_samples, from_samples, usual_prefix
from otfs_torch.recordings.arrays import Array, Contents, damage_named, open_arrays
from otfs_torch.recordings.axes import NAMES, Arrangement, Expectation
from otfs_torch.waveforms.base import Waveform

_LEVELS = ("noise_var", "pilot_energy")


def checked_level(name: str, value: Any, origin: str = "") -> float:
    """A `noise_var`, which may be zero, or a `pilot_energy`. `origin` leads any error."""
    if name == "noise_var":
        return checks.number(origin + name, value, 0)
    return checks.positive(origin + name, value)


@dataclass(frozen=True)
class _Frames:
    """An array of the file, read a few frames at a time."""

    file: Path
    name: str
    array: Array
    arrangement: Arrangement
    waveform: Waveform
    is_block: bool

    def __len__(self) -> int:
        return self.arrangement.count(self.array.shape)

    def read(self, part: range) -> Tensor:
        """[frames, rx, M, columns], complex128."""
        axes, period = self.arrangement.axes, self.arrangement.period
        cuts = {"frame": slice(part.start, part.stop)}
        if period and self.array.shape[axes.index("time")] > period:
            cuts = {"time": slice(part.start * period, part.stop * period)}
        with damage_named(self.file):
            values = self.array.read(tuple(cuts.get(name, slice(None)) for name in axes))
        order = sorted(range(len(axes)), key=lambda axis: ("", *NAMES).index(axes[axis]))
        ordered = torch.from_numpy(np.array(values.transpose(order), np.complex128, order="C"))
        if "time" in cuts:
            ordered = ordered.reshape(-1, len(part), period).transpose(0, 1)
        frames = ordered.reshape(
            len(part), -1, *((period,) if period else self.waveform.grid.shape)
        )
        is_finite = frames.isfinite().flatten(1).all(1)
        if not is_finite.all():
            frame = part[int(is_finite.byte().argmin())]
            raise ValueError(
                f"{self.file}: {self.name} is not finite in frame {frame}"
                " (counting from 0). Finite samples were expected."
            )
        if not period:
            return frames
        frames = from_samples(self.waveform, frames)
        return isfft(frames) if self.is_block else frames


class Recording:
    """The pilot frames of a file, its data frames if they are apart, and its stated levels."""

    def __init__(
        self,
        file: Path,
        contents: Contents,
        link: Link,
        variable: str | None,
        axes: Sequence[str] | str | None,
        prefix: int | None,
    ) -> None:
        self._file, self._contents, self._link = file, contents, link
        self._names = {name.lower(): name for name in contents.arrays}
        axes = axes or contents.notes.get("axes")
        self._axes = re.findall("[a-z]+", str(axes).lower()) if axes else None
        self._prefix = (
            self._number("prefix") if prefix is None else checks.whole("prefix", prefix, 0)
        )
        self._check_sample_rate()
        layout = link.layout
        self.pilot = self._frames(
            self._main_name(variable), layout.waveform, layout.in_time_frequency
        )
        self.data = None
        if "received_data" in self._names and not layout.shares_frame:
            self.data = self._frames(self._names["received_data"], link.waveform, False)
            if len(self.data) != len(self.pilot):
                raise ValueError(
                    f"{file}: received_data has {len(self.data)} frames, but {self.pilot.name} has "
                    f"{len(self.pilot)}. One data frame for each pilot was expected."
                )

    def __len__(self) -> int:
        return len(self.pilot)

    def _open(self, name: str) -> Array | None:
        with damage_named(self._file):
            return self._contents.arrays[name]()

    def _values(self, name: str) -> np.ndarray | None:
        if name not in self._names:
            note = self._contents.notes.get(name)
            return None if note is None else np.ravel(note)
        array = self._open(self._names[name])
        if array is None:
            raise ValueError(f"{self._file}: {name} is not numeric. A number was expected.")
        with damage_named(self._file):
            return array.whole().ravel()

    def _number(self, name: str) -> int | None:
        values = self._values(name)
        return None if values is None else checks.whole(f"{self._file}: {name}", int(values[0]), 0)

    def level(self, name: str) -> Tensor | None:
        """`noise_var` or `pilot_energy` for each frame, if the file states it."""
        values = self._values(name)
        if values is None:
            return None
        is_real = values.dtype.kind in "iuf" or (values.dtype.kind == "c" and not values.imag.any())
        if not is_real or len(values) not in (1, len(self)):
            raise ValueError(
                f"{self._file}: {name} must be one real number, or one for each frame."
            )
        for extreme in (values.real.min(), values.real.max()):
            checked_level(name, float(extreme), f"{self._file}: ")
        return torch.from_numpy(values.real.astype(float)).expand(len(self))

    def _check_sample_rate(self) -> None:
        stated, expected = self._values("sample_rate"), 1 / self._link.grid.delay_resolution
        if stated is None or not len(stated):
            return
        rate = checks.positive(f"{self._file}: sample_rate", stated[0].item())
        if not math.isclose(rate, expected, rel_tol=1e-4):
            raise ValueError(
                f"{self._file} is sampled at {rate:g} Hz, but delay_bins · spacing = {expected:g} "
                "Hz was expected. Resample it, or set grid.delay_bins and grid.spacing."
            )

    def _main_name(self, variable: str | None) -> str:
        names = list(self._contents.arrays)
        if variable is not None:
            return checks.choice(f"{self._file}: variable", str(variable), names)
        if "received" in self._names:
            return self._names["received"]
        known = (*_LEVELS, "received_data", "transmitted_data", "bits")
        arrays = {name: self._open(name) for name in names if name.lower() not in known}
        large = [name for name, array in arrays.items() if array and math.prod(array.shape) != 1]
        if len(large) != 1:
            raise ValueError(
                f"{self._file} has no array named received, and {len(large)} other numeric arrays"
                f"{': ' * bool(large)}{', '.join(large)}. Name one with variable=NAME."
            )
        return large[0]

    def _periods(self, waveform: Waveform) -> tuple[int, ...]:
        """A frame's samples: with the stated prefix, or else with the usual one or none."""
        size = frame_samples(waveform)
        if self._prefix is None:
            return tuple(dict.fromkeys((size + usual_prefix(self._link), size)))
        if self._prefix and not waveform.air_interface()[1]:
            raise ValueError(f"prefix={self._prefix} is set, but {waveform!r} has no prefix.")
        return (size + self._prefix,)

    def _frames(self, name: str, waveform: Waveform, is_block: bool) -> _Frames:
        what, array = f"{self._file}: {name}", self._open(name)
        if array is None or not math.prod(array.shape):
            problem = (
                "is empty" if array else "is not an array of numbers (objects are never loaded)"
            )
            raise ValueError(f"{what} {problem}. Complex received frames were expected.")
        if not array.is_complex:
            raise ValueError(f"{what} is real, but complex (I + jQ) samples were expected.")
        grid, size = None if self._contents.is_time else waveform.grid.shape, waveform.grid.size
        try:
            waveform.air_interface()
        except ValueError as refusal:
            if self._contents.is_time or max(array.shape) >= size > max(waveform.grid.shape):
                raise ValueError(f"{what} holds time samples, but {refusal}") from None
            periods: tuple[int, ...] = ()
        else:
            periods = self._periods(waveform)
        expectation = Expectation(grid, self._link.rx_antennas, periods)
        arrangement = expectation.arrange(what, array.shape, self._axes)
        return _Frames(self._file, name, array, arrangement, waveform, is_block)


@contextmanager
def open_recording(
    file: Path,
    link: Link,
    variable: str | None = None,
    axes: Sequence[str] | str | None = None,
    prefix: int | None = None,
) -> Iterator[Recording]:
    """The recording in `file`, checked against `link` and readable until the block ends."""
    with open_arrays(file) as contents:
        yield Recording(file, contents, link, variable, axes, prefix)
