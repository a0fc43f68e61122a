"""Fits paths to frames of known data in `linearised` steps, whose dictionary the frames share."""

import torch
from torch import Tensor

from otfs_torch.estimators.base import PathEstimator
from otfs_torch.linalg.tensors import indices_of, without_autocast
from otfs_torch.link.observation import Observation
from otfs_torch.sensing.known import KnownFrames
from otfs_torch.sensing.linearised import can_linearise, is_too_wide_to_interpolate, linearised
from otfs_torch.sensing.solvers.fit import Fit

_MOST_STEPS = 5


@without_autocast
def fit_in_steps(
    estimator: PathEstimator, known: KnownFrames, around: Fit, seen: Observation, is_final: Tensor
) -> Fit:
    """The paths of the `known` frames of `seen`, in steps from the paths `around`.

    A frame whose fit `is_final` [B] takes steps until their error is lost in the noise. Any other
    frame takes one rough step. Where the link cannot be linearised, each frame has its own atoms.
    """
    if known.noise.is_meta or not can_linearise(estimator.link):
        return _exactly(estimator, known, seen)
    groups = [(_settled, indices_of(is_final)), (_rough, indices_of(~is_final))]
    groups = [(fit, frames) for fit, frames in groups if len(frames)]
    fits = [fit(estimator, known[x], around[x], seen.of_frames(x)) for fit, x in groups]
    return Fit.gather(fits, [frames for _, frames in groups])


def _exactly(estimator: PathEstimator, known: KnownFrames, seen: Observation) -> Fit:
    link, lattice = estimator.link, estimator._only_points()  # noqa: SLF001
    # Where few frames come here, the subspace of a wide spread is not worth finding.
    is_rare = is_too_wide_to_interpolate(link) and can_linearise(link)
    measurement = known.measured_directly(link) if is_rare else known.measured(link, lattice)
    return estimator._fit_known(measurement, seen)  # noqa: SLF001


def _rough(estimator: PathEstimator, known: KnownFrames, around: Fit, seen: Observation) -> Fit:
    steps = linearised(estimator.link, known, around, estimator._only_points())  # noqa: SLF001
    fits = [
        estimator._fit_near(x.measurement, around[x.frames], seen.of_frames(x.frames))  # noqa: SLF001
        for x in steps
    ]
    return Fit.gather(fits, [x.frames for x in steps])


def _settled(estimator: PathEstimator, known: KnownFrames, around: Fit, seen: Observation) -> Fit:
    """Steps until they are short. A frame in which they stay long is fitted in its own atoms."""
    link, fit = estimator.link, around
    moving = torch.arange(len(known.noise), device=known.noise.device)
    for _ in range(_MOST_STEPS):
        still = []
        for step in linearised(link, known[moving], fit[moving], estimator._only_points()):  # noqa: SLF001
            frames = moving[step.frames]
            own = estimator._fit_known(step.measurement, seen.of_frames(frames))  # noqa: SLF001
            fit = fit.overwritten(frames, own)
            still.append(frames[~step.has_settled(link, own)])
        if not len(moving := torch.cat(still).sort().values):
            return fit
    return fit.overwritten(moving, _exactly(estimator, known[moving], seen.of_frames(moving)))
