"""What every waveform provides."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import torch
from jaxtyping import Complex
from torch import Tensor, nn

from otfs_torch.core.channel import Channel, respond
from otfs_torch.core.checks import NotApplicableError
from otfs_torch.core.grid import Grid
from otfs_torch.core.operators import Operator
from otfs_torch.core.paths import BinPaths, Paths, gain_matrix
from otfs_torch.core.tensors import complex_dtype, ramp, ramp_factors
from otfs_torch.core.transforms import idzt
from otfs_torch.waveforms.noise import Noise
from otfs_torch.waveforms.taps import TapModel, TapWindow, TwistedTaps


class Waveform(nn.Module):
    """A modulator and its matched receiver on `grid`.

    A subclass defines `_operator` and keeps each option in an attribute of the option's name.
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a Grid, not {type(grid).__name__}.")
        self.grid = grid
        self._noise = Noise(grid.size)
        self._taps: TapModel = TwistedTaps(grid)
        self._is_convolution = True

    def _operator(self, paths: BinPaths) -> Operator:
        """The map that `paths` make on time samples [..., tx, Q] → [..., rx, Q]."""
        raise NotImplementedError

    def _channel(self, paths: Paths, build: Callable[[BinPaths], Operator]) -> Channel:
        if not isinstance(paths, Paths):
            raise TypeError(f"paths must be Paths, not {type(paths).__name__}.")
        gain = gain_matrix(paths)
        return Channel(
            self.grid,
            lambda dtype: build(BinPaths.of(paths, self.grid, dtype)),
            gain[..., 0, 0, 0],
            (gain.shape[-3], gain.shape[-2]) if paths.has_antennas else None,
            paths,
        )

    def channel(self, paths: Paths) -> Channel:
        """The channel that `paths` (seconds and hertz) make on this waveform's frames."""
        return self._channel(paths, self._operator)

    def forward(self, frames: Complex[Tensor, "... M N"], paths: Paths) -> Tensor:
        """The noise-free received frames: `self.channel(paths)(frames)`."""
        return self.channel(paths)(frames)

    def tap_channel(
        self,
        taps: Complex[Tensor, "... rows columns"],
        first_bin: tuple[int, int] | None = None,
        has_antennas: bool = False,
    ) -> Channel:
        """The channel of a table of taps on whole bins.

        `taps[..., 0, 0]` lies at the (delay, Doppler) bins `first_bin`; by default the table is
        centred, with zero at [rows // 2, columns // 2]. With `has_antennas` the table is
        [..., rx, tx, rows, columns].
        """
        model = self._tap_model()
        rows, columns = taps.shape[-2:]
        top, left = first_bin or (-(rows // 2), -(columns // 2))
        window = TapWindow(range(top, top + rows), range(left, left + columns))
        table = taps.to(complex_dtype(taps.dtype))
        table = table if has_antennas else table[..., None, None, :, :]
        return Channel(
            self.grid,
            lambda dtype: model.operator(table.to(dtype), window),
            table[..., 0, 0, 0, 0],
            (table.shape[-4], table.shape[-3]) if has_antennas else None,
        )

    def replace(self, **changes: Any) -> Self:
        """The same waveform with other options, such as `squint_carrier=None`."""
        return type(self)(**{"grid": self.grid, **self._options(), **changes})

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._options().items())

    def _options(self) -> dict[str, Any]:
        names = list(inspect.signature(type(self)).parameters)[1:]
        return {name: getattr(self, name) for name in names}

    def _tap_model(self) -> TapModel:
        if not self._is_convolution:
            raise NotApplicableError(
                f"One table of taps cannot describe {self!r}. Use a path-based estimator."
            )
        return self._taps

    def _own_taps(self, paths: Paths, window: TapWindow) -> Tensor:
        """The taps [..., rows, columns] of single-antenna `paths`, read off a central impulse."""
        centre = (self.grid.delay_bins // 2, self.grid.doppler_bins // 2)
        impulse = paths.gain.new_zeros(1, *self.grid.shape)
        impulse[0, *centre] = 1
        response = respond(self.channel(paths), impulse)[..., 0, :, :]
        return self._tap_model().read(response, centre, window)

    def _block_starts(self, first: int, periods: int, device: torch.device) -> Tensor:
        return torch.arange(
            first, first + periods * self.grid.size, self.grid.delay_bins, device=device
        )

    def _ramp(self, cycles: Tensor, dtype: torch.dtype, first: int = 0, periods: int = 1) -> Tensor:
        """exp(j2π · cycles · t / Q) for `periods` · Q samples from t = `first`."""
        starts = self._block_starts(first, periods, cycles.device)
        return ramp(cycles / self.grid.size, starts, self.grid.delay_bins, dtype)

    def _mixed_ramps(
        self, paths: BinPaths, cycles: Tensor, weight: Tensor, first: int = 0
    ) -> Tensor:
        """`paths.mix(self._ramp(cycles, …, first), weight)`, without making each path's ramp."""
        starts, M = self._block_starts(first, 1, cycles.device), self.grid.delay_bins
        coarse, fine = ramp_factors(cycles / self.grid.size, starts, M, paths.gain.dtype)
        gain = paths.gain * weight.to(fine.dtype)[..., None, None, :, :]
        coarse, fine = (
            gain[..., None] * coarse[..., None, None, :, :, :],
            fine[..., None, None, :, :, :],
        )
        return (coarse.mT * fine if gain.shape[-1] == 1 else coarse.mT @ fine).flatten(-2)

    def _sent_energy(self, frames: Tensor) -> Tensor:
        """The energy on the air of frames [antennas, M, N]: ⟨x, Cx⟩, as the filter is matched."""
        samples = idzt(frames)
        return torch.linalg.vecdot(samples, self._noise.apply(samples)).real

    def _air_interface(self) -> tuple[Operator, bool]:
        """The map from time samples to those on the air, and whether a cyclic prefix leads them.

        The receiver applies its transpose.
        """
        raise ValueError(
            f"{self!r} has no exact form at one sample a delay bin. Use delay-Doppler frames, or "
            "waveform=sampled for time samples."
        )

    def _without_squint(self) -> "Waveform":
        raise NotApplicableError(f"{self!r} has no squint. Use waveform=ideal or sampled.")

    def _closed_form(self, paths: BinPaths) -> Operator:
        """The squint paper's closed-form approximation of `_operator`."""
        raise NotImplementedError
