"""What every waveform provides."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch
from jaxtyping import Complex
from torch import Tensor, nn

from otfs_torch.arguments import checks
from otfs_torch.arguments.checks import NotApplicableError
from otfs_torch.arguments.options import first_to_define, option_parameters
from otfs_torch.arguments.snapshot import option_names
from otfs_torch.core.channel import Channel, Recipe, respond
from otfs_torch.core.grid import Grid
from otfs_torch.core.paths import BinPaths, Paths, gain_matrix
from otfs_torch.core.transforms import ZakModulation, dzt, idzt
from otfs_torch.legacy import OldWaveformMembers
from otfs_torch.linalg.operators import Modulation, Operator, remodulated
from otfs_torch.linalg.tensors import complex_dtype, outer, ramp_factors, unit_probe
from otfs_torch.waveforms.noise import Noise
from otfs_torch.waveforms.path_structure import on_few_dopplers
from otfs_torch.waveforms.taps import TapModel, TapWindow, TwistedTaps

Function = TypeVar("Function", bound=Callable[..., Any])
DOMAINS = ("delay_doppler", "time_frequency", "chirp", "other")


@dataclass(frozen=True)
class Structure:
    """What a waveform promises of its frames. Methods choose their route by it, or refuse.

    Attributes:
        domain: "delay_doppler" if a path on whole bins shifts a frame by those bins, which taps,
            point pilots and `mp` need. "time_frequency" if a path mainly scales each bin, which
            scattered pilots need. "chirp" for a block of chirps, as on `AFDM`. Else "other".
        has_separate_columns: whether no path carries one column of a frame into another. The
            detectors then solve column by column.
    """

    domain: str = "other"
    has_separate_columns: bool = False

    def __post_init__(self) -> None:
        checks.choice("domain", self.domain, DOMAINS)


# These two promises belong to a function, so a subclass makes them unless it overrides that one.
def tone_in_doppler(operator: Function) -> Function:
    """Marks an `operator` that depends on a path's Doppler only as `time_span` states."""
    vars(operator)["is_tone_in_doppler"] = True
    return operator


def repeatable(constructor: Function) -> Function:
    """Marks an `__init__` that makes nothing trainable, and may run again if an option changes."""
    vars(constructor)["is_repeatable"] = True
    return constructor


class Waveform(OldWaveformMembers, nn.Module):
    """A modulator and its matched receiver on `grid`: y = demodulate(operator · modulate(x)).

    A subclass defines `operator`, or inherits it and defines `modulate` and `demodulate`. It keeps
    each option in an attribute of the option's name.

    Attributes:
        structure: its `Structure`. A class with its own `modulate` promises none unless it sets it.
        symbol_prefix: the samples of cyclic prefix before each of the N symbols.
        has_frame_prefix: whether a cyclic prefix as long as the delay spread leads the frame.
        prefix_sign: −1 if that prefix is minus the frame's end.
        expansion: the bandwidth times the duration that a frame takes, over its samples. Roll-offs
            raise it above one.
        first_sample: the time of the frame's first sample behind those prefixes, in samples.
        band_centre: that of its subcarriers, in bandwidths: ½ if they count from zero.
        chirp_slope: for a waveform of chirps, on which a path of d delay and v Doppler bins moves
            symbol m to m + v − chirp_slope · d. Symbol m is x[m % M, m // M]. The pilots then take
            the shapes that they have on `AFDM`.
        noise_model: the `Noise` behind the receive filter. Replace it if that is coloured.
        tap_model: how a table of taps acts: by twisted convolution, unless replaced.
        is_convolution: whether a table of taps can describe the channel at all.
        limit_names: what an error calls the limits of delay and Doppler that `period_bins` sets.

    Example:
        >>> import otfs_torch as ot
        >>> class Flat(Waveform):
        ...     def operator(self, paths):
        ...         return ot.operators.Mix(paths.gain.sum((-2, -1))[..., None])
        >>> Flat(ot.Grid(16, 8, 15e3)).channel(ot.Paths([0.5], [0.0], [0.0])).matrix().shape
        torch.Size([128, 128])
    """

    structure = Structure("delay_doppler")
    symbol_prefix = 0
    has_frame_prefix = False
    prefix_sign = 1
    expansion = 1.0
    first_sample = 0
    band_centre = 0.0
    chirp_slope: int | None = None
    limit_names = ("the delay period", "half the spacing")

    def __init_subclass__(cls, **options: Any) -> None:
        if "structure" not in first_to_define(cls, "modulate", "structure"):
            cls.structure = Structure()
        super().__init_subclass__(**options)

    @repeatable
    def __init__(self, grid: Grid) -> None:
        super().__init__()
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a Grid, not {type(grid).__name__}.")
        self.grid = grid
        self.noise_model = Noise(grid.size)
        self.tap_model: TapModel = TwistedTaps(grid)
        self.is_convolution = self.structure.domain == "delay_doppler"

    def __setattr__(self, name: str, value: Any) -> None:
        is_changed = name in vars(self) and name in option_names(self)
        if is_changed and hasattr(type(self).__init__, "is_repeatable"):
            # All that the constructor derived from the option must follow it.
            vars(self).update(vars(self.replace(**{name: value})))
        else:
            super().__setattr__(name, value)

    @property
    def doppler_resolution(self) -> float:
        """One Doppler bin in hertz: one over the frame's duration, with its symbols' prefixes."""
        M = self.grid.delay_bins
        return self.grid.doppler_resolution * (M / (M + self.symbol_prefix))

    @property
    def sample_times(self) -> Tensor:
        """The seconds [Q], float64, at which the channel meets each sample that `modulate` gives.

        They are on the clock of a path's exp(j2π · doppler · (t − delay)). They skip the symbols'
        prefixes. Where `first_sample` is negative, the last samples are the earliest.
        """
        index, first = torch.arange(self.grid.size), self.first_sample
        index = (index - first) % self.grid.size + first
        prefixes = self.symbol_prefix * index.div(self.grid.delay_bins, rounding_mode="floor")
        return (index + prefixes).double() * self.grid.delay_resolution

    @property
    def period_bins(self) -> tuple[int, int]:
        """The bins of delay and of Doppler after which a path moves the symbols as before.

        A link's delays must be below the first, and its Dopplers within half the second.
        """
        return self.grid.shape

    @classmethod
    def usual_options(cls, grid: Grid, doppler_width: float) -> dict[str, Any]:
        """What a command takes for options that are null, for Dopplers that span so many hertz."""
        return {}

    def check_delay(self, name: str, delay: float) -> None:
        """Raise `ValueError` if `operator` does not hold for this `delay` in seconds."""

    def modulate(self, frames: Complex[Tensor, "... M N"]) -> Complex[Tensor, "... Q"]:
        """The time samples of `frames`, by a unitary map: by default the inverse Zak transform."""
        return idzt(frames)

    def demodulate(self, samples: Complex[Tensor, "... Q"]) -> Complex[Tensor, "... M N"]:
        """The inverse of `modulate`."""
        return dzt(samples, self.grid.delay_bins)

    def operator(self, paths: BinPaths) -> Operator:
        """The map that `paths` make on time samples [..., tx, Q] → [..., rx, Q]."""
        raise NotImplementedError(f"{type(self).__name__} must define operator(paths).")

    def time_span(self, paths: BinPaths) -> tuple[float, float] | None:
        """The centre and half the width, in frames, of the times t in a path's exp(j2πvt).

        None if its map depends on the Doppler v in another way too. Otherwise many paths share the
        filters of a few Dopplers.
        """
        if paths.delay.is_meta or not paths.delay.numel():
            return None
        return 0.5, 0.5 + float(paths.delay.detach().abs().max()) / self.grid.size

    def channel(self, paths: Paths, build: Callable[[BinPaths], Operator] | None = None) -> Channel:
        """The channel that `paths` (seconds and hertz) make on this waveform's frames.

        `build` stands in for `operator`, to give an approximation of that channel.
        """
        if not isinstance(paths, Paths):
            raise TypeError(f"paths must be Paths, not {type(paths).__name__}.")
        if not paths.is_estimate and paths.delay.numel() and not paths.delay.is_meta:
            self.check_delay("A path's delay", float(paths.delay.detach().max()))
        gain = gain_matrix(paths)
        antennas = (gain.shape[-3], gain.shape[-2]) if paths.has_antennas else None
        recipe = _OfPaths(self, paths, build)
        return Channel(self.grid, recipe, gain[..., 0, 0, 0], antennas, paths, modulation_of(self))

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
        if first_bin is None and rows == self.grid.size > self.grid.delay_bins:
            warnings.warn(
                f"taps has a row for each of the frame's {rows} samples, as a filter "
                "h[time, delay] has, but tap_channel takes a table [delay, Doppler]. For a filter, "
                "use waveform.channel(Paths.from_response(h, waveform.sample_times, delays, "
                "max_doppler)). For a table, state its first_bin.",
                stacklevel=2,
            )
        top, left = first_bin or (-(rows // 2), -(columns // 2))
        window = TapWindow(range(top, top + rows), range(left, left + columns))
        table = taps.to(complex_dtype(taps.dtype))
        table = table if has_antennas else table[..., None, None, :, :]
        antennas = (table.shape[-4], table.shape[-3]) if has_antennas else None
        recipe, like = _OfTaps(model, table, window), table[..., 0, 0, 0, 0]
        return Channel(self.grid, recipe, like, antennas, modulation=modulation_of(self))

    def replace(self, **changes: Any) -> Self:
        """A copy of this waveform with other options, such as `squint_carrier=None`."""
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

    def phase_ramp(
        self, cycles: Tensor, dtype: torch.dtype, first: int = 0, periods: int = 1
    ) -> Tensor:
        """exp(j2π · cycles · t / Q) for `periods` · Q samples from t = `first`."""
        return outer(*self._ramp_factors(cycles, dtype, first, periods))

    def _ramp_factors(
        self, cycles: Tensor, dtype: torch.dtype, first: int = 0, periods: int = 1
    ) -> tuple[Tensor, Tensor]:
        """`phase_ramp` at the start of each block of M samples, and within a block."""
        M, Q = self.grid.delay_bins, self.grid.size
        starts = torch.arange(first, first + periods * Q, M, device=cycles.device)
        return ramp_factors(cycles / Q, starts, M, dtype)

    def mixed_ramps(
        self, paths: BinPaths, cycles: Tensor, weight: Tensor, first: int = 0
    ) -> Tensor:
        """`paths.mix` of `phase_ramp(cycles, …, first)` and `weight`, without each path's ramp."""
        coarse, fine = self._ramp_factors(cycles, paths.gain.dtype, first)
        gain = paths.gain * weight.to(fine.dtype)[..., None, None, :, :]
        coarse = gain[..., None] * coarse[..., None, None, :, :, :]
        fine = fine[..., None, None, :, :, :]
        return (coarse.mT * fine if gain.shape[-1] == 1 else coarse.mT @ fine).flatten(-2)

    def sent_energy(self, frames: Tensor) -> Tensor:
        """The energy on the air of frames [antennas, M, N]: ⟨x, Cx⟩, as the filter is matched."""
        samples = self.modulate(frames)
        return torch.linalg.vecdot(samples, self.noise_model.apply(samples)).real

    def air_interface(self) -> tuple[Operator, bool]:
        """The map from time samples to those on the air, and `has_frame_prefix`.

        The receiver applies its adjoint, and the prefixes are added after it. Impairments, and
        transmit files and recordings in time, need it.
        """
        raise NotApplicableError(
            f"{self!r} has no exact form at one sample a delay bin. Use delay-Doppler frames, or "
            "waveform=sampled for time samples."
        )


def unit_noise(waveform: Waveform, antennas: int, like: Tensor, seed: int) -> Tensor:
    """A fixed stand-in [antennas, M, N] for noise of unit variance behind the receive filter."""
    white = unit_probe((antennas, waveform.noise_model.draws), like, seed)
    return waveform.demodulate(waveform.noise_model.colour(white))


def modulation_of(waveform: Waveform) -> Modulation:
    """The waveform's `modulate` and `demodulate`, as one equal value for all with the default."""
    is_zak = type(waveform).modulate is Waveform.modulate
    return ZakModulation(waveform.grid.delay_bins) if is_zak else waveform


def hook_modulation(waveform: Waveform) -> Modulation:
    """What makes the samples that the waveform's `operator` and `air_interface` take."""
    is_zak = waveform._hooks_on_zak_samples  # noqa: SLF001
    return ZakModulation(waveform.grid.delay_bins) if is_zak else modulation_of(waveform)


def on_own_samples(waveform: Waveform, operator: Operator) -> Operator:
    """A result of `waveform.operator` as a map on the samples of `waveform.modulate`."""
    return remodulated(operator, hook_modulation(waveform), modulation_of(waveform))


@dataclass(frozen=True)
class _OfPaths(Recipe):
    waveform: Waveform
    paths: Paths
    approximation: Callable[[BinPaths], Operator] | None

    def __call__(self, dtype: torch.dtype) -> Operator:
        waveform, bins = self.waveform, self.waveform.in_bins(self.paths, dtype)
        if self.approximation is None and hasattr(waveform.operator, "is_tone_in_doppler"):
            span = waveform.time_span(bins)
            bins = (span and on_few_dopplers(bins, *span)) or bins
        return on_own_samples(waveform, (self.approximation or waveform.operator)(bins))


@dataclass(frozen=True)
class _OfTaps(Recipe):
    model: TapModel
    table: Tensor
    window: TapWindow

    def __call__(self, dtype: torch.dtype) -> Operator:
        return self.model.operator(self.table.to(dtype), self.window)


def waveform_options(waveform: Waveform) -> dict[str, Any]:
    """The options after the grid, from the attributes of their names."""
    return {p.name: getattr(waveform, p.name) for p in option_parameters(type(waveform), 1)}
