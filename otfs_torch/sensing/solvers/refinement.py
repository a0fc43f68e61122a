"""Damped Gauss-Newton steps on the delays and Dopplers of all paths together."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch.linalg.solvers import loaded_cholesky
from otfs_torch.linalg.tensors import energy, power
from otfs_torch.link.link import Link
from otfs_torch.link.spread import Spread
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.solvers.fit import by_antenna, sees_aliases, wide_variance
from otfs_torch.sensing.solvers.levenberg_marquardt import LocalModel, minimised

# A step is taken if it promises this many noise variances, plus a share of what the paths still to
# come will explain, since those move every path again. That is taken for no more than the latest
# one did, so that a search never ends on paths that are still moving.
_SETTLED, _SHARE = 0.05, 0.02


@dataclass(frozen=True)
class PathModel(LocalModel):
    """The local model of P paths' delays and Dopplers, its `point` [B, 2, P].

    The `gain` [B, rx, tx, P] is the best at that point, but only up to a phase for each path, so
    it must be refitted before use.
    """

    gain: Tensor


@dataclass(frozen=True)
class PathPrior:
    """Gaussian priors on P paths: the `mean` and `precision` [2, P] of their delays and Dopplers
    in bins, and their gains' `variance` [P]."""

    mean: Tensor
    precision: Tensor
    variance: Tensor


def path_bounds(spread: Spread, overshoot: float) -> list[list[float]]:
    """The lowest delay and Doppler, and then the highest, within `overshoot` bins of `spread`."""
    return [
        [-overshoot, spread.min_doppler - overshoot],
        [spread.max_delay + overshoot, spread.max_doppler + overshoot],
    ]


def refine(
    link: Link,
    measurement: Measurement,
    start: Tensor,
    iterations: int,
    overshoot: float = 0.0,
    prior: PathPrior | None = None,
    earlier_cost: Tensor | None = None,
) -> PathModel:
    """Minimises ‖y − Σ gain · atom(delay, Doppler)‖² + σ² Σ |gain|² / variance.

    The delays and Dopplers begin at `start` [B, 2, P], and stay within `overshoot` bins of the
    spread. A `prior` adds its penalty on them, and gives the variances. In a search that may add
    more paths, `earlier_cost` [B] is the cost without the last path.
    """
    noise, coordinates = measurement.noise, measurement.noisy_coordinates
    if prior is None:
        ridge = noise[:, None] / wide_variance(measurement)
    else:
        ridge = noise[:, None] / prior.variance.repeat_interleave(link.tx_antennas)
    spread, wraps = link.spread, sees_aliases(link)
    bounds = start.new_tensor(path_bounds(spread, overshoot))[..., None]
    if wraps:  # a path that leaves at one end of the Dopplers comes back at the other
        bounds[0, 1], bounds[1, 1] = -torch.inf, torch.inf

    def folded(point: Tensor) -> Tensor:
        return torch.stack([point[:, 0], spread.folded(point[:, 1])], 1) if wraps else point

    most_noise = noise * (coordinates + 3 * coordinates**0.5)

    def least_gain(cost: Tensor) -> Tensor:
        unexplained = cost - most_noise
        if earlier_cost is not None:
            unexplained = unexplained.minimum(earlier_cost - cost)
        return _SETTLED * noise + _SHARE * unexplained.clamp_min(0)

    return minimised(
        _linearise(measurement, folded(start.clamp(*bounds)), ridge, prior),
        lambda frames, point: _linearise(measurement[frames], folded(point), ridge[frames], prior),
        bounds,
        iterations,
        least_gain=least_gain,
        first_damping=1e-3,
        damping_growth=30.0,
        longest_step=0.4,
        ridge=noise[:, None],
    )


def _linearise(
    measurement: Measurement, point: Tensor, ridge: Tensor, prior: PathPrior | None
) -> PathModel:
    """Variable projection: the best gains at `point`, and the Gauss-Newton model around it."""
    values = measurement.values
    terms = measurement.dictionary.local_model(*point.unbind(1))
    frames, _, paths, tx, _ = terms.shape
    terms, count = terms.flatten(1, 3), paths * tx
    conjugate = terms.conj().resolve_conj()
    gram = conjugate @ terms.mT
    factor = loaded_cholesky(gram[:, :count, :count], ridge)
    targets = torch.cat([gram[:, :count, count:], conjugate[:, :count] @ values.mT], -1)
    solved = torch.cholesky_solve(targets, factor)
    gains = solved[..., 2 * count :].mT
    residual = values - gains @ terms[:, :count]
    twice = gains.tile(2)
    projected = gram[:, count:, count:] - gram[:, count:, :count] @ solved[..., : 2 * count]
    curvature = (projected * (twice.mH @ twice)).real
    descent = (twice.conj() * (residual @ conjugate[:, count:].mT)).real
    cost = energy(residual, 2) + (ridge * power(gains).sum(1)).sum(-1)
    descent = descent.reshape(frames, -1, 2 * paths, tx).sum((1, 3))
    if tx > 1:
        curvature = curvature.reshape(frames, 2 * paths, tx, 2 * paths, tx).sum((2, 4))
    if prior is not None:
        noise = measurement.noise[:, None]
        stiffness = noise * prior.precision.flatten() / 2
        offset = (point - prior.mean).flatten(1).to(noise)
        cost, descent = cost + (stiffness * offset.square()).sum(-1), descent - stiffness * offset
        curvature = curvature + stiffness.diag_embed()
    return PathModel(point, cost, descent, curvature, residual, by_antenna(gains, tx))
