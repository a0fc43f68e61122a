"""Named arrays in MATLAB, NumPy, HDF5 and SigMF files. Nothing is unpickled."""

import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from otfs_torch.core.records import atomic, write_text
from otfs_torch.core.text import decode_text

_LARGEST_WHOLE = 2**31  # bytes of an array that its format cannot read in pieces
_SIGMF = (".sigmf-meta", ".sigmf-data", ".sigmf")
_NAMESPACE = "otfs:"


@dataclass(frozen=True)
class Array:
    """A numeric array that is read only where it is indexed, by a tuple of slices."""

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[tuple[slice, ...]], np.ndarray]

    @classmethod
    def of(cls, values: np.ndarray) -> "Array":
        return cls(values.shape, np.iscomplexobj(values), lambda index: np.asarray(values[index]))

    def whole(self) -> np.ndarray:
        return self.read((slice(None),) * len(self.shape))


@dataclass
class Contents:
    """A file's arrays by name, each behind a function that opens it, and its plain notes."""

    arrays: dict[str, Callable[[], Array | None]] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    is_time: bool = False


def _numeric(values: np.ndarray) -> Array | None:
    return Array.of(values) if values.dtype.kind in "iufc" else None


def _refuse_large(file: Path, name: str, size: int, instead: str) -> None:
    if size > _LARGEST_WHOLE:
        raise ValueError(
            f"{file}: {name} takes {size / 2**30:.1f} GB, and this format must be read whole. "
            f"Save it as {instead}."
        )


def _npy(file: Path, stack: ExitStack) -> Contents:
    values = np.load(file, mmap_mode="r", allow_pickle=False)
    return Contents({file.stem: lambda: _numeric(values)})


def _npz(file: Path, stack: ExitStack) -> Contents:
    archive = stack.enter_context(np.load(file, allow_pickle=False))

    def opener(name: str) -> Callable[[], Array | None]:
        def load() -> Array | None:
            _refuse_large(file, name, archive.zip.getinfo(f"{name}.npy").file_size, ".npy")
            try:
                return _numeric(archive[name])
            except ValueError as error:
                if "pickle" in str(error):
                    return None
                raise

        return load

    notes = {"axes": str(archive["axes"])} if "axes" in archive else {}
    return Contents({name: opener(name) for name in archive.files}, notes)


def _mat(file: Path, stack: ExitStack) -> Contents:
    def opener(name: str, shape: tuple[int, ...]) -> Callable[[], Array | None]:
        def load() -> Array | None:
            _refuse_large(file, name, 16 * math.prod(shape), "-v7.3")
            values = scipy.io.loadmat(file, variable_names=[name])[name]
            return _numeric(values) if isinstance(values, np.ndarray) else None

        return load

    variables = scipy.io.whosmat(file)
    contents = Contents({name: opener(name, shape) for name, shape, _ in variables})
    if ("axes", "char") in {(name, kind) for name, _, kind in variables}:
        contents.notes["axes"] = scipy.io.loadmat(file, variable_names=["axes"])["axes"].item()
    return contents


def _hdf5(file: Path, stack: ExitStack) -> Contents:
    store = stack.enter_context(h5py.File(file))
    is_matlab = file.suffix.lower() == ".mat" or store.userblock_size == 512

    def lazy(dataset: h5py.Dataset) -> Array | None:
        is_compound = set(dataset.dtype.names or ()) == {"real", "imag"}
        is_text = dataset.attrs.get("MATLAB_class") in (b"char", "char")
        if is_text or not (is_compound or dataset.dtype.kind in "iufc"):
            return None
        if dataset.attrs.get("MATLAB_empty"):
            return Array.of(np.empty((0, 0)))

        def read(index: tuple[slice, ...]) -> np.ndarray:
            values = np.asarray(dataset[index[::-1] if is_matlab else index])
            values = values["real"] + 1j * values["imag"] if is_compound else values
            return values.T if is_matlab else values  # MATLAB stores its axes in reverse

        shape = dataset.shape[::-1] if is_matlab else dataset.shape
        return Array(shape, is_compound or dataset.dtype.kind == "c", read)

    contents = Contents(notes=dict(store.attrs))
    for name in store:
        is_inside = isinstance(store.get(name, getlink=True), h5py.HardLink)
        if is_inside and isinstance(store[name], h5py.Dataset):
            contents.arrays[name] = lambda dataset=store[name]: lazy(dataset)  # type: ignore[misc]
    if is_matlab and "axes" in contents.arrays and store["axes"].dtype == np.uint16:
        contents.notes["axes"] = store["axes"][()].tobytes().decode("utf-16-le")
    return contents


def _sigmf(file: Path, stack: ExitStack) -> Contents:
    from sigmf import sigmffile  # slow to import

    if file.suffix == ".sigmf":
        recording = sigmffile.fromfile(str(file))
    else:
        for part in _SIGMF[:2]:
            if not file.with_suffix(part).is_file():
                raise ValueError(f"its other half, {file.with_suffix(part).name}, is missing")
        # The library's own reader refuses a byte-order mark, which Windows editors add.
        meta_file = file.with_suffix(_SIGMF[0])
        meta = json.loads(decode_text(meta_file.read_bytes()))
        data_file = sigmffile.get_dataset_filename_from_metadata(meta_file, meta)
        recording = sigmffile.SigMFFile(metadata=meta, data_file=data_file)
    about = recording.get_global_info()
    channels = about.get("core:num_channels", 1)

    def read(index: tuple[slice, ...]) -> np.ndarray:
        start, stop, _ = index[0].indices(recording.sample_count)
        samples = recording.read_samples(start, stop - start)
        return samples.reshape(stop - start, *shape[1:])[(slice(None), *index[1:])]

    shape = (recording.sample_count, *[channels] * (channels > 1))
    samples = Array(shape, about["core:datatype"].startswith("c"), read)
    notes = {re.sub(".*:", "", name): value for name, value in about.items()}
    if channels > 1:
        notes.setdefault("axes", "time,antenna")
    return Contents({"received": lambda: samples}, notes, is_time=True)


def _reader(file: Path) -> Callable[[Path, ExitStack], Contents]:
    """By the file's contents where they tell, since a suffix is easily wrong."""
    if file.suffix.lower() in _SIGMF:
        return _sigmf
    with file.open("rb") as stream:
        start = stream.read(16)
    if start.startswith(b"\x93NUMPY"):
        return _npy
    if start.startswith(b"PK"):
        return _npz
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")) or h5py.is_hdf5(file):
        return _hdf5
    if start.startswith(b"MATLAB") or file.suffix.lower() == ".mat":
        return _mat
    raise ValueError("it is not a .mat, .npy, .npz, HDF5 or SigMF file")


@contextmanager
def damage_named(file: Path) -> Iterator[None]:
    """Turn whatever a format's library raises for a bad file into one message."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith(str(file)):
            raise
        reason = " ".join(str(error).split())[:160] or type(error).__name__
        if "Python objects" in reason or "pickle" in reason:
            raise ValueError(
                f"{file} holds Python objects, which are never loaded. Save numbers."
            ) from None
        raise ValueError(
            f"{file} is cut off or cannot be read ({reason}). Save it again."
        ) from None


@contextmanager
def open_arrays(file: Path) -> Iterator[Contents]:
    """The contents of `file`, readable until the block ends."""
    if not file.is_file() and file.with_name(file.name + _SIGMF[0]).is_file():
        file = file.with_name(file.name + _SIGMF[0])
    if not file.is_file():
        raise FileNotFoundError(f"recording={file} does not exist. Name a file of received frames.")
    if not file.stat().st_size:
        raise ValueError(f"{file} is empty. Received frames were expected.")
    with ExitStack() as stack:
        with damage_named(file):
            contents = _reader(file)(file, stack)
        yield contents


def write_arrays(file: Path, values: Mapping[str, Any]) -> None:
    """Write named `values` as `.npz` or `.mat`. `.npy` and SigMF take the first as their array."""
    suffix, first = file.suffix.lower(), next(iter(values.values()))
    if suffix in _SIGMF[:2]:
        _write_sigmf(file, first, values)
        return
    if suffix not in (".npy", ".npz", ".mat"):
        raise ValueError(f"{file} must end in .npy, .npz, .mat or .sigmf-meta.")
    with atomic(file) as partial, partial.open("wb") as stream:
        if suffix == ".npy":
            np.save(stream, first)
        elif suffix == ".npz":
            np.savez(stream, **values)
        else:
            scipy.io.savemat(stream, values)


def _write_sigmf(file: Path, samples: np.ndarray, values: Mapping[str, Any]) -> None:
    """`samples` is [time] or [time, antennas]."""
    notes = {name: value for name, value in values.items() if not isinstance(value, np.ndarray)}
    about = {
        "core:datatype": "cf32_le",
        "core:version": "1.2.0",
        "core:num_channels": math.prod(samples.shape[1:]),
        "core:sample_rate": notes.pop("sample_rate"),
        "core:extensions": [{"name": _NAMESPACE[:-1], "version": "1.0.0", "optional": True}],
        **{_NAMESPACE + name: value for name, value in notes.items()},
    }
    with atomic(file.with_suffix(_SIGMF[1])) as partial:
        samples.astype("<c8").tofile(partial)
    meta = {"global": about, "captures": [{"core:sample_start": 0}], "annotations": []}
    write_text(file.with_suffix(_SIGMF[0]), json.dumps(meta, indent=1))
