"""What radio software saves with a header: GNU Radio's File Meta Sink, and stereo WAV."""

import io
import struct
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io.wavfile

from otfs_torch.files.contents import Array, Contents
from otfs_torch.files.raw import Datatype, Segment, samples_of

# GNU Radio's serialised values (PMTs), by their first byte.
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _PAIR, _DICT, _TUPLE = 0x02, 0x07, 0x09, 0x0C
_PARTS = {0: "i1", 1: "<i2", 2: "<i4", 4: "<i8", 5: "<f4", 6: "<f8"}  # by the header's `type`
_HEADER_BYTES = 149  # before any extras


def _value(stream: BinaryIO) -> Any:
    def number(form: str) -> Any:
        return struct.unpack(form, stream.read(struct.calcsize(form)))[0]

    kind = number("B")
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if kind in _NUMBERS:
        return number(_NUMBERS[kind])
    if kind == _SYMBOL:
        return stream.read(number(">H")).decode()
    if kind in (_PAIR, _DICT, _TUPLE):
        return [_value(stream) for _ in range(number(">I") if kind == _TUPLE else 2)]
    raise ValueError(f"its header holds a value of the unknown type {kind}")


def _header(stream: BinaryIO) -> dict[str, Any]:
    """A dictionary is a linked list of pairs."""
    found, rest = {}, _value(io.BytesIO(stream.read(_HEADER_BYTES)))
    while rest:
        (name, value), rest = rest
        found[name] = value
    return found


def _headers_file(file: Path) -> Path:
    detached = file.with_name(f"{file.name}.hdr")
    return detached if detached.is_file() else file


def is_meta_sink(file: Path) -> bool:
    with _headers_file(file).open("rb") as stream:
        start = stream.read(_HEADER_BYTES)
    return start[1:4] == bytes([_PAIR, _SYMBOL, 0]) and b"rx_rate" in start


def read_meta_sink(file: Path, stack: ExitStack) -> Contents:
    """With headers among the samples or in a `.hdr` file. Samples that were lost are zeros."""
    file = file.with_suffix("") if file.suffix == ".hdr" else file
    source, size = _headers_file(file), file.stat().st_size
    stream, end = stack.enter_context(source.open("rb")), source.stat().st_size
    first = _header(stream)
    datatype, rate = Datatype(np.dtype(_PARTS[first["type"]]), first["cplx"]), first["rx_rate"]
    segments: list[Segment] = []
    place, offset, time = 0, 0, 0
    while place + _HEADER_BYTES <= end:
        stream.seek(place)
        header = _header(stream)
        if header["rx_rate"] != rate and header["bytes"]:
            raise ValueError(f"{file} changes its sample rate. Record at one rate.")
        place += max(header["strt"], _HEADER_BYTES)
        offset = place if source == file else offset
        # A flowgraph that was killed never wrote its last segment's size.
        is_open = not header["bytes"] and (
            place >= end if source != file else not _goes_on(stream, place)
        )
        count = size - offset if is_open else min(header["bytes"], size - offset)
        if count > 0:
            first = first if segments else header
            seconds = sum(x - y for x, y in zip(header["rx_time"], first["rx_time"], strict=True))
            time = max(time, round(seconds * rate))
            segments.append(Segment(time, count // datatype.size, offset))
            time += count // datatype.size
        offset += count
        place += count * (source == file)
    samples = samples_of(file, datatype, 1, segments)
    return Contents({"received": lambda: samples}, {"sample_rate": rate}, is_time=True)


def _goes_on(stream: BinaryIO, place: int) -> bool:
    stream.seek(place)
    return b"rx_rate" in stream.read(_HEADER_BYTES)


def read_wav(file: Path, stack: ExitStack) -> Contents:
    """I on the left and Q on the right, for each antenna."""
    with warnings.catch_warnings(action="ignore", category=scipy.io.wavfile.WavFileWarning):
        try:
            rate, values = scipy.io.wavfile.read(file, mmap=True)
        except ValueError:  # 24 bits cannot be mapped, nor can a file that was cut short
            rate, values = scipy.io.wavfile.read(file)
    if values.ndim < 2 or values.shape[1] % 2:
        raise ValueError(f"{file} is not stereo. I and Q were expected, as left and right.")
    datatype, antennas = Datatype(values.dtype, True), values.shape[1] // 2

    def read(index: tuple[slice, ...]) -> np.ndarray:
        samples = datatype.decoded(np.ascontiguousarray(values[index[0]]))
        return samples[:, index[1]] if antennas > 1 else samples[:, 0]

    samples = Array((len(values), *[antennas] * (antennas > 1)), True, read)
    notes = {"sample_rate": rate} | ({"axes": "time,antenna"} if antennas > 1 else {})
    return Contents({"received": lambda: samples}, notes, is_time=True)
