"""What a sweep measures: methods, at SNRs, on one source of frames."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import nn

from otfs_torch.benchmark.oracles import Oracle
from otfs_torch.core import checks
from otfs_torch.link.link import Link
from otfs_torch.link.simulator import FrameSource

Method = nn.Module | Oracle
PILOT_SETTINGS = ("pilot_snr_db", "pilot_to_data_db", "pilot_peak_snr_db")


class Point(NamedTuple):
    """A pair of SNRs in dB."""

    pilot_snr_db: float
    data_snr_db: float


class Cell(NamedTuple):
    """One row of the results. `detector` is empty for NMSE alone."""

    test_channel: str
    estimator: str
    detector: str
    pilot_snr_db: float
    data_snr_db: float

    @property
    def point(self) -> Point:
        return Point(self.pilot_snr_db, self.data_snr_db)


def kind_of(method: Method) -> str:
    """ "estimator", "learned", "oracle" or "bound"."""
    if isinstance(method, Oracle):
        return method.kind
    return "learned" if any(True for _ in method.parameters()) else "estimator"


@dataclass(frozen=True)
class Board:
    """Every estimator with every detector at every point, on the same frames."""

    source: FrameSource
    estimators: Mapping[str, Method]
    detectors: Mapping[str, nn.Module]
    points: Sequence[Point]
    split: str = "test"

    def cells(self) -> list[Cell]:
        """Its rows, in the order of the results."""
        return [
            Cell(self.source.name, label, detector, *point)
            for label, method in self.estimators.items()
            for detector in ([] if kind_of(method) == "bound" else list(self.detectors)) or [""]
            for point in self.points
        ]

    @property
    def picture_point(self) -> Point:
        """The point at which one frame's estimates are drawn."""
        return sorted(self.points)[len(self.points) * 3 // 4]


def levels(name: str, values: Any) -> list[float]:
    """One level in dB, or several, as a checked list without repeats."""
    values = (
        list(values) if hasattr(values, "__iter__") and not isinstance(values, str) else [values]
    )
    if not values:
        raise ValueError(f"{name}=[] must list at least one level in dB.")
    return list(dict.fromkeys(checks.number(name, value, -100, 150) for value in values))


def pilot_offsets(link: Link) -> tuple[float, float]:
    """In dB: the pilot's sample count, and the data's symbol count."""
    samples, symbols = link._layout.waveform.grid.size, int(link.data_mask.sum())
    return 10 * math.log10(samples), 10 * math.log10(symbols)


def points_of(link: Link, pilot: Mapping[str, Any], data_snr_db: Any) -> list[Point]:
    """Every pair of a data SNR and a pilot level, which one of `PILOT_SETTINGS` gives."""
    given = {name: value for name, value in pilot.items() if value is not None}
    if len(given) != 1:
        raise ValueError(
            f"Set the pilot by exactly one of {', '.join(PILOT_SETTINGS)}, not by "
            f"{' and '.join(f'{name}={value}' for name, value in given.items()) or 'none'}."
        )
    ((name, values),) = given.items()
    samples, symbols = pilot_offsets(link)

    def offset(data: float) -> float:
        shifts = (0.0, data + symbols - samples, -samples)
        return shifts[PILOT_SETTINGS.index(name)]

    return [
        Point(round(level + offset(data), 6), data)
        for level in levels(name, values)
        for data in levels("data_snr_db", data_snr_db)
    ]
