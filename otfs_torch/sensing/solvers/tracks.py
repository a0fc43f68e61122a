"""Moving paths and their uncertainty, fitted to the latest pilots of a sequence.

Time u is in frames, 1 / (Doppler bin), and zero at the latest pilot. A path is a row of reals:

    (Re g, Im g for each pair of antennas; delay d; Doppler v; their rates ḋ and v̇),

and at the time u it has the gain g · exp(j2π(vu + v̇u²/2)), the delay d + ḋu and the Doppler v + v̇u.
The cost of all rows θ is minus their log-posterior:

    Σ_pilots ‖y − echo(θ)‖² / σ²  +  δᵀΛδ − 2bᵀδ  +  Σ θ² / (2 · prior variance),    δ = θ − θ₀.

Λ and b stand for the pilots that are no longer kept, linearised at θ₀: a fixed-lag smoother.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from otfs_torch.linalg.solvers import loaded_cholesky
from otfs_torch.linalg.tensors import energy, indices_of, phasor
from otfs_torch.sensing.dictionary import Dictionary
from otfs_torch.sensing.solvers.fit import Fit

DELAY, DOPPLER, DELAY_RATE, DOPPLER_RATE = range(-4, 0)  # the last columns of a path's row
_LONGEST_STEP = 0.3  # bins
_SETTLED = 0.05  # noise variances that a step must promise
_PLACE_STIFFNESS = 1.0  # a step of a bin costs this, which keeps a path without power in place


class BySequence:
    """A dataclass whose tensors all have the sequences as their first axis."""

    def _tensors(self) -> dict[str, Tensor]:
        held = {x.name: getattr(self, x.name) for x in fields(self)}  # type: ignore[arg-type]
        return {name: x for name, x in held.items() if isinstance(x, Tensor | BySequence)}  # type: ignore[misc]

    def _with(self, changes: dict[str, Any]) -> Self:
        return replace(self, **changes)  # type: ignore[type-var]

    def __getitem__(self, sequences: Tensor) -> Self:
        return self._with({name: x[sequences] for name, x in self._tensors().items()})

    def index_copy(self, axis: int, sequences: Tensor, other: Self) -> Self:
        """With `other` in the place of `sequences`."""
        pairs = self._tensors().items()
        return self._with({k: x.index_copy(axis, sequences, getattr(other, k)) for k, x in pairs})


@dataclass(frozen=True)
class Pilots(BySequence):
    """The kept pilots: `values` [B, K, rx, R] with `noise` [B, K], at the `times` u, last at zero.

    `bounds` are the lowest and highest delay and Doppler that a path may have.
    """

    dictionary: Dictionary
    values: Tensor
    noise: Tensor
    times: tuple[float, ...]
    bounds: tuple[tuple[float, float], tuple[float, float]]


@dataclass(frozen=True)
class Track(BySequence):
    """What is known of B sequences' paths.

    Attributes:
        paths: θ, [B, P, D], in double precision.
        is_live: [B, P]. Other rows are padding, with zero gain.
        anchor, information, pull: θ₀ [B, P, D], Λ [B, P, D, P, D] and b [B, P, D].
        kept: [B], how many of the latest pilots count.
        rate_variance: [B, 2], the prior's for ḋ and v̇.
    """

    paths: Tensor
    is_live: Tensor
    anchor: Tensor
    information: Tensor
    pull: Tensor
    kept: Tensor
    rate_variance: Tensor

    @classmethod
    def of(cls, fit: Fit, rate_variance: Tensor) -> "Track":
        """The paths of one pilot, with nothing known from before it."""
        gain = torch.view_as_real(fit.gain.to(torch.complex128).movedim(-1, 1)).flatten(2)
        places = torch.stack([x.expand(gain.shape[:2]) for x in (fit.delay, fit.doppler)], -1)
        paths = torch.cat([gain, places, torch.zeros_like(places)], -1)
        nothing = paths.new_zeros(*paths.shape, *paths.shape[1:])
        kept, variance = paths.new_ones(len(paths), dtype=torch.long), rate_variance.to(paths)
        pull = torch.zeros_like(paths)
        return cls(paths, gain.any(-1), paths, nothing, pull, kept, variance.expand(len(paths), 2))

    def fit(self, rx: int, time: float = 0.0) -> Fit:
        """The paths at `time`."""
        paths = advanced(self.paths, time)
        gain = _gains(paths).unflatten(-1, (rx, -1)).movedim(1, -1)
        return Fit(gain, paths[..., DELAY], paths[..., DOPPLER])

    def resized(self, count: int) -> "Track":
        """With `count` rows, the live ones first."""
        more = max(0, count - self.paths.shape[1])
        is_live = nn.functional.pad(self.is_live, (0, more))
        order = is_live.byte().argsort(dim=1, descending=True, stable=True)[:, :count]
        paths, anchor, pull = (
            nn.functional.pad(x, (0, 0, 0, more)).take_along_dim(order[..., None], 1)
            for x in (self.paths, self.anchor, self.pull)
        )
        information = nn.functional.pad(self.information, (0, 0, 0, more) * 2)
        information = information.take_along_dim(order[:, :, None, None, None], 1)
        information = information.take_along_dim(order[:, None, None, :, None], 3)
        return Track(
            paths,
            is_live.gather(1, order),
            anchor,
            information,
            pull,
            self.kept,
            self.rate_variance,
        )

    def with_prior(self, information: Tensor, pull: Tensor) -> "Track":
        """With the flat Λ and b about its own paths. Padding loses its part of them."""
        live = self.is_live[..., None].expand_as(self.paths).flatten(1)
        information = (information * (live[:, None] & live[..., None])).view_as(self.information)
        pull = (pull * live).view_as(self.paths)
        return replace(self, anchor=self.paths, information=information, pull=pull)

    def prior(self) -> tuple[Tensor, Tensor, Tensor]:
        """The flat Λ and b about its own paths, and the prior's cost there."""
        offset, pull = (self.paths - self.anchor).flatten(1), self.pull.flatten(1)
        information = self.information.flatten(3).flatten(1, 2)
        pushed = (information @ offset[..., None])[..., 0]
        return information, pull - pushed, (offset * (pushed - 2 * pull)).sum(-1)

    def later(self, time: float, memory: float) -> "Track":
        """With its zero at `time`, and Λ and b times `memory`."""
        information, pull, _ = self.prior()
        paths = advanced(self.paths, time)
        back = _advance_jacobian(paths, -time)
        information = information.view_as(self.information)
        information = torch.einsum("bpia,bpiqj,bqjc->bpaqc", back, information, back)
        pull = torch.einsum("bpia,bpi->bpa", back, pull.view_as(paths))
        return replace(self, paths=paths).with_prior(
            memory * information.flatten(3).flatten(1, 2), memory * pull.flatten(1)
        )

    def forgetting(self, rows: Tensor) -> "Track":
        """With all that the prior knew of the paths `rows` [B, P] integrated out."""
        information, pull, _ = self.prior()
        gone = rows[..., None].expand_as(self.paths).flatten(1)
        cross = information * gone[..., None]
        ridge = 1e-9 * information.diagonal(dim1=1, dim2=2) + 1e-9 + ~gone
        solved = torch.cholesky_solve(cross, loaded_cholesky(cross * gone[:, None], ridge)).mT
        keep = ~gone
        information = (information - solved @ cross) * (keep[:, None] & keep[..., None])
        return self.with_prior(information, (pull - (solved @ pull[..., None])[..., 0]) * keep)


def _gains(paths: Tensor) -> Tensor:
    return torch.view_as_complex(paths[..., :DELAY].unflatten(-1, (-1, 2)).contiguous())


def _turn(paths: Tensor, time: Tensor | float) -> Tensor:
    return phasor(time * (paths[..., DOPPLER] + paths[..., DOPPLER_RATE] * time / 2))


def advanced(paths: Tensor, time: float) -> Tensor:
    """The rows [..., D] at `time`."""
    gain = torch.view_as_real(_gains(paths) * _turn(paths, time)[..., None]).flatten(-2)
    rates = paths[..., DELAY_RATE:]
    return torch.cat([gain, paths[..., DELAY:DELAY_RATE] + time * rates, rates], -1)


def _advance_jacobian(paths: Tensor, time: float) -> Tensor:
    """∂ advanced / ∂ paths, [..., D, D]."""
    size = paths.shape[-1]
    jacobian = torch.eye(size).to(paths).expand(*paths.shape, size).clone()
    units = _gains(torch.eye(size).to(paths)[:DELAY]) * _turn(paths, time)[..., None, None]
    jacobian[..., :DELAY, :DELAY] = torch.view_as_real(units).flatten(-2).mT
    across = torch.view_as_real(2j * math.pi * _gains(advanced(paths, time))).flatten(-2)
    jacobian[..., :DELAY, DOPPLER] = time * across
    jacobian[..., :DELAY, DOPPLER_RATE] = time**2 / 2 * across
    jacobian[..., DELAY, DELAY_RATE] = jacobian[..., DOPPLER, DOPPLER_RATE] = time
    return jacobian


class _Echoes:
    """The derivatives of the kept pilots by a track's rows, in units of the noise."""

    def __init__(self, track: Track, pilots: Pilots) -> None:
        paths, count = track.paths[:, None], len(pilots.times)
        self._time = time = paths.new_tensor(pilots.times)[:, None]
        counts = torch.arange(count, 0, -1, device=paths.device) <= track.kept[:, None]
        weight = counts / pilots.noise.double().sqrt()
        delay, doppler = (
            (paths[..., place] + time * paths[..., place + 2]).clamp(*ends).flatten(1)
            for place, ends in zip((DELAY, DOPPLER), pilots.bounds, strict=True)
        )
        atoms = pilots.dictionary.with_slopes(delay, doppler).unflatten(2, (count, -1))
        factor = _turn(paths, time) * weight[..., None] * track.is_live[:, None]
        self._atoms = atoms * factor[:, None, ..., None, None]  # [B, 3, K, P, tx, R]
        self.values = pilots.values * weight[..., None, None]

    def by_gains(self) -> Tensor:
        """[B, P, 2 · rx · tx, K, rx, R]."""
        atoms, rx = self._atoms[:, 0].permute(0, 2, 3, 1, 4), self.values.shape[2]
        parts = (
            torch.eye(rx).to(atoms)[:, None, None, None, :, None]
            * atoms.new_tensor([1, 1j])[:, None, None, None]
        )
        return (atoms[:, :, None, :, None, :, None] * parts).flatten(2, 4)

    def of_paths(self, paths: Tensor) -> Tensor:
        """Each path's echo and its slopes by delay and Doppler: [3, B, P, K, rx, R]."""
        gain = _gains(paths).unflatten(-1, (self.values.shape[2], -1))
        return torch.einsum("bskptn,bprt->sbpkrn", self._atoms, gain)

    def by_places(self, echoes: Tensor) -> Tensor:
        """[B, P, 4, K, rx, R], from `of_paths`."""
        (echo, by_delay, by_doppler), time = echoes, self._time[..., None]
        turning = 2j * math.pi * time * echo
        rates = time * by_delay, time * (by_doppler + turning / 2)
        return torch.stack([by_delay, by_doppler + turning, *rates], 2)


def _real_rows(columns: Tensor) -> Tensor:
    """[B, P, D, K, rx, R] as real rows [B, P · D, samples]."""
    return torch.view_as_real(columns.flatten(3)).flatten(3).flatten(1, 2)


@dataclass(frozen=True)
class Linearised(BySequence):
    """A `track` whose gains are the best for its places, and the cost's model around it.

    Attributes:
        residual: [B, K, rx, R], in units of the noise.
        curvature, descent: half the cost's Hessian, and minus half its gradient, flat.
        latest: the part of that curvature which is the latest pilot's.
    """

    track: Track
    cost: Tensor
    residual: Tensor
    curvature: Tensor
    descent: Tensor
    latest: Tensor

    def covariance(self) -> Tensor:
        """Twice the flat covariance of the rows."""
        return torch.cholesky_inverse(loaded_cholesky(self.curvature, 0.0))


def _ridge(track: Track, pilots: Pilots) -> Tensor:
    """1 / (2 · prior variance) of each entry. Gains have a prior as wide as the whole channel."""
    wide = energy(pilots.values[:, -1]).mean(-1).maximum(pilots.noise[:, -1])
    ridge = torch.zeros_like(track.paths)
    ridge[..., :DELAY] = 1 / wide[:, None, None]
    ridge[..., DELAY_RATE:] = 0.5 / track.rate_variance[:, None]
    return ridge


def linearised(track: Track, pilots: Pilots) -> Linearised:
    """Variable projection: the best gains, and the Gauss-Newton model around them."""
    echoes, ridge, paths = _Echoes(track, pilots), _ridge(track, pilots), track.paths.clone()
    paths[..., :DELAY] = 0
    by_gains, live = echoes.by_gains(), track.is_live[..., None].expand_as(paths)
    rows, is_gain = _real_rows(by_gains), live[..., :DELAY].flatten(1)
    known = track.information[:, :, :DELAY, :, :DELAY].flatten(3).flatten(1, 2)
    pull = replace(track, paths=paths).prior()[1].view_as(paths)[..., :DELAY].flatten(1)
    normal = rows @ rows.mT + known * (is_gain[:, None] & is_gain[..., None])
    target = (
        rows @ torch.view_as_real(echoes.values).flatten(1)[..., None] + (pull * is_gain)[..., None]
    )
    gains = torch.cholesky_solve(target, loaded_cholesky(normal, ridge[..., :DELAY].flatten(1)))
    paths[..., :DELAY] = gains.view_as(paths[..., :DELAY])

    track, each = replace(track, paths=paths), echoes.of_paths(paths)
    residual = echoes.values - each[0].sum(1)
    columns = torch.cat([by_gains, echoes.by_places(each)], 2)
    rows, last, live = _real_rows(columns), _real_rows(columns[:, :, :, -1:]), live.flatten(1)
    information, pull, cost = track.prior()
    descent = (rows @ torch.view_as_real(residual).flatten(1)[..., None])[..., 0] + pull
    cost = cost + energy(residual, 3) + (ridge * paths.square()).sum((1, 2))
    descent = (descent - (ridge * paths).flatten(1)) * live
    ridge[..., DELAY:DELAY_RATE] = _PLACE_STIFFNESS
    curvature = rows @ rows.mT + information * (live[:, None] & live[..., None])
    curvature = curvature + ridge.flatten(1).diag_embed()
    return Linearised(track, cost, residual, curvature, descent, last @ last.mT)


def refined(track: Track, pilots: Pilots, iterations: int) -> Linearised:
    """After Levenberg-Marquardt steps on all rows together."""
    ends = track.paths.new_tensor([-math.inf, math.inf]).repeat(track.paths.shape[-1], 1)
    ends[DELAY:DELAY_RATE] = ends.new_tensor(pilots.bounds)
    low, high = ends.T
    state = linearised(replace(track, paths=track.paths.clamp(low, high)), pilots)
    damping = torch.full_like(state.cost, 1e-5)
    for _ in range(iterations):
        paths = state.track.paths
        free = (paths != high.where(state.descent.view_as(paths) > 0, low)).flatten(1)
        diagonal = state.curvature.diagonal(dim1=1, dim2=2)
        curvature = state.curvature * (free[:, None] & free[..., None])
        factor = loaded_cholesky(curvature, diagonal * (damping[:, None] + ~free))
        step = torch.cholesky_solve((state.descent * free)[..., None], factor)[..., 0]
        if not len(moving := indices_of((step * state.descent).sum(-1) > _SETTLED)):
            break
        step = step.view_as(paths)[moving].clamp(-_LONGEST_STEP, _LONGEST_STEP)
        moved = replace(state.track[moving], paths=(paths[moving] + step).clamp(low, high))
        trial = linearised(moved, pilots[moving])
        is_better = trial.cost < state.cost[moving]
        damping[moving] *= torch.where(is_better, 0.1, 100.0)
        state = state.index_copy(0, moving[is_better], trial[indices_of(is_better)])
    return state


def summarised(track: Track, pilots: Pilots, keep: int) -> Track:
    """With all but its latest `keep` pilots moved into Λ and b."""
    old = len(pilots.times) - keep
    information, pull, _ = track.prior()
    if old > 0:
        echoes = _Echoes(track, pilots)
        each = echoes.of_paths(track.paths)
        rows = _real_rows(torch.cat([echoes.by_gains(), echoes.by_places(each)], 2)[:, :, :, :old])
        residual = torch.view_as_real((echoes.values - each[0].sum(1))[:, :old]).flatten(1)
        information, pull = (
            information + rows @ rows.mT,
            pull + (rows @ residual[..., None])[..., 0],
        )
    return replace(track.with_prior(information, pull), kept=track.kept.clamp_max(keep))
