"""Damped Gauss-Newton steps on the delays and Dopplers of all paths together."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from otfs_torch.linalg.solvers import loaded_cholesky
from otfs_torch.linalg.tensors import energy, indices_of, power
from otfs_torch.link.link import Link
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.solvers.aliases import sees_aliases
from otfs_torch.sensing.solvers.least_squares import by_antenna, wide_variance

_LONGEST_STEP = 0.4  # bins
# A step is taken if it promises this many noise variances, plus a share of what the paths still to
# come will explain, since those move every path again. That is taken for no more than the latest
# one did, so that a search never ends on paths that are still moving.
_SETTLED, _SHARE = 0.05, 0.02


@dataclass
class Linearised:
    """Paths at `places` [B, 2, P], and the cost's local model with the gains projected out."""

    places: Tensor
    gain: Tensor  # [B, rx, tx, P], up to a phase for each path: refit before use
    residual: Tensor  # [B, rx, R]
    cost: Tensor  # [B]
    descent: Tensor  # [B, 2P], minus half the cost's gradient
    curvature: Tensor  # [B, 2P, 2P]

    def overwrite(self, frames: Tensor, other: "Linearised", sources: Tensor) -> None:
        for entry in fields(self):
            chosen = getattr(other, entry.name).index_select(0, sources)
            getattr(self, entry.name).index_copy_(0, frames, chosen)


@dataclass(frozen=True)
class PathPrior:
    """Gaussian priors on P paths: their places' `mean` and `precision` [2, P] in bins, and their
    gains' `variance` [P]."""

    mean: Tensor
    precision: Tensor
    variance: Tensor


def refine(
    link: Link,
    measurement: Measurement,
    places: Tensor,
    iterations: int,
    overshoot: float = 0.0,
    prior: PathPrior | None = None,
    earlier_cost: Tensor | None = None,
) -> Linearised:
    """Levenberg-Marquardt steps from `places` [B, 2, P], within `overshoot` bins of the spread.

    `earlier_cost` [B] is that without the last path, in a search that may add more.
    """
    spread, slack = link.spread, overshoot
    low = places.new_tensor([[-slack], [spread.min_doppler - slack]])
    high = places.new_tensor([[spread.max_delay + slack], [spread.max_doppler + slack]])
    wraps = sees_aliases(link)
    if wraps:
        low[1], high[1] = -torch.inf, torch.inf

    def confined(places: Tensor) -> Tensor:
        if wraps:
            places = torch.stack([places[:, 0], spread.folded(places[:, 1])], 1)
        return places.clamp(low, high)

    noise, coordinates = measurement.noise, measurement.values.shape[1:].numel()
    if prior is None:
        variance = wide_variance(measurement)
    else:
        variance = prior.variance.repeat_interleave(link.tx_antennas)
    gain_ridge = noise[:, None] / variance
    state = _linearise(measurement, confined(places), gain_ridge, prior)
    damping = torch.full_like(state.cost, 1e-3)
    most_noise = noise * (coordinates + 3 * coordinates**0.5)
    for _ in range(iterations):
        outward = torch.where(state.descent.view_as(places) > 0, high, low)
        free = (state.places != outward).flatten(1)
        curvature, descent = state.curvature * (free[:, None] & free[..., None]), state.descent
        ridge = damping[:, None] * curvature.diagonal(dim1=1, dim2=2).abs() + noise[:, None]
        step = torch.cholesky_solve((descent * free)[..., None], loaded_cholesky(curvature, ridge))
        unexplained = state.cost - most_noise
        if earlier_cost is not None:
            unexplained = unexplained.minimum(earlier_cost - state.cost)
        promise = (step[..., 0] * descent).sum(-1)
        moving = indices_of(promise > _SETTLED * noise + _SHARE * unexplained.clamp_min(0))
        if not len(moving):
            break
        step = step[moving].view(len(moving), 2, -1).clamp(-_LONGEST_STEP, _LONGEST_STEP)
        moved = confined(state.places[moving] + step)
        trial = _linearise(measurement[moving], moved, gain_ridge[moving], prior)
        better = trial.cost < state.cost[moving]
        damping[moving] *= torch.where(better, 0.1, 30.0)
        accepted = indices_of(better)
        state.overwrite(moving[accepted], trial, accepted)
    return state


def _linearise(
    measurement: Measurement, places: Tensor, ridge: Tensor, prior: PathPrior | None
) -> Linearised:
    """Variable projection: the best gains at `places`, and the Gauss-Newton model around them."""
    values = measurement.values
    terms = measurement.dictionary.local_model(*places.unbind(1))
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
        offset = (places - prior.mean).flatten(1).to(noise)
        cost, descent = cost + (stiffness * offset.square()).sum(-1), descent - stiffness * offset
        curvature = curvature + stiffness.diag_embed()
    return Linearised(places, by_antenna(gains, tx), residual, cost, descent, curvature)
