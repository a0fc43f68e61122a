"""Constants that are built once and shared."""

import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, TypeVar

import torch

T = TypeVar("T")


class Memo:
    """A thread-safe cache, which is empty again after pickling or copying.

    With `most`, the oldest value makes room once there are that many. Values carry no gradient,
    unless it `tracks_gradients`, and then it must not outlive a backward pass.
    """

    def __init__(self, most: int | None = None, tracks_gradients: bool = False) -> None:
        self._most, self.tracks_gradients = most, tracks_gradients
        self._values: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def __call__(self, key: Hashable, build: Callable[[], T]) -> T:
        """The value under `key`, from `build` the first time."""
        with suppress(KeyError):
            return self._values[key]
        # Tensors made in inference mode could not be used in training later.
        with self._lock, torch.inference_mode(False), torch.set_grad_enabled(self.tracks_gradients):
            if key not in self._values:
                if len(self._values) == self._most:
                    self.forget(next(iter(self._values)))
                self._values[key] = build()
            return self._values[key]

    def forget(self, key: Hashable) -> None:
        """Drop the value under `key`, if there is one."""
        with self._lock:
            self._values.pop(key, None)

    def __reduce__(self) -> tuple[type["Memo"], tuple[int | None]]:
        return Memo, (self._most,)
