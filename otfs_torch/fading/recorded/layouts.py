"""Finds the responses in a file, their axes and their rates, by its layout or by given names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from otfs_torch.arguments import checks
from otfs_torch.files.arrays import Array, Contents

COLUMNS = ("delay", "frequency", "path")  # what a snapshot may be a function of
_AXES = ("record", "rx", "tx", "time", *COLUMNS)
_SIONNA = ("record", "record", "rx", "record", "tx", "path", "time")
_OPTIONS_OF_COLUMNS = {
    "delay_rate": "delay",
    "precursors": "delay",
    "spacing": "frequency",
    "fft_order": "frequency",
    "delays": "path",
}
_FREQUENCY_RESPONSES = ("cfr", "csi", "h_freq", "h_f", "frequency_response")
_IMAGINARY = re.compile(r"imag|[._]im$", re.IGNORECASE)
# The usual names of each quantity, and of one over it.
_NAMES = {
    "time_rate": (
        ("fs_t", "fs_time", "time_rate", "snapshot_rate", "sampling_frequency"),
        ("dt", "delta_t", "snapshot_interval", "time_spacing"),
    ),
    "delay_rate": (("fs_tau", "fs_delay", "delay_rate"), ("delay_spacing",)),
    "spacing": (("subcarrier_spacing", "frequency_spacing", "spacing", "df", "delta_f"), ()),
}
_MEANINGS = {
    "time_rate": "the snapshots a second",
    "delay_rate": "the taps a second of delay",
    "spacing": "the hertz between subcarriers",
}


@dataclass(frozen=True)
class Layout:
    """Where a file holds its responses. Before `layout_of`, None means that it is to be found.

    Attributes:
        array, delays: the names of the responses, and of the delays of an axis "path".
        axes: the meaning of each of the responses' axes.
        time_rate, delay_rate, spacing: in hertz. At first, each may be a variable's name.
        precursors: how many of the last taps belong before the first, if the user has said.
        fft_order: whether the subcarriers start with the carrier, if the user has said.
        source: whose layout it is, or nothing if the user has stated the axes.
    """

    array: str | None = None
    axes: Sequence[str] | None = None
    delays: str | None = None
    time_rate: Any = None
    delay_rate: Any = None
    spacing: Any = None
    precursors: int | None = None
    fft_order: bool | None = None
    source: str = ""

    @property
    def column(self) -> str:
        """Which of `COLUMNS` it has."""
        return next(axis for axis in self.axes or () if axis in COLUMNS)


def _dotted(name: str) -> str:
    """A path through HDF5's groups, such as /run/cir, in the form of a struct's field: run.cir."""
    return name.strip("/").replace("/", ".")


def full_name(contents: Contents, name: str) -> str | None:
    """The array called `name`, or else the one whose last part is that in any letter case."""
    name = _dotted(name)
    return name if name in contents.arrays else contents.short_names().get(name.lower())


def _listed(contents: Contents) -> str:
    return ", ".join(list(contents.arrays)[:20]) or "nothing"


def named_array(file: Path, contents: Contents, option: str, name: str) -> tuple[str, Array]:
    """The array that `option` names, behind its full name."""
    found = full_name(contents, str(name))
    if not found or not (array := contents.arrays[found]()):
        raise ValueError(f"{option}={name} is no array of numbers in {file}: {_listed(contents)}.")
    return found, array


def _number(contents: Contents, name: str) -> float | None:
    name = _dotted(name)
    if name in contents.arrays:  # another group may have a variable of the same short name
        contents = replace(contents, arrays={name: contents.arrays[name]})
    value = contents.number(name.rpartition(".")[2].lower())
    return contents.notes.get(name) if value is None else value


def _rate(file: Path, contents: Contents, option: str, given: Any) -> float:
    """The rate that the user gives as a number or as a name, or else that of a usual name."""
    if isinstance(given, str):
        if (value := _number(contents, given)) is None:
            raise ValueError(f"{option}={given} is no number in {file}: {_listed(contents)}.")
        return checks.positive(option, value)
    if given is not None:
        return checks.positive(option, given)
    for names, exponent in zip(_NAMES[option], (1, -1), strict=True):
        for name in names:
            if (value := _number(contents, name)) is not None:
                return checks.positive(f"{file}: {name}", value) ** exponent
    raise ValueError(
        f"{file} does not state {_MEANINGS[option]} as one number. Set channel.{option} to that "
        f"number, or to the name of a variable that holds it. The file has {_listed(contents)}."
    )


def _usual_array(file: Path, contents: Contents) -> str:
    has_sionnas = full_name(contents, "a") and full_name(contents, "tau")
    names = ("h_hat", "h", "H", *_FREQUENCY_RESPONSES, *(["a"] if has_sionnas else []))
    found = list(dict.fromkeys(filter(None, (full_name(contents, name) for name in names))))
    if len(contents.arrays) == 1:
        found = list(contents.arrays)
    if len(found) != 1:
        raise ValueError(
            f"It is in doubt which array of {file} holds the responses: {_listed(contents)}. "
            "Name it with channel.array."
        )
    return found[0]


def _has(contents: Contents, given: Layout, option: str) -> bool:
    names = (name for group in _NAMES[option] for name in group)
    return bool(getattr(given, option)) or any(_number(contents, x) is not None for x in names)


def _usual_axes(contents: Contents, given: Layout, name: str, rank: int) -> tuple[str, Any]:
    """Whose layout the array `name` with `rank` axes has, and its axes if they are beyond doubt."""
    short = name.rpartition(".")[2].lower()
    has_taps, has_subcarriers = (_has(contents, given, x) for x in ("delay_rate", "spacing"))
    if rank in (6, 7) and (given.delays or full_name(contents, "tau")):
        return "Sionna's", _SIONNA[-rank:]
    if short == "h_hat":
        return "uwa-channels'", {2: ("delay", "time"), 3: ("delay", "rx", "time")}.get(rank)
    if rank == 2 and has_subcarriers and (short in _FREQUENCY_RESPONSES or not has_taps):
        return "a sounder's", ("time", "frequency")
    is_watermark = rank == 2 and short == "h" and has_taps and not has_subcarriers
    return "Watermark's", ("time", "delay") if is_watermark else None


def _checked_axes(axes: Sequence[str] | str, name: str, array: Array) -> tuple[str, ...]:
    listed = axes.split(",") if isinstance(axes, str) else axes
    found = tuple(checks.choice("axes", str(axis).strip(), _AXES) for axis in listed)
    single = [axis for axis in found if axis != "record"]
    has_one_column = sum(axis in COLUMNS for axis in found) == 1
    if len(set(single)) < len(single) or "time" not in found or not has_one_column:
        raise ValueError(
            f"axes={list(found)} must have time, and one of delay, frequency and path. Only record "
            "may come twice."
        )
    if len(with_axes(array, len(found)).shape) != len(found):
        raise ValueError(f"axes={list(found)} must name each axis of {name} {list(array.shape)}.")
    return found


def with_axes(array: Array, count: int) -> Array:
    """`array` as complex numbers, if it has a pair of real parts beyond its `count` axes."""
    return array.paired() if len(array.shape) == count + 1 else array


def _check_options(file: Path, layout: Layout) -> None:
    """Refuse an option for a kind of axis that the responses lack, since it would be ignored."""
    for option, column in _OPTIONS_OF_COLUMNS.items():
        if getattr(layout, option) is not None and column != layout.column:
            raise ValueError(
                f"{option}={getattr(layout, option)} is for an axis {column}, but {layout.array} "
                f"in {file} is read as [{','.join(layout.axes or ())}]. Leave it out, or give "
                "channel.axes."
            )


def layout_of(file: Path, contents: Contents, given: Layout) -> Layout:
    """The layout of `file` in full. What the user has `given` is kept."""
    name, array = named_array(file, contents, "array", given.array or _usual_array(file, contents))
    source, axes = "", given.axes
    if axes is None:
        source, axes = _usual_axes(contents, given, name, len(array.shape))
    if axes is None:
        raise ValueError(
            f"The axes of {name} {list(array.shape)} in {file} are in doubt. Name them in order, "
            f"as in channel.axes=[time,delay], from {', '.join(_AXES)}."
        )
    if not np.prod(array.shape):
        raise ValueError(f"{file}: {name} {list(array.shape)} is empty.")
    axes = _checked_axes(axes, name, array)
    other = next((x for x in contents.arrays if x != name and _IMAGINARY.search(x)), None)
    if other and not with_axes(array, len(axes)).is_complex:
        raise ValueError(
            f"{file}: {name} is real, and {other} lies beside it. Save one complex array."
        )
    time_rate = _rate(file, contents, "time_rate", given.time_rate)
    layout = replace(given, array=name, axes=axes, time_rate=time_rate, source=source)
    _check_options(file, layout)
    if layout.column == "path":
        return replace(
            layout, delays=named_array(file, contents, "delays", given.delays or "tau")[0]
        )
    option = "spacing" if layout.column == "frequency" else "delay_rate"
    rate: Any = {option: _rate(file, contents, option, getattr(given, option))}
    return replace(layout, **rate)
