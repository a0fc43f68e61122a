"""Searches the thresholds by which `turbo` and `data_aided` trust an older pilot or a prediction.

They are constants in the source, the same on every link. This runs the search that tunes the
baselines, on validation frames of several links at once, and prints any better values.
"""

import argparse
from contextlib import ExitStack
from functools import partial
from pkgutil import resolve_name
from unittest.mock import patch

import numpy as np
import torch

from benchmarks.jobs import in_parallel
from otfs_torch.config.composing import compose
from otfs_torch.config.methods import methods
from otfs_torch.config.setup import Setup
from otfs_torch.evaluation.tuning import Options, search, space_of

_AGEING = "+exp=zak_ageing pilot_snr_db=[30] data_snr_db=[20]"
_LINKS = (
    _AGEING,
    f"{_AGEING} pilot_lead=4",
    f"{_AGEING} channel=veh_a_jakes",
    "+exp=zak_ageing pilot_snr_db=[20] data_snr_db=[5]",
    "+exp=zak_tracking sequence=8 pilot_every=8 data_snr_db=[15]",
)
# For each estimator, the constants that are tuned on it, and their candidates.
_CANDIDATES: dict[str, dict[str, list[float]]] = {
    "turbo": {
        "soft_symbols._UNSURE": [0.15, 0.5],
        "soft_symbols._BEYOND_NOISE": [2.0, 8.0],
        "aided._FRAMES_KEPT": [1, 3],
        "prediction._TOO_STRONG": [1.5, 6.0],
        "base._MISFIT_A_GAIN": [1.5, 6.0],
        "base._MOST_FINER": [2, 3],
    },
    "data_aided_newton": {"data_aided._BIAS": [0.2, 0.5]},
}


@torch.no_grad()
def _nmse(label: str, constants: Options, frames: int, link: str) -> np.ndarray:
    """The NMSE of the estimator `label` on each validation frame of `link`."""
    setup = Setup(compose([*link.split(), f"estimators=[{label}]"]))
    estimator, (point,) = methods(setup, "estimators").built[label], setup.points
    with ExitStack() as stack:
        for name, value in constants.items():
            stack.enter_context(patch(f"otfs_torch.estimators.{name}", value))
        steps = setup.observer.follow(estimator, setup.source.draw(frames, 0, "validation"), point)
        errors = [x.frames.nmse(x.reception.channel) for x in steps if x.reception.channel]
    return torch.stack(errors, 1).flatten().double().numpy()


def _errors(label: str, frames: int, processes: int | None, constants: Options) -> np.ndarray:
    """The NMSEs [links, frames] with these `constants`, whose means it prints in dB."""
    each = in_parallel(partial(_nmse, label, constants, frames), _LINKS, processes)
    errors = np.stack([nmse for _, nmse in each])
    print(label, list(constants.values()), (10 * np.log10(errors.mean(1))).round(1), flush=True)
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=64, help="of each link; a multiple of 8")
    parser.add_argument("--processes", type=int, help="by default one a core")
    arguments = parser.parse_args()
    for label, candidates in _CANDIDATES.items():
        start = {name: resolve_name(f"otfs_torch.estimators.{name}") for name in candidates}
        errors = partial(_errors, label, arguments.frames, arguments.processes)
        print(f"{label}: {search(space_of(candidates), errors, start) or 'no better values'}")


if __name__ == "__main__":
    main()
