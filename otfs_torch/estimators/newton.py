"""Greedy path search with joint Gauss-Newton refinement."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from otfs_torch.core import checks
from otfs_torch.core.solvers import loaded_cholesky
from otfs_torch.core.tensors import energy, indices_of, power
from otfs_torch.estimators.base import PathEstimator
from otfs_torch.link.link import Link
from otfs_torch.sensing.aliases import sees_aliases
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.fit import Fit
from otfs_torch.sensing.growth import Growth
from otfs_torch.sensing.interpolated import REACH
from otfs_torch.sensing.lattices import finest_lattice
from otfs_torch.sensing.least_squares import by_antenna, fit_gains, noise_level

_SEARCH_POINTS = 1200
_LONGEST_STEP = 0.4  # bins
# A step is taken if it promises this many noise variances, plus a share of what the paths still to
# come will explain, since those move every path again.
_SETTLED, _SHARE = 0.2, 0.1


@dataclass
class _State:
    """Paths at `places` [B, 2, P], and the cost's local model with the gains projected out."""

    places: Tensor
    gain: Tensor  # [B, rx, tx, P]
    residual: Tensor  # [B, rx, R]
    cost: Tensor  # [B]
    descent: Tensor  # [B, 2P], minus half the cost's gradient
    curvature: Tensor  # [B, 2P, 2P]

    def overwrite(self, frames: Tensor, other: "_State", sources: Tensor) -> None:
        for entry in fields(self):
            getattr(self, entry.name)[frames] = getattr(other, entry.name)[sources]


class Newton(PathEstimator):
    """Near-maximum-likelihood paths, off any grid and without knowing how many there are.

    Adds the path that best matches the residual, refines all delays, Dopplers and gains together
    by damped Gauss-Newton steps, and stops when a new path explains no more than noise would.
    Antennas share the delays and Dopplers. Gradients flow through the final gains only.

    Args:
        link: the link.
        max_paths: the most paths.
        iterations: the most Gauss-Newton steps after each new path.
        margin: how far above the best match in pure noise a path must be, in noise variances.
            On the Zak paper's link the default makes a level of 6 noise variances.
        overshoot: how far a path may move beyond the spread, in bins, up to 0.5.
    """

    _decorrelates = True

    def __init__(
        self,
        link: Link,
        max_paths: int = 32,
        iterations: int = 8,
        margin: float = 3.5,
        overshoot: float = 0.0,
    ) -> None:
        super().__init__(link)
        self.max_paths = checks.whole("max_paths", max_paths)
        self.iterations = checks.whole("iterations", iterations, 0)
        self.overshoot = checks.number("overshoot", overshoot, 0, REACH - 0.1)
        gains = link.rx_antennas * link.tx_antennas
        self._level = noise_level(link, gains, checks.number("margin", margin, 0))
        self._search = finest_lattice(link, None, None, _SEARCH_POINTS)

    def fit_paths(self, measurement: Measurement) -> Fit:
        with torch.no_grad():
            found = self._grow(measurement)
        # Each path is shrunk as its own strength suggests, which also silences the padding.
        tx = self.link.tx_antennas
        variance = power(found.gain).mean((1, 2)).repeat_interleave(tx, -1)
        atoms = measurement.dictionary.atoms(found.delay, found.doppler).flatten(1, 2)
        ridge = measurement.noise[:, None] / variance.clamp_min(1e-20)
        gains = fit_gains(atoms * (variance > 0)[..., None], measurement.values, ridge)
        return Fit(by_antenna(gains, tx), found.delay, found.doppler)

    def _grow(self, measurement: Measurement) -> Fit:
        growth = Growth(measurement, self.max_paths, self.link.tx_antennas)
        residual, cost = measurement.values, energy(measurement.values, 2)
        places = residual.new_zeros(len(residual), 2, 0, dtype=torch.float64)
        for _ in range(self.max_paths):
            live = growth.measurement
            match = power(live.dictionary.correlate(self._search, residual)).sum((1, 3))
            best = (match / live.dictionary.energies(self._search)).argmax(-1, True)
            places = torch.cat([places, torch.stack(self._search.positions(best), 1)], -1)
            state = self._refine(live, places)
            keep = growth.keep(cost - state.cost > self._level * live.noise)
            if not len(keep):
                break
            places, residual, cost = state.places[keep], state.residual[keep], state.cost[keep]
            growth.record(state.gain[keep], places)
        return growth.fit()

    def _refine(self, measurement: Measurement, places: Tensor) -> _State:
        """Levenberg-Marquardt steps on all delays and Dopplers, kept within the spread."""
        spread, slack = self.link.spread, self.overshoot
        low = places.new_tensor([[-slack], [spread.min_doppler - slack]])
        high = places.new_tensor([[spread.max_delay + slack], [spread.max_doppler + slack]])
        wraps = sees_aliases(self.link)
        if wraps:
            low[1], high[1] = -torch.inf, torch.inf

        def confined(places: Tensor) -> Tensor:
            if wraps:
                places = torch.stack([places[:, 0], spread.folded(places[:, 1])], 1)
            return places.clamp(low, high)

        state = _linearise(measurement, confined(places))
        damping = torch.full_like(state.cost, 1e-3)
        noise, coordinates = measurement.noise, measurement.values.shape[1:].numel()
        most_noise = noise * (coordinates + 3 * coordinates**0.5)
        for _ in range(self.iterations):
            outward = torch.where(state.descent.view_as(places) > 0, high, low)
            free = (state.places != outward).flatten(1)
            curvature, descent = state.curvature * (free[:, None] & free[..., None]), state.descent
            ridge = damping[:, None] * curvature.diagonal(dim1=1, dim2=2).abs() + noise[:, None]
            step = torch.cholesky_solve(
                (descent * free)[..., None], loaded_cholesky(curvature, ridge)
            )
            unexplained = (state.cost - most_noise).clamp_min(0)
            promise = (step[..., 0] * descent).sum(-1)
            moving = indices_of(promise > _SETTLED * noise + _SHARE * unexplained)
            if not len(moving):
                break
            step = step[moving].view(len(moving), 2, -1).clamp(-_LONGEST_STEP, _LONGEST_STEP)
            trial = _linearise(measurement[moving], confined(state.places[moving] + step))
            better = trial.cost < state.cost[moving]
            damping[moving] *= torch.where(better, 0.1, 30.0)
            accepted = indices_of(better)
            state.overwrite(moving[accepted], trial, accepted)
        return state


def _linearise(measurement: Measurement, places: Tensor) -> _State:
    """Variable projection: the best gains at `places`, and the Gauss-Newton model around them."""
    values = measurement.values
    terms = measurement.dictionary.local_model(*places.unbind(1))
    frames, _, paths, tx, _ = terms.shape
    terms, count = terms.flatten(1, 3), paths * tx
    conjugate = terms.conj().resolve_conj()
    gram = conjugate @ terms.mT
    # A prior as wide as the whole channel stops close paths from cancelling with huge gains.
    prior = energy(values).mean(-1).maximum(measurement.noise)
    ridge = measurement.noise / prior
    factor = loaded_cholesky(gram[:, :count, :count], ridge[:, None])
    targets = torch.cat([gram[:, :count, count:], conjugate[:, :count] @ values.mT], -1)
    solved = torch.cholesky_solve(targets, factor)
    gains = solved[..., 2 * count :].mT
    residual = values - gains @ terms[:, :count]
    twice = gains.tile(2)
    projected = gram[:, count:, count:] - gram[:, count:, :count] @ solved[..., : 2 * count]
    curvature = (projected * (twice.mH @ twice)).real
    descent = (twice.conj() * (residual @ conjugate[:, count:].mT)).real
    return _State(
        places,
        by_antenna(gains, tx),
        residual,
        energy(residual, 2) + ridge * energy(gains, 2),
        descent.reshape(frames, -1, 2 * paths, tx).sum((1, 3)),
        curvature.reshape(frames, 2 * paths, tx, 2 * paths, tx).sum((2, 4)),
    )
