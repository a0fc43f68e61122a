"""The delay-Doppler region in which a link's paths lie."""

import math
from dataclasses import dataclass

from torch import Tensor

from otfs_torch.core.grid import Grid
from otfs_torch.runtime import checks
from otfs_torch.waveforms.base import Waveform
from otfs_torch.waveforms.taps import TapWindow

_NEAR = 0.01  # of a bin: a path this close to the spread costs nothing that shows
_SLACK = 1e-4  # of a bin, so that a rounding error in a whole-bin spread adds no further bin


def covering(low: float, high: float, oversampling: int = 1) -> range:
    """The multiples of 1/`oversampling` that just cover [`low`, `high`], as whole numbers."""
    first = math.floor(low * oversampling + _SLACK)
    return range(first, max(first, math.ceil(high * oversampling - _SLACK)) + 1)


def middle(bins: range, count: int) -> range:
    """At most `count` of `bins`, from their middle."""
    return bins[max(0, len(bins) - count) // 2 :][:count]


@dataclass(frozen=True)
class Spread:
    """Delays from 0 to `max_delay` and Dopplers from `min_doppler` to `max_doppler`, in bins.

    Example:
        >>> import otfs_torch as ot
        >>> link = ot.Link(ot.waveforms.Zak(ot.Grid(16, 8, 15e3)), ot.pilots.Exclusive(), 3e-6, 800)
        >>> link.spread.max_doppler
        0.4266666666666667
    """

    grid: Grid
    max_delay: float
    min_doppler: float
    max_doppler: float

    @classmethod
    def of(
        cls,
        waveform: Waveform,
        max_delay: float,
        max_doppler: float,
        min_doppler: float | None,
        is_sent: bool = True,
    ) -> "Spread":
        """From seconds and hertz, which must lie within one period of the waveform's grid."""
        grid = waveform.grid
        if checks.number("max_delay", max_delay, 0) >= 1 / grid.spacing:
            raise ValueError(
                f"max_delay={max_delay:g} s is beyond the delay period of "
                f"{1 / grid.spacing:.3g} s. Delays are in seconds: write 2.5 microseconds as "
                "2.5e-6, or lower the spacing."
            )
        if is_sent:
            waveform.check_delay("max_delay", max_delay)
        high = checks.number("max_doppler", max_doppler)
        if min_doppler is None:
            low = -checks.number("max_doppler", high, 0)
        else:
            low = checks.number("min_doppler", min_doppler, high=high)
        for name, doppler in (("max_doppler", high), ("min_doppler", low)):
            if abs(doppler) > grid.spacing / 2:
                raise ValueError(
                    f"{name}={doppler:g} Hz is beyond half the spacing, {grid.spacing / 2:g} Hz. "
                    "Lower the Doppler or speed, or raise the spacing."
                )
        step = waveform.doppler_resolution
        return cls(grid, max_delay / grid.delay_resolution, low / step, high / step)

    @property
    def cover(self) -> TapWindow:
        """The whole bins that cover the spread."""
        return TapWindow(covering(0, self.max_delay), covering(self.min_doppler, self.max_doppler))

    @property
    def window(self) -> TapWindow:
        """At most one period of `cover`."""
        cover, (M, N) = self.cover, self.grid.shape
        return TapWindow(cover.delays[:M], middle(cover.dopplers, N))

    def holds(self, delay: Tensor, doppler: Tensor) -> Tensor:
        """Whether each path, in bins, lies within the spread."""
        inside = (delay > -_NEAR) & (delay < self.max_delay + _NEAR)
        return inside & (doppler > self.min_doppler - _NEAR) & (doppler < self.max_doppler + _NEAR)

    @property
    def wraps(self) -> bool:
        """Whether the Doppler's ends lie within a bin of each other, a period apart."""
        return self.max_doppler - self.min_doppler >= max(self.grid.doppler_bins - 1, 1)

    def folded(self, doppler: Tensor) -> Tensor:
        """Each Doppler's alias, in bins, that is nearest to the spread's centre."""
        centre, period = (self.min_doppler + self.max_doppler) / 2, self.grid.doppler_bins
        return doppler - period * ((doppler - centre) / period).round()

    def widened(self, margin: int) -> TapWindow:
        """`window` with `margin` more bins on every side, as far as one period allows."""

        def widen(bins: range, period: int) -> range:
            spare = min(2 * margin, period - len(bins))
            return range(bins.start - spare // 2, bins.stop + spare - spare // 2)

        window, (M, N) = self.window, self.grid.shape
        return TapWindow(widen(window.delays, M), widen(window.dopplers, N))

    @property
    def cells(self) -> float:
        """About how many paths could be told apart in it."""
        return (self.max_delay + 1) * (self.max_doppler - self.min_doppler + 1)
