"""What every receiver takes and gives."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from otfs_torch.core.channel import Channel
from otfs_torch.estimators.base import Method
from otfs_torch.linalg.tensors import any_true
from otfs_torch.link.observation import Observation

Part = Tensor | Callable[[], Tensor | None] | None


class Reception:
    """What a receiver makes of frames. Each part may be None, or a function that makes it if asked.

    Args:
        channel: the estimated channel.
        logits: log P(1)/P(0) of each bit, [..., bits], over all transmit antennas.
        error_var: what the receiver expects of ‖H − Ĥ‖² / (rx · M N), one value a frame.
        bits: its decisions, if they are not the signs of `logits`.

    Example:
        >>> Reception(logits=torch.tensor([2.0, -0.5])).bits
        tensor([1, 0], dtype=torch.uint8)
    """

    def __init__(
        self,
        channel: Channel | None = None,
        logits: Part = None,
        error_var: Part = None,
        bits: Part = None,
    ) -> None:
        if not isinstance(channel, Channel | None):
            raise TypeError(f"it returned a {type(channel).__name__}, not a Channel")
        self._parts = {"channel": channel, "logits": logits, "error_var": error_var, "bits": bits}

    def after(self, seconds: float) -> "Reception":
        """The same with `channel.after(seconds)`, whose error it no longer knows."""
        if self.channel is None or not seconds:
            return self
        return Reception(self.channel.after(seconds), lambda: self.logits, bits=lambda: self.bits)

    def _part(self, name: str) -> Any:
        if callable(part := self._parts[name]) and not isinstance(part, Channel):
            self._parts[name] = part()
        return self._parts[name]

    @property
    def channel(self) -> Channel | None:
        """The estimated channel."""
        return self._part("channel")

    @property
    def logits(self) -> Tensor | None:
        """The bits' log-likelihood ratios, log P(1)/P(0)."""
        return self._part("logits")

    @property
    def error_var(self) -> Tensor | None:
        """The power that the estimate's error adds to a received bin, as the receiver sees it."""
        return self._part("error_var")

    @property
    def bits(self) -> Tensor | None:
        """The decided bits, uint8 [..., bits]."""
        if (decided := self._part("bits")) is not None:
            return decided
        if (logits := self.logits) is None:
            return None
        if any_true(logits.isnan()):
            raise FloatingPointError("the logits are not finite")
        return (logits > 0).to(torch.uint8)


class Receiver(Method):
    """The base of the receivers. A subclass defines `forward(seen) -> Reception`.

    On a board it stands among the estimators, and no detector follows it.

    Attributes:
        link, uses_data, told: as for an `Estimator`.

    Example:
        >>> import otfs_torch as ot
        >>> class Guess(Receiver):
        ...     def forward(self, seen):
        ...         return Reception(logits=torch.zeros(len(seen.pilot), 2 * self.link.grid.size))
        >>> own = ot.benchmark.Experiment("zak_hybrid")
        >>> Guess(own.link)(own.simulator.draw(2).observe(20, 15)).bits.shape
        torch.Size([2, 3072])
    """

    def forward(self, seen: Observation) -> Reception:
        """All that it makes of the frames in `seen`."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(seen).")
