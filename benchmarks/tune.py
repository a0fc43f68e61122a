"""Tunes every baseline on each experiment's validation frames, and writes `conf/tuned/`.

All get the same search: each option in turn tries its listed values, twice over, for the lowest
mean NMSE in dB over the experiment's SNRs. A value is taken only if a paired test finds it better.
"""

import argparse
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from benchmarks.jobs import in_parallel
from benchmarks.leaderboard import POINTS, TOO_SLOW
from benchmarks.rivals import RIVALS
from otfs_torch.benchmark.experiments.components import shipped
from otfs_torch.benchmark.experiments.composing import compose
from otfs_torch.benchmark.experiments.methods import method
from otfs_torch.benchmark.experiments.setup import Setup
from otfs_torch.results.ranks import ratio_db
from otfs_torch.runtime.catalog import CONF
from otfs_torch.runtime.checks import NotApplicableError
from otfs_torch.runtime.records import write_text

Options = dict[str, Any]
_SHARE_OF_FRAMES = 0.25  # of the leaderboard's
_FRAMES = (
    {name: frames for name, (frames, _) in POINTS.items()}
    | dict.fromkeys(RIVALS, 128)
    | {"radar": 256, "zak_cnn": 128}
)
_LEVEL = 0.2  # two-sided: taking a value that is no better costs little
_WORTH_DB = 0.05


def _each(name: str, *values: Any) -> list[Options]:
    return [{name: value} for value in values]


def _grids(*values: int | None) -> list[Options]:
    return [{"delay_oversampling": n, "doppler_oversampling": n} for n in values]


_GRIDS = _grids(1, None)
_PURSUIT = [_each("margin", 0.0, 1.5, 3.5, 6.0), _each("ridge", 0.0, 1.0, 8.0, 64.0)]
_SBL = [_GRIDS, _each("noise_scale", 1.0, 1.5, 3.0, 8.0), _each("iterations", 10, 20)]
_STOP = [_each("noise_stop", 0.0, 6.0, 10.0), _each("tolerance", 1e-4, 1e-5)]
# `mmle` and `data_aided` stay as their papers print them, beside tuned rows.
SEARCH: dict[str, list[list[Options]]] = {
    "threshold": [_each("sigmas", 1.0, 2.0, 3.0, 4.0), _each("region", "spread", "frame")],
    "omp": _PURSUIT,
    "omp_fine": [_grids(4, 2), *_PURSUIT],
    "omp_ignoring_squint": _PURSUIT,
    "rg_omp": _PURSUIT,
    "wiener": [_GRIDS],
    "sbl": _SBL,
    "rg_bl": _SBL,
    "focuss": [_GRIDS, _each("norm", 0.1, 0.8), _each("regularisation", 0.5, 1.0, 1.5, 3.0)],
    "offgrid_sbl": [_each("max_paths", 8, 24, 48), _each("sparsity", 0.01, 100.0)],
    "mmle_tuned": [*_STOP, _each("max_paths", 15, 40)],
    "tse": [*_STOP, _each("max_paths", 15, 40)],
    "path_by_path": [_each("tolerance", 5.0, 10.0, 20.0), _each("max_paths", 15, 30)],
    "newton": [_each("margin", 1.0, 2.0, 3.5, 6.0)],
}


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
        base = experiment.settings["estimators"][self.label]
        own = shipped("estimators", self.label, "estimators")
        fixed = {name for name, value in base.items() if own.get(name) != value}
        count = self.frames or int(_FRAMES[self.experiment] * _SHARE_OF_FRAMES)
        size = experiment.resources.frames_at_once(experiment.link)
        batches = [
            experiment.source.draw(min(size, count - start), start, "validation")
            for start in range(0, count, size)
        ]
        points = sorted(experiment.points)
        points = list(dict.fromkeys([points[0], points[len(points) // 2], points[-1]]))
        tried: dict[str, np.ndarray] = {}

        def errors(options: Options) -> np.ndarray:
            entry = base | options
            built = method(experiment, f"estimators.{self.label}", entry)
            if (key := repr(sorted(entry.items()))) not in tried:
                each = [torch.cat([x.nmse(built(x.observe(*p))) for x in batches]) for p in points]
                tried[key] = torch.stack(each).double().numpy()
            return tried[key]

        best: Options = {}
        for candidate in (x for option in 2 * SEARCH[self.label] for x in option):
            with suppress(NotApplicableError):
                if not fixed & candidate.keys() and is_better(
                    errors(best | candidate), errors(best)
                ):
                    best |= candidate
        return best


def is_better(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether the NMSEs `one` [points, frames] are surely and usefully below `other`."""
    scale = other.mean(1, keepdims=True)
    gain = -10 * np.log10(one.mean(1) / other.mean(1)).mean()
    gap = ratio_db((one / scale).sum(0), (other / scale).sum(0), _LEVEL)
    return bool(gain > _WORTH_DB and gap.high < 0)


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
    parser.add_argument("--frames", type=int, help="by default a quarter of the leaderboard's")
    parser.add_argument("--out", type=Path, default=CONF / "tuned")
    parser.add_argument("--processes", type=int, help="by default one a core")
    arguments = parser.parse_args(words)
    labels: dict[Tuning, list[str]] = {}
    for experiment, label in product(arguments.experiments, arguments.estimators):
        if label not in TOO_SLOW.get(experiment, ()):
            tuning = Tuning(experiment, label, arguments.frames).stand_in()
            labels.setdefault(tuning, []).append(label)
    for tuning, options in in_parallel(Tuning.run, list(labels), arguments.processes):
        for label in labels[tuning]:
            write(arguments.out, tuning.experiment, label, options)
            print(f"{tuning.experiment} {label}: {options or 'its own options'}", flush=True)


if __name__ == "__main__":
    main()
