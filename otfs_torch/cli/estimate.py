"""`otfs-estimate`."""

import sys
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import torch
import yaml
from torch import Tensor, nn

from otfs_torch.cli.errors import checking
from otfs_torch.cli.experiment import Experiment
from otfs_torch.cli.methods import checkpoints, methods
from otfs_torch.cli.settings import Settings
from otfs_torch.core import checks
from otfs_torch.core.records import write_text
from otfs_torch.core.tensors import power
from otfs_torch.estimators import Newton
from otfs_torch.recordings.findings import collecting
from otfs_torch.recordings.levels import OVERSHOOT, Calibration
from otfs_torch.recordings.recording import Recording, checked_level, open_recording
from otfs_torch.report.recording import write_recording_page
from otfs_torch.results.csv_file import write_csv
from otfs_torch.results.folder import exclusive, refuse_outputs


def _estimators(experiment: Experiment) -> dict[str, nn.Module]:
    """Those that were typed, or `newton`. A recording's paths may stray from the spread."""
    settings = experiment.settings
    entries = settings["estimators"]
    if not settings.was_typed("estimators") and not settings["checkpoints"]:
        entries = {"newton": {"_target_": f"otfs_torch.estimators.{Newton.__name__}"}}
    elif "estimators" not in settings.typed:
        entries = {k: v for k, v in entries.items() if settings.was_typed(f"estimators.{k}")}
    for entry in entries.values():
        if entry["_target_"].endswith(f".{Newton.__name__}"):
            entry.setdefault("overshoot", OVERSHOOT)
    settings.values["estimators"] = entries
    chosen = methods(experiment, "estimators")
    found = {label: m for label, m in chosen.built.items() if isinstance(m, nn.Module)}
    reasons = chosen.skipped | dict.fromkeys(chosen.built.keys() - found, "It needs the truth.")
    for name, model in checkpoints(experiment):
        found[name + f"_{len(found)}" * (name in found)] = model
    told = [f"Skipping {label}: {reason}" for label, reason in reasons.items()]
    if not found:
        raise ValueError(f"No estimator can run. {' '.join(told)} Try estimators=[newton].")
    print(*told, sep="\n", end="\n" * bool(told), file=sys.stderr)
    return found


def _levels(experiment: Experiment, recording: Recording) -> dict[str, tuple[Tensor | None, str]]:
    """Each level for each frame, with its origin. The command goes before the file."""
    settings, link = experiment.settings, experiment.link
    typed = {"noise_var": settings["noise_var"], "pilot_energy": settings["pilot_energy"]}
    if typed["pilot_energy"] is None and settings.was_typed("pilot_to_data_db"):
        ratio = settings["pilot_to_data_db"]
        ratio = ratio[0] if isinstance(ratio, list) and len(ratio) == 1 else ratio
        ratio = checks.number("pilot_to_data_db", ratio, -100, 150)
        typed["pilot_energy"] = int(link.data_mask.sum()) * 10 ** (ratio / 10)
    has_data = recording.data is not None or link.layout.shares_frame
    found: dict[str, tuple[Tensor | None, str]] = {}
    for name, value in typed.items():
        if value is not None:
            level = torch.full((len(recording),), checked_level(name, value), dtype=torch.float64)
            found[name] = level, "from the command"
        elif (stated := recording.level(name)) is not None:
            found[name] = stated, "from the file"
        else:
            found[name] = None, "estimated" if has_data or name == "noise_var" else "assumed"
    return found


def estimate(settings: Settings) -> None:
    """Write the paths, bits and page of the recording that `settings` name."""
    with ExitStack() as stack:
        with checking():
            if settings["recording"] is None:
                raise ValueError("recording is not set. Add recording=FILE.")
            experiment = Experiment(settings)
            link, out = experiment.link, experiment.out
            estimators = _estimators(experiment)
            detector = next(iter(methods(experiment, "detectors").built.values()), None)
            file = Path(str(settings["recording"])).expanduser()
            reading = (settings[name] for name in ("variable", "axes", "prefix"))
            recording = stack.enter_context(open_recording(file, link, *reading))
            levels, size = _levels(experiment, recording), experiment.effort.frames_at_once(link)
            parts = [range(len(recording))[i : i + size] for i in range(0, len(recording), size)]

            def read(part: range) -> tuple[Tensor, Tensor | None]:
                data = None if recording.data is None else recording.data.read(part)
                return recording.pilot.read(part), data

            for part in parts:  # a bad frame late in the file should not waste the work before it
                read(part)
            stack.enter_context(exclusive(out))
            refuse_outputs(out)
        used = []
        with collecting(link, estimators, detector, out) as findings:
            for part in parts:
                calibration = Calibration(link, *read(part))
                stated = (x if x is None else x[part.start : part.stop] for x, _ in levels.values())
                found = calibration.calibrate(*stated)
                noise_var = found.seen.noise_var * found.scale.square()
                columns = {
                    "frame": part,
                    "noise_var": noise_var,
                    "pilot_energy": found.seen.pilot_energy,
                }
                used.append(pd.DataFrame(columns))
                for own in findings.values():
                    own.add(calibration, found, part.start)
        table, first = pd.concat(used), read(range(1))[0][0, 0]
        write_csv(table, out / "levels.csv")
        received = power(link.layout.as_frames(first)).numpy()
        origins = {name: origin for name, (_, origin) in levels.items()}
        write_recording_page(out, file, link, received, table, origins, findings)
        write_text(out / "config.yaml", yaml.safe_dump(settings.values, sort_keys=False))
    for label, own in findings.items():
        print(f"{label}: {', '.join(own.written) or 'no paths or bits to write'}")
    print(f"Report on {len(table)} frame(s): {out / 'report.html'}")
