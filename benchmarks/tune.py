"""Tunes every baseline on each experiment's validation frames, and writes `conf/tuned/`."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
import torch
import yaml

from benchmarks.jobs import in_parallel
from benchmarks.rivals import RIVALS
from otfs_torch.arguments.options import plain_defaults
from otfs_torch.config.catalog import CONF
from otfs_torch.config.components import shipped, target_class
from otfs_torch.config.composing import compose
from otfs_torch.config.methods import method
from otfs_torch.config.setup import Setup
from otfs_torch.evaluation.tuning import SEARCH, Options, search, without
from otfs_torch.files.records import write_text
from otfs_torch.metrics import NMSE
from otfs_torch.results.store import Point

# Validation frames.
_FRAMES = (
    {"zak_hybrid": 128, "zak_embedded": 64, "zak_jakes": 64, "radar": 64}
    | {"squint": 8, "mimo_mmwave": 8}
    | dict.fromkeys(("zak_tdl", "zak_tdl_c", "zak_superimposed", "zak_coded", "zak_cnn"), 32)
    | dict.fromkeys(("otfs_vs_ofdm", "aero_mmle", "dzt_data_aided"), 32)
    | dict.fromkeys(("mimo_rg", "mimo_random", "mimo_embedded", *RIVALS), 32)
)
_TOO_SLOW = {("squint", "offgrid_sbl")}  # many seconds a frame


@dataclass(frozen=True)
class Tuning:
    """One estimator on one experiment or rival link. What that itself sets stays as it is."""

    experiment: str
    label: str
    frames: int | None = None

    @property
    def _link(self) -> list[str]:
        if rival := RIVALS.get(self.experiment):
            return [f"+exp={rival.experiment}", f"rival={self.experiment}"]
        return [f"+exp={self.experiment}"]

    def stand_in(self) -> "Tuning":
        """The tuning that gives this one's options: on one antenna `rg_bl` is `sbl`."""
        if self.label != "rg_bl":
            return self
        link = Setup(compose(self._link)).link
        return self if link.has_antennas else replace(self, label="sbl")

    @torch.no_grad()
    def run(self) -> Options:
        """The options that differ from the estimator's own."""
        overrides = [*self._link, "tuned=none", f"estimators=[{self.label}]"]
        experiment = Setup(compose(overrides))
        base = experiment.settings.plain("estimators", self.label)
        own = shipped("estimators", self.label, "estimators")
        fixed = {name for name, value in base.items() if own.get(name) != value}
        count = self.frames or _FRAMES[self.experiment]
        size = experiment.resources.frames_at_once(experiment.link)
        batches = [
            experiment.source.draw(min(size, count - start), start, "validation")
            for start in range(0, count, size)
        ]
        points = sorted(experiment.points)
        points = list(dict.fromkeys([points[0], points[len(points) // 2], points[-1]]))

        def nmse(built: object, point: Point) -> torch.Tensor:
            steps = (x for own in batches for x in experiment.observer.follow(built, own, point))
            return torch.cat([NMSE()(step.frames, step.reception) for step in steps])

        def errors(entry: Options) -> np.ndarray:
            built = method(experiment, f"estimators.{self.label}", entry)
            return torch.stack([nmse(built, point) for point in points]).double().numpy()

        start = plain_defaults(target_class(self.label, base["_target_"])) | base
        return search(without(SEARCH[self.label], fixed), errors, start)


def write(folder: Path, experiment: str, label: str, options: Options) -> None:
    """Put one estimator's options into the experiment's file, beside the others'."""
    file = folder / f"{experiment}.yaml"
    held = yaml.safe_load(file.read_text("utf-8"))["tuning"] if file.exists() else {}
    held[label] = options
    held = {name: own for name, own in held.items() if own}
    heading = f"# @package _global_\n# The baselines' options for {experiment}, from `make tune`.\n"
    write_text(file, heading + yaml.safe_dump({"tuning": held}, default_flow_style=None))


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", nargs="+", choices=_FRAMES, default=list(_FRAMES))
    parser.add_argument("--estimators", nargs="+", choices=SEARCH, default=list(SEARCH))
    parser.add_argument("--frames", type=int, help="by default 8 to 128")
    parser.add_argument("--out", type=Path, default=CONF / "tuned")
    parser.add_argument("--processes", type=int, help="by default one a core")
    arguments = parser.parse_args(words)
    labels: dict[Tuning, list[str]] = {}
    for experiment, label in product(arguments.experiments, arguments.estimators):
        if (experiment, label) not in _TOO_SLOW:
            tuning = Tuning(experiment, label, arguments.frames).stand_in()
            labels.setdefault(tuning, []).append(label)
    for tuning, options in in_parallel(Tuning.run, list(labels), arguments.processes):
        for label in labels[tuning]:
            write(arguments.out, tuning.experiment, label, options)
            print(f"{tuning.experiment} {label}: {options or 'its own options'}", flush=True)


if __name__ == "__main__":
    main()
