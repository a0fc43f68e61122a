"""Tells whether objects were changed in place since something was derived from them."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch.runtime.options import option_parameters


@cache
def _names(kind: Any) -> tuple[str, ...]:
    return tuple(parameter.name for parameter in option_parameters(kind, 0))


def option_names(part: Any) -> tuple[str, ...]:
    """The names of its constructor's parameters."""
    return _names(part.__class__)


def _state(*parts: object) -> Iterator[Any]:
    for part in parts:
        yield from (getattr(part, name, None) for name in option_names(part))
        # Walking a module is slow, and most have nothing to walk.
        if isinstance(part, nn.Module) and any(vars(part)[x] for x in ("_parameters", "_modules")):
            yield from part.parameters()


def _copied(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().clone().requires_grad_(value.requires_grad)
    return value.copy() if isinstance(value, np.ndarray) else value


def _is_same(old: Any, new: Any) -> bool:
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        kinds = {(x.dtype, x.device, x.requires_grad) for x in (old, new)}
        return len(kinds) == 1 and torch.equal(old, new)
    if isinstance(old, np.ndarray):
        return np.array_equal(old, new)
    return old is new or (isinstance(old, int | float | str) and old == new)


class Snapshot:
    """The options of `parts`, from the attributes of their names, and their parameters.

    Attributes:
        is_trainable: whether any of them takes a gradient.
    """

    def __init__(self, *parts: object) -> None:
        self._parts, self._values = parts, [_copied(value) for value in _state(*parts)]
        self.is_trainable = any(isinstance(x, Tensor) and x.requires_grad for x in self._values)

    def is_current(self) -> bool:
        """Whether all are still as they were."""
        now = list(_state(*self._parts))
        return len(now) == len(self._values) and all(map(_is_same, self._values, now))
