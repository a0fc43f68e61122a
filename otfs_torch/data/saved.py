"""Frames on disk, with all the truth that scoring and training need."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from otfs_torch.arguments import checks
from otfs_torch.fading.base import ChannelModel, padded, trait
from otfs_torch.files.arrays import write_arrays
from otfs_torch.files.records import atomic, check_version, differences
from otfs_torch.impairments.base import Impairment
from otfs_torch.link.link import Link
from otfs_torch.radio.recordings.axes import frame_axes
from otfs_torch.simulation.frames import Frames, FrameSource
from otfs_torch.simulation.sequences import PILOT_PATHS, TimedFrames
from otfs_torch.simulation.timeline import OPTIONS, Timeline, timeline_of

FORMAT_VERSION = 2  # only frames with impairments or in time need it, and the others keep version 1
_HDF5_SUFFIXES = (".h5", ".hdf5")
SUFFIXES = (*_HDF5_SUFFIXES, ".npz", ".mat")
_BINS_AT_ONCE = 2**17
_LARGEST_SMALL_SET = 2**30  # bytes, for the formats that are written in one piece
# The attributes of a model that tell how its paths go on in time, and across the antennas.
_TRAITS = (
    *("doppler_rate", "lifetime", "carrier", "is_echo", "is_consecutive", "is_recorded"),
    "has_arrays",
)
_OF_FRAMES = {entry.name for entry in fields(TimedFrames)}
_OF_PATHS = {"gain", "delay", "doppler", "power", *PILOT_PATHS}


def _group(split: str) -> str:
    return "/" if split == "test" else f"/{split}/"


def _batches(
    source: FrameSource, split: str, count: int, snrs: tuple[float, float]
) -> Iterator[dict[str, np.ndarray]]:
    link = source.link
    size = max(1, _BINS_AT_ONCE // (link.grid.size * link.rx_antennas * link.tx_antennas))
    for start in range(0, count, size):
        frames = source.draw(min(size, count - start), start, split)
        seen = frames.observe(*snrs)
        arrays: dict[str, Any] = frames.tensors() | {
            "received": seen.pilot,
            "noise_var": seen.noise_var,
            "pilot_energy": seen.pilot_energy,
        }
        if not link.layout.shares_frame or timeline_of(source).pilot_every > 1:
            arrays["received_data"] = seen.data
        yield {name: np.asarray(value) for name, value in arrays.items()}


def _append(store: h5py.File, name: str, part: np.ndarray) -> None:
    """Add frames. The last axis grows too, for a batch with more paths than any before."""
    if name not in store:
        chunk = (min(len(part), 1 + 2**16 // part[:1].nbytes), *part.shape[1:])
        limits = (None,) * part.ndim
        store.create_dataset(name, (0, *part.shape[1:]), part.dtype, chunks=chunk, maxshape=limits)
    array = store[name]
    start = len(array)
    array.resize((start + len(part), *np.maximum(array.shape[1:], part.shape[1:])))
    array[(slice(start, None), *map(slice, part.shape[1:]))] = part


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    frames = [frame for part in parts for frame in part]
    return padded(frames) if frames[0].ndim else np.array(frames)


def save_frames(
    file: Path,
    source: FrameSource,
    counts: Mapping[str, int],
    snrs: tuple[float, float],
    settings: Mapping[str, Any],
) -> None:
    """Write the first `counts` frames of each split, received at the pilot and data `snrs`.

    A last sequence is written whole. HDF5 is written in constant memory, and `.npz` and `.mat`
    hold small sets of test frames.
    """
    link, whole = source.link, timeline_of(source).whole
    counts = {split: whole(count) for split, count in counts.items()}
    about = {
        "format_version": FORMAT_VERSION if {"impairments", "sequence"} & settings.keys() else 1,
        "channel": source.name,
        "settings": json.dumps(settings),
        "axes": frame_axes(link.has_antennas),
        "pilot_snr_db": snrs[0],
        "data_snr_db": snrs[1],
    }
    if file.suffix.lower() in _HDF5_SUFFIXES:
        with atomic(file) as partial, h5py.File(partial, "w") as store:
            store.attrs.update(about)
            if model := getattr(source, "channel", None):
                store.attrs["motion"] = json.dumps({name: trait(model, name) for name in _TRAITS})
            for split, count in counts.items():
                for batch in _batches(source, split, count, snrs):
                    for name, part in batch.items():
                        _append(store, _group(split) + name, part)
        return
    checks.choice("The file's suffix", file.suffix.lower(), SUFFIXES)
    each = sum(part.nbytes for part in next(_batches(source, "test", 1, snrs)).values())
    if set(counts) != {"test"} or each * counts["test"] > _LARGEST_SMALL_SET:
        raise ValueError(
            f"file={file} can hold up to {_LARGEST_SMALL_SET // each} test frames and no training "
            "frames. Use a name that ends in .h5."
        )
    batches = list(_batches(source, "test", counts["test"], snrs))
    write_arrays(file, {name: _joined([b[name] for b in batches]) for name in batches[0]} | about)


class _SavedModel(ChannelModel):
    """What a file tells of the model that drew its frames: how their paths go on in time."""

    is_stateless = True

    def __init__(self, link: Link, about: Mapping[str, Any]) -> None:
        super().__init__(str(about["channel"]), link.max_delay, link.max_doppler, link.min_doppler)
        if "motion" in about:
            motion = json.loads(about["motion"])
        else:  # a file of release 0.3 or earlier has only the model's class and options
            options = json.loads(about["settings"]).get("channel")
            motion = dict(options) if isinstance(options, dict) else {}
            motion["is_echo"] = motion.get("class") == "Targets"
            motion["is_consecutive"] = motion.get("consecutive", False)
        vars(self).update({name: motion[name] for name in _TRAITS if name in motion})


class SavedFrames:
    """The frames of an HDF5 `file` from `otfs-generate`, as a source for sweeps and training.

    Attributes:
        identity: the settings that the frames were drawn with.
        channel: their model's `doppler_rate`, `lifetime` and `carrier`. It draws nothing.
    """

    is_stateless = True

    def __init__(self, file: Path, link: Link, impairments: Sequence[Impairment] = ()) -> None:
        self._file, self.link, self.impairments = file, link, tuple(impairments)
        if not file.is_file():
            raise FileNotFoundError(f"dataset={file} does not exist. Name a file of otfs-generate.")
        try:
            with h5py.File(file) as store:
                about = dict(store.attrs)
        except OSError:
            raise ValueError(
                f"dataset={file} is cut off or is not HDF5. Write it with otfs-generate file=….h5."
            ) from None
        version = about.get("format_version")
        check_version(file, version and int(version), FORMAT_VERSION, "a file of frames")
        self.name, self.identity = str(about["channel"]), json.loads(about["settings"])
        self.channel: ChannelModel = _SavedModel(link, about)
        self.timeline = Timeline(link, **{k: x for k, x in self.identity.items() if k in OPTIONS})
        wanted = {"code": None} | link.describe()
        if changed := differences({name: self.identity.get(name) for name in wanted}, wanted):
            raise ValueError(
                f"dataset={file} was made for another link: {changed}. Give the settings that it "
                "was generated with."
            )

    def draw(self, count: int, start: int = 0, split: str = "test") -> Frames:
        """Frames `start` … `start` + `count` − 1 of `split`."""
        return self.draw_at(range(start, start + count), split)

    def draw_at(self, numbers: Sequence[int], split: str = "test") -> Frames:
        """The frames of these rising `numbers`."""
        rows: Any = list(numbers)
        if isinstance(numbers, range):  # far faster in HDF5
            rows = slice(numbers.start, numbers.stop, numbers.step)
        with h5py.File(self._file) as store:
            group = store.get(_group(split), {})
            held = len(group.get("gain", ()))
            if numbers[-1] >= held:
                more = "more frames" if split == "test" else "with_training=true"
                raise ValueError(
                    f"dataset={self._file} holds {held} {split} frames, but {numbers[-1] + 1} are "
                    f"needed. Ask for fewer, or generate it with {more}."
                )
            arrays = {name: group[name][rows] for name in group if name in _OF_FRAMES}
        paths = 1 + np.flatnonzero(arrays["power"].any(0)).max(initial=0)
        arrays |= {name: arrays[name][..., :paths].copy() for name in arrays.keys() & _OF_PATHS}
        parts: dict[str, Any] = {name: torch.from_numpy(x) for name, x in arrays.items()}
        if timeline := self.timeline:
            return TimedFrames(self.link, impairments=self.impairments, timeline=timeline, **parts)
        return Frames(self.link, impairments=self.impairments, **parts)
