"""What must be the same for a folder's scores to count as a method's, or as a source's."""

import hashlib
import inspect
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from types import CodeType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch.arguments.options import RemembersOptions, is_built_in, options_of
from otfs_torch.fading import Measured, PathList
from otfs_torch.files.records import file_digest
from otfs_torch.impairments.base import Impairment
from otfs_torch.link.link import Link
from otfs_torch.receivers.simulated import learned_pilot
from otfs_torch.results.training_record import training_record
from otfs_torch.results.upgrade import upgraded_frames
from otfs_torch.simulation.frames import FrameSource
from otfs_torch.simulation.simulator import Simulator
from otfs_torch.simulation.timeline import timeline_of


def _hashed(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _instructions(code: CodeType) -> Iterator[bytes]:
    yield code.co_code + repr(code.co_names).encode()
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
        else:  # a set's order changes from one process to the next
            parts = sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
            yield repr(parts).encode()


def source_digest(kind: type) -> str:
    """A hash of the file that defines `kind`.

    The running script or notebook changes around its classes, so there it is of their methods.
    """
    home = inspect.getmodule(kind)
    with suppress(TypeError, OSError):
        if home is not sys.modules["__main__"]:
            return file_digest(inspect.getfile(kind))
    beside = (base for base in kind.__mro__ if inspect.getmodule(base) is home)
    functions = (x for base in beside for x in vars(base).values() if inspect.isfunction(x))
    return _hashed(part for x in functions for part in _instructions(inspect.unwrap(x).__code__))


def _tensors_digest(tensors: Iterable[Tensor]) -> str:
    flat = (value.detach().cpu().resolve_conj().contiguous().flatten() for value in tensors)
    return _hashed(value.view(torch.uint8).numpy().tobytes() for value in flat)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Tensor):
        return _tensors_digest([value])
    if isinstance(value, Mapping):
        return {str(name): _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple | range):
        parts = [_plain(part) for part in value]
        has_objects = any(isinstance(part, RemembersOptions) for part in value)
        return _plain(dict(enumerate(parts))) if has_objects else parts
    if isinstance(value, RemembersOptions | nn.Module):
        return identity(value)
    if isinstance(value, bool | int | float | str | None):
        return value
    return getattr(value, "__qualname__", None) or re.sub(" at 0x[0-9a-f]+", "", str(value))


def identity(method: object, with_weights: bool = True) -> dict[str, Any]:
    """The class and options of `method`, with hashes of any weights, paths and user's code."""
    kind = type(method)
    options = options_of(method)
    found = {"class": kind.__name__, **_plain(options)}
    for name, inner in () if with_weights else options.items():
        if isinstance(inner, nn.Module) and any(x.requires_grad for x in inner.parameters()):
            found[name] = identity(inner, with_weights=False)  # it is trained with the whole
    if not is_built_in(method):
        found["source"] = source_digest(kind)
    # The folders of a subclass of `PathList`, which may read no file, hold its options.
    if kind is PathList or isinstance(method, Measured):
        found["file"] = vars(method)["file_digest"]
    if (pilots := learned_pilot(method)) and pilots is not method:
        found["learned_pilot"] = identity(pilots, with_weights)
    if with_weights and isinstance(method, nn.Module) and list(method.parameters()):
        found["weights"] = _tensors_digest(method.state_dict().values())
    return found


def method_identity(method: object, link: Link, with_weights: bool = True) -> dict[str, Any]:
    """`identity`, with how the link that the method was built for differs from `link`."""
    found, assumed = identity(method, with_weights), getattr(method, "link", link)
    if "assume" in found or training_record(method) or not isinstance(assumed, Link):
        return {"assume": None} | found
    changes = dict(x for x in assumed.describe().items() if x not in link.describe().items())
    return found | {"assume": _plain(changes) or None}


def impairments_identity(impairments: Sequence[Impairment]) -> dict[str, Any]:
    """The classes and options of `impairments`, under one key that a clean link lacks."""
    return {"impairments": _plain(impairments)} if impairments else {}


def frames_identity(source: FrameSource) -> dict[str, Any]:
    """All that decides the frames of `source`."""
    if isinstance(source, Simulator):
        return (
            _plain(source.link.describe())
            | impairments_identity(source.impairments)
            | timeline_of(source).describe()
            | ({"pilots": identity(pilots)} if (pilots := learned_pilot(source)) else {})
            | {
                "channel": identity(source.channel),
                "seed": source.seed,
                "whole_bins": source.whole_bins,
                "antenna_gains": source.antenna_gains,
                "dtype": str(source.dtype).removeprefix("torch."),
            }
        )
    recorded = getattr(source, "identity", None)
    if recorded is None:
        return _plain(source.link.describe()) | {"channel": source.name}
    return upgraded_frames(recorded)
