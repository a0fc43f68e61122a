"""What a receiver knows before a frame arrives."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from otfs_torch.core import checks
from otfs_torch.core.constellations import QAM
from otfs_torch.core.grid import Grid
from otfs_torch.core.memo import Memo
from otfs_torch.core.transforms import isfft
from otfs_torch.link.pilots import Layout, Pilots
from otfs_torch.link.spread import Spread
from otfs_torch.waveforms.base import Waveform


@dataclass(frozen=True, eq=False)
class Link:
    """A waveform, its pilots and constellation, the antennas, and the channel's spread.

    Attributes:
        max_delay: the latest that a path may be, in seconds.
        max_doppler: the largest Doppler in hertz.
        min_doppler: the smallest, if not −`max_doppler`.
        tx_antennas, rx_antennas: if either is above one, all frames are [..., antennas, M, N].
    """

    waveform: Waveform
    pilots: Pilots
    max_delay: float
    max_doppler: float
    constellation: QAM = field(default_factory=QAM)
    tx_antennas: int = 1
    rx_antennas: int = 1
    min_doppler: float | None = None
    _spread: Spread = field(init=False, repr=False)
    _layout: Layout = field(init=False, repr=False)
    _memo: Memo = field(init=False, repr=False, default_factory=Memo)

    def __post_init__(self) -> None:
        for name, kind in (("waveform", Waveform), ("pilots", Pilots), ("constellation", QAM)):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(f"{name}={getattr(self, name)!r} must be a {kind.__name__} object.")
        checks.whole("tx_antennas", self.tx_antennas)
        checks.whole("rx_antennas", self.rx_antennas)
        object.__setattr__(self, "_spread", self._checked_spread())
        layout = self.pilots._lay_out(self.waveform, self._spread, self.tx_antennas)
        object.__setattr__(self, "_layout", layout)

    def _checked_spread(self) -> Spread:
        grid = self.grid
        if checks.number("max_delay", self.max_delay, 0) >= 1 / grid.spacing:
            raise ValueError(
                f"max_delay={self.max_delay:g} s is beyond the delay period of "
                f"{1 / grid.spacing:.3g} s. Delays are in seconds: write 2.5 microseconds as "
                "2.5e-6, or lower the spacing."
            )
        high = checks.number("max_doppler", self.max_doppler)
        if self.min_doppler is None:
            low = -checks.number("max_doppler", high, 0)
        else:
            low = checks.number("min_doppler", self.min_doppler, high=high)
        for name, doppler in (("max_doppler", high), ("min_doppler", low)):
            if abs(doppler) > grid.spacing / 2:
                raise ValueError(
                    f"{name}={doppler:g} Hz is beyond half the spacing, {grid.spacing / 2:g} Hz. "
                    "Lower the Doppler or speed, or raise the spacing."
                )
        step = grid.doppler_resolution
        return Spread(grid, self.max_delay / grid.delay_resolution, low / step, high / step)

    @property
    def grid(self) -> Grid:
        """The waveform's grid."""
        return self.waveform.grid

    @property
    def has_antennas(self) -> bool:
        """Whether frames have an antenna axis."""
        return self.tx_antennas * self.rx_antennas > 1

    @property
    def data_mask(self) -> Tensor:
        """[M, N], true where data is sent. Bits fill these bins row by row."""
        return self._layout.data_mask

    @property
    def overhead(self) -> float:
        """The share of all sent bins, a pilot frame's or block's included, that carry no data."""
        return self._layout.overhead

    @property
    def pilot(self) -> Tensor:
        """The pilot at unit energy an antenna, complex128: [M, N], or a block's [M, N_p].

        With antennas it is [tx, ...]. A block is in time-frequency.
        """
        return self._public_pilot(self._layout.pilot)

    def map(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Bits [..., data bins · bits a symbol] as data frames [..., M, N], zero off the mask."""
        symbols = self.constellation.map(bits, dtype)
        frames = symbols.new_zeros(*symbols.shape[:-1], self.grid.size)
        return frames.index_copy(-1, self._data_bins(bits), symbols).unflatten(-1, self.grid.shape)

    def assuming(self, waveform: Waveform) -> "Link":
        """The link as a receiver sees it that takes `waveform` for the true one."""
        if waveform.grid != self.grid:
            raise ValueError(f"The assumed waveform must be on the link's own {self.grid}.")
        return replace(self, waveform=waveform)

    def describe(self) -> dict[str, Any]:
        """The link as plain values by name, for records and for comparing links."""
        return {
            **{f"grid.{name}": value for name, value in asdict(self.grid).items()},
            "waveform": type(self.waveform).__name__,
            **{f"waveform.{name}": value for name, value in self.waveform._options().items()},
            "pilots": type(self.pilots).__name__,
            **{f"pilots.{name}": value for name, value in vars(self.pilots).items()},
            "qam": self.constellation.order,
            "tx_antennas": self.tx_antennas,
            "rx_antennas": self.rx_antennas,
            "max_delay": float(self.max_delay),
            "max_doppler": float(self.max_doppler),
            "min_doppler": float(
                -self.max_doppler if self.min_doppler is None else self.min_doppler
            ),
        }

    def _data_bins(self, like: Tensor) -> Tensor:
        return self._memo(
            ("data bins", like.device),
            lambda: self.data_mask.flatten().nonzero()[:, 0].to(like.device),
        )

    def _on_data(self, frames: Tensor) -> Tensor:
        """The data bins [..., symbols] of frames [..., M, N]."""
        return frames.flatten(-2).index_select(-1, self._data_bins(frames))

    def _public(self, frames: Tensor) -> Tensor:
        """[..., antennas, M, N] without that axis if the link has a single antenna."""
        return frames if self.has_antennas else frames[..., 0, :, :]

    def _public_pilot(self, frames: Tensor) -> Tensor:
        return self._public(frames if self._layout.points else isfft(frames))

    def _require_single_antenna(self, method: object, instead: str) -> None:
        if self.has_antennas:
            raise checks.NotApplicableError(
                f"{type(method).__name__} is a single-antenna method. With antennas use {instead}."
            )

    def _require_point_pilot(self, method: object) -> None:
        if not self._layout.points:
            raise checks.NotApplicableError(
                f"{type(method).__name__} reads the bins around a point pilot. Use "
                "pilots=exclusive or pilots=embedded."
            )
