"""Constants that are built once and shared."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch

T = TypeVar("T")


class Memo:
    """A thread-safe cache, which is empty again after pickling or copying."""

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def __call__(self, key: Hashable, build: Callable[[], T]) -> T:
        """The value under `key`, from `build` the first time."""
        if key not in self._values:
            # Tensors made in inference mode could not be used in training later.
            with self._lock, torch.inference_mode(False), torch.no_grad():
                if key not in self._values:
                    self._values[key] = build()
        return self._values[key]

    def __reduce__(self) -> tuple[type["Memo"], tuple[()]]:
        return Memo, ()
