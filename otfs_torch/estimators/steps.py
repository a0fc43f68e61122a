"""Fits paths to frames of known data in `linearised` steps, whose dictionary the frames share."""

import torch
from torch import Tensor

from otfs_torch.estimators.base import PathEstimator
from otfs_torch.linalg.tensors import without_autocast
from otfs_torch.link.observation import Observation
from otfs_torch.sensing.known import KnownFrames, echoes_through
from otfs_torch.sensing.linearised import (
    Step,
    can_linearise,
    is_too_wide_to_interpolate,
    linearised,
)
from otfs_torch.sensing.solvers.fit import Fit

_MOST_STEPS = 5


@without_autocast
def fit_in_steps(
    estimator: PathEstimator, known: KnownFrames, around: Fit, seen: Observation, is_final: Tensor
) -> Fit:
    """The paths of the `known` frames of `seen`, in steps from the paths `around`.

    A frame whose fit `is_final` [B] takes steps until their error is lost in the noise. Any other
    frame takes one rough step. A frame is fitted in its own atoms if its steps stay long, or if the
    link cannot be linearised. Frames of soft symbols are `stretched` first.
    """
    link, lattice, fit = estimator.link, estimator._only_points(), around  # noqa: SLF001
    echoes = echoes_through(link, around, known.sent)
    known = known.stretched(echoes)
    if known.noise.is_meta or not can_linearise(link):
        return _exactly(estimator, known, seen)
    hasty = estimator._hasty()  # noqa: SLF001
    moving = torch.arange(len(known.noise), device=known.noise.device)
    for count in range(_MOST_STEPS):
        latest, rest, still = fit[moving], known[moving], []
        if count:
            echoes = echoes_through(link, latest, rest.sent)
        for step in linearised(link, rest, latest, echoes, lattice):
            frames = moving[step.frames]
            found = _fitted(hasty, step, fit[frames], seen.of_frames(frames), is_final[frames])
            fit = fit.overwritten(frames, found)
            still.append(frames[is_final[frames] & ~step.has_settled(link, found)])
        if not len(moving := torch.cat(still).sort().values):
            return fit
    return fit.overwritten(moving, _exactly(estimator, known[moving], seen.of_frames(moving)))


def _fitted(
    estimator: PathEstimator, step: Step, near: Fit, seen: Observation, is_final: Tensor
) -> Fit:
    """The fit to one `step`. It is a rough one except in the frames [B] where it `is_final`."""
    measurement = step.measurement
    return Fit.by_case(
        is_final,
        lambda x: estimator._fit_known(measurement[x], seen.of_frames(x)),  # noqa: SLF001
        lambda x: estimator._fit_near(measurement[x], near[x], seen.of_frames(x)),  # noqa: SLF001
    )


def _exactly(estimator: PathEstimator, known: KnownFrames, seen: Observation) -> Fit:
    link, lattice = estimator.link, estimator._only_points()  # noqa: SLF001
    # Where few frames come here, the subspace of a wide spread is not worth finding.
    is_rare = is_too_wide_to_interpolate(link) and can_linearise(link)
    measurement = known.measured_directly(link) if is_rare else known.measured(link, lattice)
    return estimator._fit_known(measurement, seen)  # noqa: SLF001
