"""Builds an experiment's estimators, detectors and trained models."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from otfs_torch.benchmark.board import kind_of
from otfs_torch.benchmark.experiments.components import (
    build,
    checked_options,
    construct,
    shipped,
    target_class,
)
from otfs_torch.benchmark.experiments.experiment import Experiment
from otfs_torch.link.link import Link
from otfs_torch.metrics.oracles import Oracle
from otfs_torch.runtime.checks import NotApplicableError
from otfs_torch.runtime.options import remember_options
from otfs_torch.runtime.shipped import checkpoint_file
from otfs_torch.training.checkpoints import Checkpoint
from otfs_torch.waveforms.base import waveform_options


@dataclass
class Methods:
    """Built methods by label, and why others were skipped."""

    built: dict[str, Any] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    shipped: set[str] = field(default_factory=set)

    def add(self, name: str, model: nn.Module) -> str:
        """Add `model` under `name`, numbered if that is taken, and give its label."""
        if name in self.shipped:  # a user's own training takes the plain name
            self.shipped.remove(name)
            self.built = {k + "_shipped" * (k == name): v for k, v in self.built.items()}
        self.skipped.pop(name, None)
        label, copy = name, 1
        while label in self.built:
            copy += 1
            label = f"{name}_{copy}"
        self.built[label] = model
        return label


def _assumed(experiment: Experiment, setting: str, changes: Any) -> Link:
    """The link of a receiver that assumes another waveform, or other options of this one."""
    link = experiment.link
    if isinstance(changes, str) or "_target_" in changes:
        # A shipped waveform takes its squint from the experiment; an assumed one has none.
        entry = {
            k: v for k, v in shipped("waveform", changes, setting).items() if "${" not in str(v)
        }
    elif all(waveform_options(link.waveform).get(name) == value for name, value in changes.items()):
        settings = " or ".join(changes)
        raise NotApplicableError(f"It assumes what the link already is. Set the link's {settings}.")
    else:
        entry = experiment.settings["waveform"] | changes
    return link.assuming(build(setting, entry, link.grid))


def _trained(setting: str, entry: dict[str, Any], link: Link, kind: type) -> nn.Module:
    """The model in the entry's `checkpoint`, which also holds its options."""
    file = checkpoint_file(str(entry["checkpoint"]))
    checkpoint = Checkpoint.read(file)
    for name in entry.keys() - {"_target_", "checkpoint", "name"}:
        if entry[name] != checkpoint.options.get(name):
            raise ValueError(
                f"{setting}.{name}={entry[name]} is not the option that {file.name} has."
            )
    try:
        return checkpoint.build(file, link, kind)
    except NotApplicableError as reason:
        raise NotApplicableError(str(reason).replace(str(file), file.name)) from None


def method(
    experiment: Experiment, setting: str, entry: dict[str, Any], link: Link | None = None
) -> Any:
    """An estimator, detector or model. Its options may name others."""
    entry |= shipped(setting.partition(".")[0], entry, f"{setting}._target_")
    if entry.get("assume"):
        link = _assumed(experiment, f"{setting}.assume", entry["assume"])
    link = link or experiment.link
    kind = target_class(setting, entry["_target_"])
    if entry.get("checkpoint"):
        return _trained(setting, entry, link, kind)
    if not issubclass(kind, nn.Module | Oracle):
        raise TypeError(f"{setting}._target_={entry['_target_']} must be a torch.nn.Module.")
    # A bound may be told the channel model, which no estimator is.
    is_told = issubclass(kind, Oracle) and kind.takes_channel
    leading = (link, experiment.channel) if is_told else (link,)
    own = {name: value for name, value in entry.items() if name != "assume"}
    named = checked_options(setting, kind, own, len(leading))
    entry |= named
    for option, group in (("estimator", "estimators"), ("detector", "detectors")):
        if named.get(option) is not None:
            inner = shipped(group, named[option], f"{setting}.{option}")
            named[option] = method(experiment, f"{setting}.{option}", inner, link)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(experiment.seed)
        built = construct(setting, kind, *leading, **named)
    remember_options(built, named | ({"assume": entry["assume"]} if entry.get("assume") else {}))
    return built


def methods(experiment: Experiment, group: str) -> Methods:
    """The "estimators" or "detectors" that apply to the link."""
    found, link = Methods(), experiment.link
    for label, entry in experiment.settings[group].items():
        try:
            found.built[label] = method(experiment, f"{group}.{label}", entry, link)
        except NotApplicableError as reason:
            found.skipped[label] = str(reason)
        else:
            found.shipped |= {label} if kind_of(found.built[label]) == "learned" else set()
    return found


def checkpoints(experiment: Experiment) -> Iterator[tuple[str, nn.Module]]:
    """Each checkpoint's label and model. `model._target_` names a user's class."""
    files = experiment.settings["checkpoints"] or []
    for name in files if isinstance(files, list) else [files]:
        file = checkpoint_file(str(name))
        checkpoint = Checkpoint.read(file)
        named = target_class("model", experiment.settings["model._target_"])
        yield checkpoint.name, checkpoint.build(file, experiment.link, named)
