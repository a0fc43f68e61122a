"""What every waveform provides."""

from collections.abc import Callable
from typing import Any, Self

import torch
from jaxtyping import Complex
from torch import Tensor, nn

from otfs_torch.core.channel import Channel, respond
from otfs_torch.core.grid import Grid
from otfs_torch.core.paths import BinPaths, Paths, gain_matrix
from otfs_torch.core.transforms import idzt
from otfs_torch.linalg.operators import Operator
from otfs_torch.linalg.tensors import complex_dtype, ramp, ramp_factors
from otfs_torch.runtime.checks import NotApplicableError
from otfs_torch.runtime.legacy import OldHookNames
from otfs_torch.runtime.options import is_built_in, option_parameters
from otfs_torch.runtime.snapshot import option_names
from otfs_torch.waveforms.noise import Noise
from otfs_torch.waveforms.taps import TapModel, TapWindow, TwistedTaps


class Waveform(OldHookNames, nn.Module):
    """A modulator and its matched receiver on `grid`.

    A subclass defines `operator` and keeps each option in an attribute of the option's name.

    Attributes:
        noise_model: the `Noise` behind the receive filter. Replace it if that is coloured.
        tap_model: how a table of taps acts: by twisted convolution, unless replaced.
        is_convolution: whether a table of taps can describe the channel at all.
        in_time_frequency: whether a frame is subcarriers by symbols, and symbols do not interfere.
        symbol_prefix: the samples of cyclic prefix before each of the N symbols.
    """

    in_time_frequency = False
    symbol_prefix = 0

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a Grid, not {type(grid).__name__}.")
        self.grid = grid
        self.noise_model = Noise(grid.size)
        self.tap_model: TapModel = TwistedTaps(grid)
        self.is_convolution = True

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) and name in option_names(self) and is_built_in(self):
            # All that the constructor derived from the option must follow it.
            vars(self).update(vars(self.replace(**{name: value})))
        else:
            super().__setattr__(name, value)

    @property
    def doppler_resolution(self) -> float:
        """One Doppler bin in hertz: one over the frame's duration, with its symbols' prefixes."""
        M = self.grid.delay_bins
        return self.grid.doppler_resolution * (M / (M + self.symbol_prefix))

    def check_delay(self, name: str, delay: float) -> None:
        """Raise `ValueError` if `operator` does not hold for this `delay` in seconds."""

    def operator(self, paths: BinPaths) -> Operator:
        """The map that `paths` make on time samples [..., tx, Q] → [..., rx, Q]."""
        raise NotImplementedError(f"{type(self).__name__} must define operator(paths).")

    def channel(self, paths: Paths, build: Callable[[BinPaths], Operator] | None = None) -> Channel:
        """The channel that `paths` (seconds and hertz) make on this waveform's frames.

        `build` stands in for `operator`, to give an approximation of that channel.
        """
        if not isinstance(paths, Paths):
            raise TypeError(f"paths must be Paths, not {type(paths).__name__}.")
        if not paths.is_estimate and paths.delay.numel() and not paths.delay.is_meta:
            self.check_delay("A path's delay", float(paths.delay.detach().max()))
        gain = gain_matrix(paths)
        return Channel(
            self.grid,
            lambda dtype: (build or self.operator)(self.in_bins(paths, dtype)),
            gain[..., 0, 0, 0],
            (gain.shape[-3], gain.shape[-2]) if paths.has_antennas else None,
            paths,
        )

    def in_bins(self, paths: Paths, dtype: torch.dtype) -> BinPaths:
        """`paths` in this waveform's bins, with gains of `dtype`."""
        return BinPaths.of(paths, self.grid.delay_resolution, self.doppler_resolution, dtype)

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
        model = self.checked_tap_model()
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
        return type(self)(**{"grid": self.grid, **waveform_options(self), **changes})

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in waveform_options(self).items())

    def checked_tap_model(self) -> TapModel:
        """`tap_model`, or `NotApplicableError` if taps cannot describe this waveform."""
        if not self.is_convolution:
            raise NotApplicableError(
                f"One table of taps cannot describe {self!r}. Use a path-based estimator."
            )
        return self.tap_model

    def own_taps(self, paths: Paths, window: TapWindow) -> Tensor:
        """The taps [..., rows, columns] of single-antenna `paths`, read off a central impulse."""
        centre = (self.grid.delay_bins // 2, self.grid.doppler_bins // 2)
        impulse = paths.gain.new_zeros(1, *self.grid.shape)
        impulse[0, *centre] = 1
        response = respond(self.channel(paths), impulse)[..., 0, :, :]
        return self.checked_tap_model().read(response, centre, window)

    def echo_rows(self, point: tuple[int, int], rows: Tensor, paths: BinPaths) -> Tensor | None:
        """The `rows` [..., rows, N] of one unit path's echo of an impulse at the bin `point`.

        Define it if they cost less than the whole frame, which makes wide frames fast to estimate.
        """
        return None

    def _block_starts(self, first: int, periods: int, device: torch.device) -> Tensor:
        return torch.arange(
            first, first + periods * self.grid.size, self.grid.delay_bins, device=device
        )

    def phase_ramp(
        self, cycles: Tensor, dtype: torch.dtype, first: int = 0, periods: int = 1
    ) -> Tensor:
        """exp(j2π · cycles · t / Q) for `periods` · Q samples from t = `first`."""
        starts = self._block_starts(first, periods, cycles.device)
        return ramp(cycles / self.grid.size, starts, self.grid.delay_bins, dtype)

    def _ramp_factors(
        self, cycles: Tensor, dtype: torch.dtype, first: int = 0
    ) -> tuple[Tensor, Tensor]:
        """`phase_ramp` at the starts of the N blocks, and within a block."""
        starts = self._block_starts(first, 1, cycles.device)
        return ramp_factors(cycles / self.grid.size, starts, self.grid.delay_bins, dtype)

    def mixed_ramps(
        self, paths: BinPaths, cycles: Tensor, weight: Tensor, first: int = 0
    ) -> Tensor:
        """`paths.mix` of `phase_ramp(cycles, …, first)` and `weight`, without each path's ramp."""
        coarse, fine = self._ramp_factors(cycles, paths.gain.dtype, first)
        gain = paths.gain * weight.to(fine.dtype)[..., None, None, :, :]
        coarse, fine = (
            gain[..., None] * coarse[..., None, None, :, :, :],
            fine[..., None, None, :, :, :],
        )
        return (coarse.mT * fine if gain.shape[-1] == 1 else coarse.mT @ fine).flatten(-2)

    def sent_energy(self, frames: Tensor) -> Tensor:
        """The energy on the air of frames [antennas, M, N]: ⟨x, Cx⟩, as the filter is matched."""
        samples = idzt(frames)
        return torch.linalg.vecdot(samples, self.noise_model.apply(samples)).real

    def air_interface(self) -> tuple[Operator, bool]:
        """The map from time samples to those on the air, and whether a cyclic prefix leads them.

        The receiver applies its adjoint. Each symbol's `symbol_prefix` is added after it.
        """
        raise ValueError(
            f"{self!r} has no exact form at one sample a delay bin. Use delay-Doppler frames, or "
            "waveform=sampled for time samples."
        )


def waveform_options(waveform: Waveform) -> dict[str, Any]:
    """The options after the grid, from the attributes of their names."""
    return {p.name: getattr(waveform, p.name) for p in option_parameters(type(waveform), 1)}
