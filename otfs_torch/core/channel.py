"""The channel as a linear operator on frames."""

from collections.abc import Callable, Hashable
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from jaxtyping import Complex
from torch import Tensor

from otfs_torch.core.grid import Grid, check_frames
from otfs_torch.core.paths import Paths
from otfs_torch.core.transforms import ZakModulation
from otfs_torch.legacy import OldHookNames
from otfs_torch.linalg.modulation import Modulation, remodulated
from otfs_torch.linalg.operators import Operator, Sum, adjoint, of_frames
from otfs_torch.linalg.tensors import complex_dtype

T = TypeVar("T")
_LARGEST_MATRIX = 2**28


class Channel(OldHookNames):
    """A batch of linear maps H from sent to received frames, held without a matrix.

    Get one from `waveform.channel(paths)`, `waveform.tap_channel(taps)` or an estimator.
    Channels add, and can be pickled and moved. Frames are [..., M, N], or [..., antennas, M, N]
    for a channel with antennas, and their leading axes broadcast against the channel's.

    Attributes:
        grid: the frames' grid.
        paths: the `Paths` that it is made of, or None if it is not made of paths alone.
        antennas: (rx, tx), or None for a single antenna.
        batch_shape: its leading axes.
        window: the whole bins of its table, if it is one table of taps.

    Example:
        >>> import otfs_torch as ot
        >>> H = ot.waveforms.Zak(ot.Grid(16, 8, 15e3)).channel(ot.Paths([1.0], [2e-6], [300.0]))
        >>> H.adjoint(H(torch.ones(3, 16, 8) + 0j)).shape, H.matrix().shape
        (torch.Size([3, 16, 8]), torch.Size([128, 128]))
    """

    window: Any = None

    def __init__(
        self,
        grid: Grid,
        build: Callable[[torch.dtype], Operator],
        like: Tensor,
        antennas: tuple[int, int] | None,
        paths: Paths | None = None,
        modulation: Modulation | None = None,
    ) -> None:
        """`build(dtype)` makes the operator on time samples; `like` has the batch's shape.

        The samples are those of `modulation`, such as a waveform, or else the Zak transform's.
        """
        self.grid, self.antennas, self.paths = grid, antennas, paths
        self.batch_shape, self.dtype, self.device = like.shape, like.dtype, like.device
        self._build, self._modulation = build, modulation or ZakModulation(grid.delay_bins)
        self._kept: dict[Hashable, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def kept(self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` derives from this channel, made once for each `key`."""
        key = (key, torch.is_grad_enabled())
        if key not in self._kept:
            self._kept[key] = build()
        return self._kept[key]

    def operator(self, dtype: torch.dtype, modulation: Modulation | None = None) -> Operator:
        """The map on the samples [..., antennas, Q] that `modulation` makes, or else `idzt`."""
        own = self.kept(dtype, lambda: self._build(dtype))
        return remodulated(own, self._modulation, modulation or ZakModulation(self.grid.delay_bins))

    def _derived(self, build: Callable[..., Operator], like: Tensor, *parts: Any) -> "Channel":
        """The channel of `build(self, modulation, *parts, dtype)`."""
        made = partial(build, self, self._modulation, *parts)
        return Channel(self.grid, made, like, self.antennas, modulation=self._modulation)

    def to(
        self,
        device: torch.device | str | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
    ) -> "Channel":
        """The same channel on `device`, or with the complex `dtype`, or both."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        dtype = complex_dtype(dtype or self.dtype)
        like = torch.empty(self.batch_shape, dtype=dtype, device=device or self.device)
        build = self._build
        if not isinstance(build, partial):  # its tensors cannot be reached, but its result's can
            build = partial(_moved_result, build, like.new_empty(0))
        build, paths = (_moved(x, like) for x in (build, self.paths))
        return Channel(self.grid, build, like, self.antennas, paths, self._modulation)

    def after(self, seconds: float) -> "Channel":
        """The channel that much later, if it is made of paths. Any other stays as it is."""
        if self.paths is None or not seconds:
            return self
        if not isinstance(old := self._build, partial):
            raise TypeError("Only the paths of waveform.channel(paths) can be carried forward.")
        parts = (x.after(seconds) if isinstance(x, Paths | Channel) else x for x in old.args)
        like = torch.empty(self.batch_shape, dtype=self.dtype, device=self.device)
        build, paths = partial(old.func, *parts), self.paths.after(seconds)
        return Channel(self.grid, build, like, self.antennas, paths, self._modulation)

    def _run(self, frames: Tensor, side: int, step: Callable[[Operator, Tensor], Tensor]) -> Tensor:
        antenna_axis = () if self.antennas is None else (self.antennas[side],)
        check_frames("The frame", frames, (*antenna_axis, *self.grid.shape))
        dtype, modulation = complex_dtype(frames.dtype, self.dtype), self._modulation
        frames = frames.to(dtype) if antenna_axis else frames.to(dtype)[..., None, :, :]
        samples = step(self.operator(dtype, modulation), modulation.modulate(frames))
        result = modulation.demodulate(samples)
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
        return self._derived(_some_frames, like, frames, count)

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
        return self._derived(_total, like, other)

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


def _some_frames(
    channel: Channel, modulation: Modulation, frames: Tensor, count: int, dtype: torch.dtype
) -> Operator:
    return of_frames(channel.operator(dtype, modulation), frames, count)


def _total(one: Channel, modulation: Modulation, other: Channel, dtype: torch.dtype) -> Operator:
    return Sum([one.operator(dtype, modulation), other.operator(dtype, modulation)])


def _moved(value: Any, like: Tensor) -> Any:
    """`value` with its tensors on the device of `like`, and the complex ones in its dtype."""
    if isinstance(value, Channel):
        return value.to(like.device, like.dtype)
    if isinstance(value, Tensor):
        return value.to(like if value.is_complex() else like.device)
    if isinstance(value, partial):
        return partial(value.func, *_moved(value.args, like), **value.keywords)
    if isinstance(value, list | tuple):
        return [_moved(part, like) for part in value]
    if is_dataclass(value) and not isinstance(value, type):
        return replace(
            value, **{x.name: _moved(getattr(value, x.name), like) for x in fields(value)}
        )
    return value


def _moved_result(build: Callable[..., Operator], like: Tensor, dtype: torch.dtype) -> Operator:
    return _moved(build(dtype), like.to(dtype))


def respond(channel: Channel, frames: Tensor) -> Tensor:
    """`channel(frames)` with the antenna axis always present: [..., tx, M, N] → [..., rx, M, N]."""
    return channel(frames) if channel.antennas else channel(frames[..., 0, :, :])[..., None, :, :]
