"""The channel as a linear operator on frames."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import torch
from jaxtyping import Complex
from torch import Tensor

from otfs_torch.core.grid import Grid, check_frames
from otfs_torch.core.paths import Paths, joined, selected
from otfs_torch.core.transforms import ZakModulation
from otfs_torch.legacy import OldHookNames
from otfs_torch.linalg.operators import Modulation, Operator, Sum, adjoint, of_frames, remodulated
from otfs_torch.linalg.tensors import complex_dtype
from otfs_torch.runtime.memo import Memo

T = TypeVar("T")
_LARGEST_MATRIX = 2**28


@dataclass(frozen=True)
class Recipe:
    """The base of the frozen dataclasses that hold what a `Channel` is made of.

    The recipe of one table of taps has the field `window`, which becomes the channel's.
    """

    def __call__(self, dtype: torch.dtype) -> Operator:
        """The channel's map on time samples of `dtype`."""
        raise NotImplementedError

    def after(self, seconds: float) -> Self:
        """The recipe with the paths and channels among its fields that much later."""
        return replace(self, **{name: _later(x, seconds) for name, x in vars(self).items()})

    def to(self, like: Tensor) -> Self:
        """The recipe with its tensors on the device of `like`, the complex ones in its dtype."""
        return _moved(self, like)


class Channel(OldHookNames):
    """A batch of linear maps H from sent to received frames, held without a matrix.

    Get one from `waveform.channel(paths)`, `waveform.tap_channel(taps)` or an estimator.
    Channels add, and can be pickled and moved. Frames are [..., M, N], or [..., antennas, M, N]
    for a channel with antennas, and their leading axes broadcast against the channel's.

    Attributes:
        grid: the frames' grid.
        paths: the `Paths` that it is made of, or None if it is not made of paths alone. A sum of
            channels of paths has the paths of all its terms.
        antennas: (rx, tx), or None for a single antenna.
        batch_shape: its leading axes.
        window: the whole bins of its table, if it is one table of taps.

    Example:
        >>> import otfs_torch as ot
        >>> H = ot.waveforms.Zak(ot.Grid(16, 8, 15e3)).channel(ot.Paths([1.0], [2e-6], [300.0]))
        >>> frame = torch.ones(16, 8) + 0j
        >>> torch.allclose(H.matrix() @ frame.mT.flatten(), H(frame).mT.flatten(), atol=1e-4)
        True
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
        self._recipe = build if isinstance(build, Recipe) else _Function.of(build)
        if hasattr(self._recipe, "window"):
            self.window = self._recipe.window
        self._modulation = modulation or ZakModulation(grid.delay_bins)
        self._memo = Memo(tracks_gradients=None)

    def kept(
        self, key: Hashable, build: Callable[[], T], is_valid: Callable[[T], bool] | None = None
    ) -> T:
        """What `build` derives from this channel, made once for each `key` and while `is_valid`."""
        return self._memo(key, build, is_valid)

    def operator(self, dtype: torch.dtype, modulation: Modulation | None = None) -> Operator:
        """The map on the samples [..., antennas, Q] that `modulation` makes, or else `idzt`."""
        built = self.kept(dtype, lambda: self._recipe(dtype))
        wanted = modulation or ZakModulation(self.grid.delay_bins)
        return remodulated(built, self._modulation, wanted)

    def _like(self, **changes: Any) -> Tensor:
        """An empty tensor of the batch's size, dtype and device, unless `changes` names others."""
        usual: Any = {"size": self.batch_shape, "dtype": self.dtype, "device": self.device}
        return torch.empty(**usual | changes)

    def _of(self, recipe: Recipe, like: Tensor, paths: Paths | None) -> "Channel":
        return Channel(self.grid, recipe, like, self.antennas, paths, self._modulation)

    def to(
        self,
        device: torch.device | str | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
    ) -> "Channel":
        """This channel on `device`, or with the complex `dtype`, or both."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        like = self._like(dtype=complex_dtype(dtype or self.dtype), device=device or self.device)
        return self._of(self._recipe.to(like), like, _moved(self.paths, like))

    def after(self, seconds: float) -> "Channel":
        """The channel that much later, if it is made of paths. Any other stays as it is."""
        if self.paths is None or not seconds:
            return self
        return self._of(self._recipe.after(seconds), self._like(), self.paths.after(seconds))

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
        paths = self.paths and selected(self.paths, frames, count)
        recipe = _SomeFrames(self, frames, self._modulation, self.window)
        return self._of(recipe, self._like(size=(len(frames),)), paths)

    def __add__(self, other: "Channel") -> "Channel":
        if not isinstance(other, Channel):
            return NotImplemented
        if (self.grid, self.antennas) != (other.grid, other.antennas):
            raise ValueError("Only channels with the same grid and antennas can be added.")
        size = torch.broadcast_shapes(self.batch_shape, other.batch_shape)
        like = self._like(size=size, dtype=complex_dtype(self.dtype, other.dtype))
        paths = self.paths and other.paths and joined(self.paths, other.paths)
        return self._of(_Total(self, other, self._modulation), like, paths)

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


@dataclass(frozen=True)
class _SomeFrames(Recipe):
    channel: Channel
    frames: Tensor
    modulation: Modulation
    window: Any

    def __call__(self, dtype: torch.dtype) -> Operator:
        whole = self.channel.operator(dtype, self.modulation)
        return of_frames(whole, self.frames, self.channel.batch_shape[0])


@dataclass(frozen=True)
class _Total(Recipe):
    one: Channel
    other: Channel
    modulation: Modulation

    def __call__(self, dtype: torch.dtype) -> Operator:
        return Sum([term.operator(dtype, self.modulation) for term in (self.one, self.other)])


@dataclass(frozen=True)
class _Function(Recipe):
    """A user's `function(*arguments, dtype)`.

    Its closure cannot be reached, so `to` moves the operators that it returns, to where `like` is.
    """

    function: Callable[..., Operator]
    arguments: tuple = ()
    like: Tensor | None = None

    @classmethod
    def of(cls, build: Callable[[torch.dtype], Operator]) -> Self:
        if isinstance(build, partial):
            return cls(partial(build.func, **build.keywords), build.args)
        return cls(build)

    def __call__(self, dtype: torch.dtype) -> Operator:
        operator = self.function(*self.arguments, dtype)
        return operator if self.like is None else _moved(operator, self.like.to(dtype))

    def after(self, seconds: float) -> Self:
        if not self.arguments:
            raise TypeError("Only the paths of waveform.channel(paths) can be carried forward.")
        return replace(self, arguments=tuple(_later(x, seconds) for x in self.arguments))

    def to(self, like: Tensor) -> Self:
        return replace(self, arguments=_moved(self.arguments, like), like=like.new_empty(0))


def _later(value: Any, seconds: float) -> Any:
    return value.after(seconds) if isinstance(value, Paths | Channel) else value


def _moved(value: Any, like: Tensor) -> Any:
    """`value` with its tensors on the device of `like`, and the complex ones in its dtype."""
    if isinstance(value, Channel):
        return value.to(like.device, like.dtype)
    if isinstance(value, Tensor):
        return value.to(like if value.is_complex() else like.device)
    if isinstance(value, list | tuple):
        parts = [_moved(part, like) for part in value]
        return parts if isinstance(value, list) else tuple(parts)
    if is_dataclass(value) and not isinstance(value, type):
        names = (entry.name for entry in fields(value) if entry.init)
        return replace(value, **{name: _moved(getattr(value, name), like) for name in names})
    return value


def respond(channel: Channel, frames: Tensor) -> Tensor:
    """`channel(frames)` with the antenna axis always present: [..., tx, M, N] → [..., rx, M, N]."""
    return channel(frames) if channel.antennas else channel(frames[..., 0, :, :])[..., None, :, :]
