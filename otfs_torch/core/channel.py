"""The channel as a linear operator on delay-Doppler frames."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from jaxtyping import Complex
from torch import Tensor

from otfs_torch.core.grid import Grid, check_frames
from otfs_torch.core.paths import Paths
from otfs_torch.core.transforms import dzt, idzt
from otfs_torch.linalg.operators import Operator, Sum, adjoint, of_frames
from otfs_torch.linalg.tensors import complex_dtype
from otfs_torch.runtime.legacy import OldHookNames

T = TypeVar("T")
_LARGEST_MATRIX = 2**28


class Channel(OldHookNames):
    """A batch of linear maps H from sent to received frames, held without a matrix.

    Get one from `waveform.channel(paths)`, `waveform.tap_channel(taps)` or an estimator.
    Channels add. Frames are [..., M, N], or [..., antennas, M, N] for a channel with antennas,
    and their leading axes broadcast against the channel's.

    Attributes:
        grid: the frames' grid.
        paths: the `Paths` that it is made of, or None if it is not made of paths alone.
        antennas: (rx, tx), or None for a single antenna.
        batch_shape: its leading axes.
    """

    def __init__(
        self,
        grid: Grid,
        build: Callable[[torch.dtype], Operator],
        like: Tensor,
        antennas: tuple[int, int] | None,
        paths: Paths | None = None,
    ) -> None:
        """`build(dtype)` makes the operator on time samples; `like` has the batch's shape."""
        self.grid, self.antennas, self.paths = grid, antennas, paths
        self.batch_shape, self.dtype, self.device = like.shape, like.dtype, like.device
        self._build = build
        self._kept: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` derives from this channel, made once for each `key`."""
        key = (key, torch.is_grad_enabled())
        if key not in self._kept:
            self._kept[key] = build()
        return self._kept[key]

    def operator(self, dtype: torch.dtype) -> Operator:
        """The map on time samples [..., antennas, Q], built at its first use."""
        return self.kept(dtype, lambda: self._build(dtype))

    def _run(self, frames: Tensor, side: int, step: Callable[[Operator, Tensor], Tensor]) -> Tensor:
        antenna_axis = () if self.antennas is None else (self.antennas[side],)
        check_frames("The frame", frames, (*antenna_axis, *self.grid.shape))
        dtype = complex_dtype(frames.dtype, self.dtype)
        samples = idzt(frames.to(dtype) if antenna_axis else frames.to(dtype)[..., None, :, :])
        result = dzt(step(self.operator(dtype), samples), self.grid.delay_bins)
        return result if antenna_axis else result[..., 0, :, :]

    def __call__(self, frames: Complex[Tensor, "... M N"]) -> Complex[Tensor, "... M N"]:
        """y = H x, without noise."""
        return self._run(frames, 1, lambda operator, samples: operator.apply(samples))

    def adjoint(self, frames: Complex[Tensor, "... M N"]) -> Complex[Tensor, "... M N"]:
        """Hᴴ y."""
        return self._run(frames, 0, adjoint)

    def of_frames(self, frames: Tensor) -> "Channel":
        """The channels at the distinct indices `frames` of a batch with one axis."""
        (count,) = self.batch_shape
        like = torch.empty(len(frames), dtype=self.dtype, device=self.device)
        return Channel(
            self.grid,
            lambda dtype: of_frames(self.operator(dtype), frames, count),
            like,
            self.antennas,
        )

    def __add__(self, other: "Channel") -> "Channel":
        if not isinstance(other, Channel):
            return NotImplemented
        if (self.grid, self.antennas) != (other.grid, other.antennas):
            raise ValueError("Only channels with the same grid and antennas can be added.")
        like = torch.empty(
            torch.broadcast_shapes(self.batch_shape, other.batch_shape),
            dtype=complex_dtype(self.dtype, other.dtype),
            device=self.device,
        )
        return Channel(
            self.grid,
            lambda dtype: Sum([self.operator(dtype), other.operator(dtype)]),
            like,
            self.antennas,
        )

    def matrix(self) -> Complex[Tensor, "... rows columns"]:
        """The dense H, [..., rx · Q, tx · Q], on the index antenna · Q + doppler · M + delay."""
        rx, tx = self.antennas or (1, 1)
        rows, columns = rx * self.grid.size, tx * self.grid.size
        if rows * columns > _LARGEST_MATRIX:
            raise ValueError(
                f"A {rows} × {columns} matrix is too large for memory. Apply the channel instead."
            )
        units = torch.eye(columns, dtype=self.dtype, device=self.device)
        units = units.reshape(columns, *[1] * len(self.batch_shape), tx, -1, self.grid.delay_bins)
        responses = torch.cat([respond(self, part.mT) for part in units.split(128)])
        return responses.mT.flatten(-3).movedim(0, -1)


def respond(channel: Channel, frames: Tensor) -> Tensor:
    """`channel(frames)` with the antenna axis always present: [..., tx, M, N] → [..., rx, M, N]."""
    return channel(frames) if channel.antennas else channel(frames[..., 0, :, :])[..., None, :, :]
