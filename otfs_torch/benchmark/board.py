"""What a sweep measures: methods, at SNRs, on one source of frames."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from torch import nn

from otfs_torch.benchmark.identity import frames_identity
from otfs_torch.impairments.base import Impairment
from otfs_torch.link.frames import Frames, FrameSource
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation
from otfs_torch.link.samples import sent_samples
from otfs_torch.metrics.base import Metric
from otfs_torch.metrics.oracles import Oracle
from otfs_torch.metrics.scores import usual_metrics
from otfs_torch.receivers.base import Receiver
from otfs_torch.receivers.noise import NoiseLevel
from otfs_torch.results.cell import Cell, Point
from otfs_torch.results.record import (
    Airtime,
    BoardDescription,
    MethodDescription,
    MetricDescription,
)
from otfs_torch.results.store import FRAME
from otfs_torch.results.table import COLUMNS, metric_columns
from otfs_torch.runtime import checks
from otfs_torch.runtime.options import is_built_in, options_of, plain_defaults
from otfs_torch.runtime.training_record import training_record

Method = nn.Module | Oracle
PILOT_SETTINGS = ("pilot_snr_db", "pilot_to_data_db", "pilot_peak_snr_db")


def kind_of(method: Method) -> str:
    """ "estimator", "learned", "oracle" or "bound"."""
    if isinstance(method, Oracle):
        return method.kind
    return "learned" if any(True for _ in method.parameters()) else "estimator"


def _told(method: Method, paths: int) -> str:
    limit = options_of(method).get("max_paths")
    is_counted = limit == paths != plain_defaults(type(method)).get("max_paths")
    return getattr(method, "told", "") or "the number of paths" * is_counted


def _method_facts(method: Method, source: FrameSource, paths: int) -> MethodDescription:
    uses = "data" if getattr(method, "uses_data", True) else "pilot"
    facts = MethodDescription(kind_of(method), uses=uses, told=_told(method, paths))
    if isinstance(method, Oracle):
        drawing = frames_identity(source)
        reason = method.no_bound(drawing)
        if method.kind == "bound" and "impairments" in drawing:
            reason = "no bound here, as it does not know the impairments"
        return replace(facts, kind="oracle", note=reason) if reason else facts
    parameters = sum(weight.numel() for weight in method.parameters())
    return replace(facts, parameters=parameters or None, training=training_record(method))


@dataclass(frozen=True)
class Board:
    """Every estimator with every detector at every point, on the same frames.

    `estimators` may also hold oracles and whole receivers. `metrics` are those beyond the usual.
    `noise` is what all but the bounds take the noise for.
    """

    source: FrameSource
    estimators: Mapping[str, Method]
    detectors: Mapping[str, nn.Module]
    points: Sequence[Point]
    split: str = "test"
    with_rate: bool = True
    metrics: Mapping[str, Metric] = field(default_factory=dict)
    noise: NoiseLevel = field(default_factory=NoiseLevel)

    def __post_init__(self) -> None:
        usual, given = usual_metrics(self.source.link, with_rate=True), {}
        for name, metric in self.metrics.items():
            if not isinstance(metric, Metric):
                raise TypeError(f"metrics.{name} must be a Metric, not {type(metric).__name__}.")
            if type(metric) is type(usual.get(name)):
                object.__setattr__(self, "with_rate", self.with_rate or name == "rate")
            elif {*metric_columns(name)} & {*COLUMNS, *usual, *(FRAME.names or ())}:
                raise ValueError(f"metrics.{name} has the name of a column. Give it another.")
            else:
                given[name] = metric
        object.__setattr__(self, "metrics", given)

    @cached_property
    def all_metrics(self) -> dict[str, Metric]:
        """Those of every board, and then its own."""
        return usual_metrics(self.source.link, self.with_rate) | dict(self.metrics)

    @property
    def impairments(self) -> Sequence[Impairment]:
        return getattr(self.source, "impairments", ())

    def observe(self, frames: Frames, point: Point, with_data: bool = True) -> Observation:
        """What its receivers see. They share one reading of the noise."""
        seen = frames.observe(*point, with_data=with_data)
        if not self.noise:
            return seen
        link = self.noise.link or frames.link
        variance = frames.channel.kept((self.noise, point), lambda: self.noise.variance(link, seen))
        return replace(seen, noise_var=variance)

    def cells(self) -> list[Cell]:
        """Its rows, in the order of the results."""

        def detectors(method: Method) -> list[str]:
            is_detected = kind_of(method) != "bound" and not isinstance(method, Receiver)
            return list(self.detectors) * is_detected or [""]

        return [
            Cell(self.source.name, label, detector, *point)
            for label, method in self.estimators.items()
            for detector in detectors(method)
            for point in self.points
        ]

    @cached_property
    def parts(self) -> list[object]:
        """All whose code a worker runs, with the methods inside others."""
        methods = [*self.estimators.values(), *self.detectors.values()]
        owners = (part for part in methods if isinstance(part, nn.Module))
        # A class answers for its own layers, but not for a method that it was given.
        given = (
            x for part in owners for inner in part.modules() for x in options_of(inner).values()
        )
        source = (
            self.source,
            getattr(self.source, "channel", self.source),
            self.source.link.waveform,
        )
        wrapped = (x for x in given if isinstance(x, nn.Module))
        return [*methods, *wrapped, *source, *self.impairments, *self.metrics.values()]

    @cached_property
    def is_built_in(self) -> bool:
        """Whether no class of a user's takes part in it."""
        inner = [x for part in self.parts if isinstance(part, nn.Module) for x in part.modules()]
        return all(
            is_built_in(x) or type(x).__module__.startswith("torch.")
            for x in (*self.parts, *inner, self.source.link.pilots)
        )

    @property
    def facts(self) -> BoardDescription:
        """What turns its scores into rows."""
        link = self.source.link
        symbols = link.tx_antennas * len(link.layout.data_bins)
        paths = int((self.source.draw(1, 0, self.split).power > 0).sum())
        methods = {
            label: _method_facts(method, self.source, paths)
            for label, method in self.estimators.items()
        }
        coder, sent = link.coder, sent_samples(link)
        bins = link.grid.size + link.layout.waveform.grid.size * (not link.layout.shares_frame)
        expansion = link.waveform.expansion
        return BoardDescription(
            symbols,
            link.frame_bits,
            list(pilot_offsets(link)),
            methods,
            Airtime(sent, sent / bins * link.tx_antennas / link.grid.size, expansion),
            [coder.words, coder.message_bits] if coder else None,
            self.with_rate,
            {
                name: MetricDescription(metric.title or name, metric.higher_is_better)
                for name, metric in self.metrics.items()
            },
        )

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
    samples, symbols = link.layout.waveform.grid.size, int(link.data_mask.sum())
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


def pilot_setting(pilot: Mapping[str, Any]) -> str:
    """Which of `PILOT_SETTINGS` is given."""
    return next((name for name in PILOT_SETTINGS if pilot[name] is not None), PILOT_SETTINGS[0])
