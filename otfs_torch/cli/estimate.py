"""`otfs-estimate`."""

import sys
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
import yaml
from torch import nn

from otfs_torch.arguments.checks import NotApplicableError
from otfs_torch.arguments.options import plain_defaults
from otfs_torch.cli.errors import FailedFramesError, UsageError, checking
from otfs_torch.cli.sent_link import (
    learned_layout,
    named_methods,
    typed_estimators,
    warn_of_pilot_every,
    with_sent_link,
)
from otfs_torch.config.components import shipped, target_class
from otfs_torch.config.methods import Methods, method, methods
from otfs_torch.config.settings import Settings
from otfs_torch.config.setup import Setup
from otfs_torch.contract.method import Receiver
from otfs_torch.detectors.base import Detector
from otfs_torch.estimators import Newton, Tracker
from otfs_torch.files.records import flattened, write_text
from otfs_torch.link.layout import Layout
from otfs_torch.link.link import Link
from otfs_torch.radio.recordings.analysis import analyse
from otfs_torch.radio.recordings.diagnosis import SENT
from otfs_torch.radio.recordings.recording import Recording
from otfs_torch.radio.recordings.transmit import Sent, is_same_pilot, with_learned_pilot
from otfs_torch.receivers.levels import OVERSHOOT
from otfs_torch.receivers.simulated import learned_pilot
from otfs_torch.report.recording import write_recording_page
from otfs_torch.results.folder import exclusive, refuse_outputs
from otfs_torch.results.table import write_csv


def _methods(experiment: Setup) -> Methods:
    """The named methods, or `newton`. A recording's paths may stray from the spread."""
    settings, entries = experiment.settings, typed_estimators(experiment.settings)
    if not settings.was_typed("estimators") and not settings.checkpoints:
        entries = {"newton": {"_target_": "newton"}}
    for label, entry in entries.items():
        target = shipped("estimators", entry, f"estimators.{label}._target_")["_target_"]
        kind = target_class(f"estimators.{label}", target)
        if issubclass(kind, Newton | Tracker) and "overshoot" in plain_defaults(kind):
            entry.setdefault("overshoot", OVERSHOOT)
    return named_methods(experiment, entries)


def _for_pilot(experiment: Setup, link: Link, label: str, built: Any) -> nn.Module:
    """The method `built`, for frames with the pilot of `link`. A trained one must have it."""
    if not isinstance(built, nn.Module):
        raise NotApplicableError("It needs the truth.")
    entry = experiment.entry("estimators").get(label, {})  # empty for one of `checkpoints`
    is_trained = not entry or entry.get("checkpoint") or learned_pilot(built)
    if isinstance(built, Receiver) and not any(x.endswith("overshoot") for x in flattened(entry)):
        link = replace(link, overshoot=OVERSHOOT)  # for any `Newton` that the receiver builds
    if link is not experiment.receivers_link and not is_trained:
        built = method(experiment, f"estimators.{label}", entry, link)
    if not is_same_pilot(getattr(built, "link", link).layout.pilot, link.layout.pilot):
        raise NotApplicableError("It was made for another pilot than the one that was sent.")
    return built


def _runnable(experiment: Setup, link: Link, found: Methods) -> tuple[dict[str, nn.Module], Any]:
    """The estimators and receivers that can run on `link`, and the first detector."""
    kept, detectors = {}, list(methods(experiment, "detectors").built.values())
    for label, built in found.built.items():
        if isinstance(built, Detector):
            detectors.insert(0, built)  # a named checkpoint goes before the config's
            continue
        try:
            kept[label] = _for_pilot(experiment, link, label, built)
        except NotApplicableError as reason:
            found.skipped[label] = str(reason)
    skipped = [f"Skipping {label}: {reason}" for label, reason in found.skipped.items()]
    if not kept:
        raise ValueError(" ".join(["No estimator can run.", *skipped, "Try estimators=[newton]."]))
    for line in skipped:
        print(line, file=sys.stderr)
    return kept, next(iter(detectors), None)


def _pilot_energy(
    settings: Settings, link: Link, sent: Sent | None, learned: Layout | None
) -> tuple[float | None, str]:
    """The pilot's energy and its origin, unless it is left to the recording."""
    symbols, share = len(link.layout.data_bins), learned.energy_share if learned else None
    if settings.pilot_energy is not None:
        return settings.pilot_energy, "from the command"
    # As on a board, a learned share of the energy overrides pilot_to_data_db.
    if sent and ("learned_pilot" in sent.link or not settings.was_typed("pilot_to_data_db")):
        return sent.pilot_energy, "as sent"
    if share is not None:
        return float(symbols * share / (1 - share)), "as learned"
    if not settings.was_typed("pilot_to_data_db"):
        return None, ""
    if len(ratios := settings.pilot_to_data_db or ()) != 1:
        raise ValueError(f"pilot_to_data_db={list(ratios)} must be a number.")
    return symbols * 10 ** (ratios[0] / 10), "from the command"


def _settled(settings: Settings, recording: Recording, sent: Sent | None) -> set[str]:
    """What is set already. A spread is not, since a wider one can still help."""
    typed = {name for name in settings.typed if not name.startswith(("link.", "sync"))}
    typed |= {"sync"} if recording.is_searched else set()
    typed |= {"swap_iq"} if settings.preamble else set()
    return typed | {*SENT, "grid"} if sent and sent.link else typed


@torch.no_grad()
def estimate(settings: Settings) -> None:
    """Write the paths, bits and page of the recording that `settings` name."""
    with ExitStack() as stack:
        with checking():
            if settings.recording is None:
                raise ValueError("recording is not set. Add recording=FILE.")
            warn_of_pilot_every(settings)
            file, sent = settings.recording, Sent(settings.sent) if settings.sent else None
            settings = with_sent_link(settings, sent) if sent else settings
            experiment = Setup(settings)
            out, resources, named = settings.out, experiment.resources, _methods(experiment)
            learned = learned_layout(named)
            pilot = learned.pilot if learned else None
            pilot = sent.learned_pilot if sent else pilot
            link = with_learned_pilot(experiment.receivers_link, pilot)
            built, detector = _runnable(experiment, link, named)
            known = sent.contents(link) if sent else {}
            refuse_outputs(out)
            recording = Recording(file, link, settings, stack)
            levels = (
                recording.level("noise_var", settings.noise_var, "from the command"),
                recording.level("pilot_energy", *_pilot_energy(settings, link, sent, learned)),
            )
            size = resources.frames_at_once(link, methods=built.values())
            parts = [range(len(recording))[i : i + size] for i in range(0, len(recording), size)]
            for part in parts:  # a bad frame late in the file should not waste the work before it
                recording.read(part)
            stack.enter_context(exclusive(out))
            refuse_outputs(out)
        settled = _settled(settings, recording, sent)
        try:
            found = analyse(
                recording, levels, built, detector, known, parts, resources.device, out, settled
            )
        except NotApplicableError as refusal:
            raise UsageError(str(refusal)) from None
        write_csv(found.table, out / "levels.csv")
        write_recording_page(out, recording, levels, found)
        write_text(out / "config.yaml", yaml.safe_dump(experiment.config(), sort_keys=False))
    print(*recording.remarks, *found.summary, sep="\n")
    if sent and not link.layout.shares_frame and recording.data is None:
        print("There is no BER, since no data was detected. Send it with pilots=embedded.")
    print(f"Report on {len(found.table)} frame(s): {out / 'report.html'}")
    if found.has_failed:
        raise FailedFramesError("\n".join(found.problems))
    for problem in found.problems:
        print(f"warning: {problem}", file=sys.stderr)
