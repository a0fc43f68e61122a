"""Builds the link and the frames that a command's settings describe."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import torch

from otfs_torch.arguments.options import option_parameters, remember_options
from otfs_torch.arguments.schema import PILOT_SETTINGS, Plan
from otfs_torch.config.catalog import COMPONENTS
from otfs_torch.config.components import (
    checked_options,
    construct,
    shipped,
    target_class,
    without_foreign_options,
)
from otfs_torch.config.settings import Settings
from otfs_torch.core.constellations import QAM
from otfs_torch.core.grid import Grid
from otfs_torch.evaluation.board import points_of
from otfs_torch.evaluation.identity import frames_identity, identity, impairments_identity
from otfs_torch.evaluation.resources import Resources
from otfs_torch.fading import ChannelModel, Measured, Mixture, PathList
from otfs_torch.files.records import differences, flattened
from otfs_torch.link.link import Link
from otfs_torch.receivers.simulated import Observer
from otfs_torch.results.store import Point
from otfs_torch.runtime.memory import check_memory, frame_bytes
from otfs_torch.simulation.frames import FrameSource
from otfs_torch.simulation.simulator import Simulator, round_to_bins
from otfs_torch.simulation.timeline import OPTIONS as TIME
from otfs_torch.simulation.timeline import Timeline
from otfs_torch.training.settings import Training
from otfs_torch.waveforms.base import Waveform

_USUAL_LEVELS = {"pilot_snr_db": (0, 10, 20, 30)}


class Setup:
    """Everything is built, and so checked, when it is first asked for.

    With `is_learning`, a file of channels keeps some of its frames apart for the test. By default
    it does so where there are checkpoints.

    Attributes:
        resolved: by setting, the config of each part that was built, with its class's defaults.
    """

    def __init__(self, settings: Settings, is_learning: bool | None = None) -> None:
        self.settings = settings
        self._is_learning = bool(settings.checkpoints) if is_learning is None else is_learning
        self.resolved: dict[str, dict[str, Any]] = {}

    def entry(self, component: str) -> dict[str, Any]:
        """The config of a component such as "waveform", which is `resolved` once it is built."""
        if component in self.resolved:
            return self.resolved[component]
        settings = self.settings
        return without_foreign_options(component, settings.plain(component), settings.typed)

    def config(self) -> dict[str, Any]:
        """All settings and all options of the parts as plain values, for `config.yaml`."""
        return self.settings.plain() | {name: self.entry(name) for name in COMPONENTS}

    def _options(
        self, setting: str, kind: type, entry: dict[str, Any], leading: int
    ) -> dict[str, Any]:
        named = checked_options(setting, kind, entry, leading)
        self.resolved[setting] = entry | named
        return named

    def build(self, setting: str, entry: dict[str, Any], *leading: Any) -> Any:
        """The object of a config's `entry`, whose class takes the `leading` arguments first."""
        kind = target_class(setting, entry["_target_"])
        named = self._options(setting, kind, entry, len(leading))
        return construct(setting, kind, *leading, **named)

    @cached_property
    def resources(self) -> Resources:
        return Resources.of(self.settings.plain())

    def _channel(self, setting: str, entry: dict[str, Any]) -> ChannelModel:
        kind = target_class(setting, entry["_target_"])
        takes = [parameter.name for parameter in option_parameters(kind, 0)]
        if (
            issubclass(kind, PathList | Measured)
            and "hold_out" in takes
            and "hold_out" not in entry
        ):
            entry = entry | {"hold_out": self._is_learning}
        named = self._options(setting, kind, entry, 0)
        if issubclass(kind, Mixture) and "channels" in takes:
            named["channels"] = [
                self._channel(f"{setting}.channels.{index}", shipped("channel", part, setting))
                for index, part in enumerate(named["channels"])
            ]
        model = construct(setting, kind, **named)
        remember_options(model, named)
        return model

    @cached_property
    def channel(self) -> ChannelModel:
        return self._channel("channel", self.entry("channel"))

    def _spread(self, waveform: Waveform) -> dict[str, Any]:
        """The link's, in seconds and hertz: the channel's, unless the settings give another."""
        settings, channel = self.settings, self.channel
        rounding = waveform, settings.whole_bins
        delay, high = round_to_bins(channel.max_delay, channel.max_doppler, *rounding)
        _, low = round_to_bins(0, channel.min_doppler, *rounding)
        spread = {"max_delay": float(delay), "max_doppler": float(high), "min_doppler": float(low)}
        given = settings.link.given()
        if "max_doppler" in given:
            spread["min_doppler"] = -given["max_doppler"]
        return spread | given

    def _waveform(self, grid: Grid) -> Waveform:
        entry = self.entry("waveform")
        kind, spread = target_class("waveform", entry["_target_"]), self._spread(Waveform(grid))
        if issubclass(kind, Waveform):
            usual = kind.usual_options(grid, max(0, spread["max_doppler"] - spread["min_doppler"]))
            takes = [parameter.name for parameter in option_parameters(kind, 1)]
            entry = entry | {k: x for k, x in usual.items() if k in takes and entry.get(k) is None}
        named = self._options("waveform", kind, entry, 1)
        if "." in str(entry.get("pulse")):
            named["pulse"] = target_class("waveform.pulse", entry["pulse"])()
        return construct("waveform", kind, grid, **named)

    @cached_property
    def link(self) -> Link:
        settings = self.settings
        grid = construct("grid", Grid, **asdict(settings.grid))
        tx, rx = settings.tx_antennas, settings.rx_antennas
        sizes = f"grid.delay_bins={grid.delay_bins} by grid.doppler_bins={grid.doppler_bins}"
        sizes += f" with {tx * rx} antenna pair(s)"
        if symbols := self.entry("pilots").get("symbols"):
            sizes += f" and pilots.symbols={symbols}"
        columns = max(grid.doppler_bins, symbols if isinstance(symbols, int) else 0)
        needed = frame_bytes(grid.delay_bins * columns, tx * rx)
        check_memory(needed, sizes, grid.delay_bins, "delay bins")
        waveform = self._waveform(grid)
        named = self._spread(waveform)
        named |= {"tx_antennas": tx, "rx_antennas": rx}
        code = self.build("code", entry) if (entry := self.entry("code")) else None
        pilots = self.build("pilots", self.entry("pilots"))
        try:
            link = Link(waveform, pilots, constellation=QAM(settings.qam), code=code, **named)
        except (ValueError, TypeError) as error:
            raise ValueError(self._blamed(str(error).partition("=")[0]) + str(error)) from None
        if size := settings.batch_size:
            check_memory(
                size * frame_bytes(grid.size, tx * rx), f"batch_size={size}", size, "frames"
            )
        return link

    @cached_property
    def receivers_link(self) -> Link:
        """The link that estimators, detectors and models assume."""
        spread = self.settings.receiver.given()
        return construct("receiver", self.link.expecting, **spread) if spread else self.link

    @cached_property
    def observer(self) -> Observer:
        assumed = self.settings.receiver
        return construct(
            "receiver", Observer, noise=assumed.noise, noise_error_db=assumed.noise_error_db
        )

    def listed(self, group: str) -> dict[str, Any]:
        """The "impairments" or the "metrics", by label."""
        built = {
            label: self.build(f"{group}.{label}", shipped(group, x, f"{group}.{label}._target_"))
            for label, x in self.settings.plain(group).items()
        }
        self.resolved[group] = {label: self.resolved[f"{group}.{label}"] for label in built}
        return built

    def _blamed(self, option: str) -> str:
        """What to put before a complaint about the link's `option`, so that it names a setting."""
        settings = self.settings
        if option.startswith(("guard", "position")):
            return "pilots."
        if option == "rate":
            return "code."
        if option not in settings.plain("link"):
            return ""
        if option in settings.link.given():
            return "link."
        values = flattened({"channel": self.entry("channel")})
        typed = [f"{key}={values[key]}" for key in settings.typed & values.keys()]
        return f"With {' and '.join(sorted(typed)) or 'channel=' + self.channel.name}, "

    @cached_property
    def source(self) -> FrameSource:
        settings, impairments = self.settings, list(self.listed("impairments").values())
        timeline = Timeline(self.link, *(getattr(settings, name) for name in TIME))
        if settings.dataset is None:
            drawing = settings.seed, settings.whole_bins, settings.antenna_gains
            dtype = getattr(torch, settings.dtype)
            return Simulator(
                self.link, self.channel, *drawing, dtype, impairments, **timeline.describe()
            )
        from otfs_torch.data.saved import SavedFrames  # h5py is slow to import

        saved = SavedFrames(settings.dataset, self.link, impairments)
        stored = {key: x for key, x in saved.identity.items() if key in ("impairments", *TIME)}
        wanted = impairments_identity(impairments) | timeline.describe()
        usual = {name: getattr(Timeline, name) for name in TIME}
        changed = differences(flattened(usual | stored), flattened(usual | wanted))
        if changed := changed or self._typed_otherwise(saved.name, frames_identity(saved)):
            raise ValueError(
                f"dataset={settings.dataset} was made with {changed}. Give the settings "
                "that it was generated with."
            )
        return saved

    def _typed_otherwise(self, name: str, drawn_with: dict[str, Any]) -> str:
        """How the typed settings of the channels differ from a dataset's, which would ignore them.

        The dataset's channel has the `name`, and `drawn_with` holds its frames' settings. A seed
        may differ, since it also seeds a model.
        """
        settings = self.settings
        if settings.typed & {"channel", "channel._target_"} and self.channel.name != name:
            return differences({"channel": name}, {"channel": self.channel.name})
        drawing = {key: getattr(settings, key) for key in ("whole_bins", "antenna_gains", "dtype")}
        wanted = flattened(drawing | {"channel": identity(self.channel)})
        typed = {
            key: x for key, x in wanted.items() if ".".join(key.split(".")[:2]) in settings.typed
        }
        stored = flattened(drawn_with)
        return differences({key: stored.get(key) for key in typed}, typed)

    def plan(self, **replaced: Any) -> Plan:
        """The board's settings, with some `replaced`. A pilot's level replaces the other kinds."""
        is_set = replaced.keys() & PILOT_SETTINGS
        levels = {} if is_set else self.settings.pilot_levels or _USUAL_LEVELS
        return Plan.of(self.settings.plain() | dict.fromkeys(PILOT_SETTINGS) | levels, **replaced)

    @cached_property
    def points(self) -> list[Point]:
        levels = self.settings.pilot_levels or _USUAL_LEVELS
        return points_of(self.link, levels, self.settings.data_snr_db)

    @property
    def training(self) -> Training:
        return construct("training", Training, **self.settings.plain("training")).on(self.source)
