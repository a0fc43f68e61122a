"""Sparse Bayesian learning, with and without variances that antennas share."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from otfs_torch.arguments import checks
from otfs_torch.estimators.gaussian import GaussianEstimator
from otfs_torch.linalg.tensors import all_true
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.solvers.fit import Fit
from otfs_torch.sensing.solvers.groups import Groups

SMALLEST_VARIANCE = 1e-12
_UPDATES_NEAR = 2
_HASTY_SHARE = 0.4  # of `iterations`: so many hasty updates prune about as far as all plain ones
# Of the noise: a rough and a hasty fit ignore the coordinates in which the atoms are weaker.
_FAINT_IF_ROUGH, _FAINT_IF_HASTY = 0.2, 0.01
_NEGLIGIBLE = 0.3  # of the noise: both fits stop updating the points that together hold less

Update = Callable[[Tensor, Tensor, Tensor], Tensor]


def fixed_point(variance: Tensor, strength: Tensor, precision: Tensor) -> Tensor:
    """MacKay's update, γ ← |μ|² / (1 − Σ/γ) = γ |q|² / s."""
    return variance * (strength / precision)


def hasty_fixed_point(variance: Tensor, strength: Tensor, precision: Tensor) -> Tensor:
    """`fixed_point`, with the ratio r = |q|² / s raised to the power 3 − 2γs where it is below one.

    Under MacKay's update, a point that the frame does not need (γs ≈ 0) shrinks by about the same r
    in every update. Here it takes three such steps at once, and a well-determined point (γs ≈ 1)
    takes one. Both updates stand still at r = 1.
    """
    ratio, determined = strength / precision, (variance * precision).clamp(0, 1)
    return variance * ratio * ratio.clamp(SMALLEST_VARIANCE, 1) ** (2 - 2 * determined)


def expectation_maximisation(variance: Tensor, strength: Tensor, precision: Tensor) -> Tensor:
    """γ ← |μ|² + Σ."""
    return variance * (variance * strength + (1 - variance * precision).clamp_min(0))


_UPDATES = {"fixed_point": fixed_point, "em": expectation_maximisation}


def learn_variances(
    groups: Groups,
    variance: Tensor,
    iterations: int,
    update: Update = fixed_point,
    tolerance: float = 0.0,
    smallest: float = SMALLEST_VARIANCE,
) -> Tensor:
    """The groups' variances γ [B, groups] after `SBL`'s updates, which start from `variance`."""
    settled = torch.zeros_like(variance[:, :1], dtype=torch.bool)
    for _ in range(iterations):
        updated = update(variance, *groups.posterior(variance).evidence())
        updated = torch.where(settled, variance, updated.clamp_min(smallest))
        settled = settled | ((updated - variance).square().sum(-1, True) < tolerance)
        variance = updated
        if all_true(settled):
            break
    return variance


class SBL(GaussianEstimator):
    """Sparse Bayesian learning on a grid over the spread.

    Each point's gain has a variance γ, which is learned from the frame by maximising the
    evidence. The estimate keeps every point. Each pair of antennas has its own variances.
    `error_variance` is the posterior's. As its prior was fitted to the same frame, it is 1 to 8 dB
    below the true error.

    Args:
        link: the link.
        delay_oversampling, doppler_oversampling: grid points a bin. By default the finest, up to
            4, that keeps the grid within 600 points.
        iterations: the most updates.
        update: "fixed_point" (MacKay's) or "em".
        tolerance: stop once an update moves the variances by less than this squared distance.
        initial_variance: every point's first γ. By default they sum to one.
        noise_scale: the variances are learned as if the noise were this much stronger, which
            prunes more points.
    """

    is_stateless = True
    _is_hasty = False

    def __init__(
        self,
        link: Link,
        delay_oversampling: int | None = None,
        doppler_oversampling: int | None = None,
        iterations: int = 10,
        update: str = "fixed_point",
        tolerance: float = 0.0,
        initial_variance: float | None = None,
        noise_scale: float = 1.5,
    ) -> None:
        super().__init__(link, delay_oversampling, doppler_oversampling)
        self.iterations = checks.whole("iterations", iterations)
        self.update = checks.choice("update", update, _UPDATES)
        self.tolerance = checks.number("tolerance", tolerance, 0)
        if initial_variance is not None:
            checks.positive("initial_variance", initial_variance)
        self.initial_variance = initial_variance
        self.noise_scale = checks.positive("noise_scale", noise_scale)

    def _first_variances(self, groups: Groups) -> Tensor:
        even = self._even(groups)
        return (
            even if self.initial_variance is None else torch.full_like(even, self.initial_variance)
        )

    def _variances(self, groups: Groups) -> Tensor:
        return self._learned(groups, self._first_variances(groups), self.iterations)

    def _noisier(self, groups: Groups) -> Groups:
        return replace(groups, noise=self.noise_scale * groups.noise)

    def _learned(self, groups: Groups, variance: Tensor, iterations: int) -> Tensor:
        update = hasty_fixed_point if self._is_hasty else _UPDATES[self.update]
        return learn_variances(self._noisier(groups), variance, iterations, update, self.tolerance)

    def _hasty(self) -> Self:
        twin = super()._hasty()
        if self.update != "fixed_point":
            return twin
        # On whole bins, neighbouring Dopplers take many updates to tell apart.
        share = 1 if self.lattice.doppler_oversampling == 1 else _HASTY_SHARE
        return twin._with(_is_hasty=True, iterations=math.ceil(share * self.iterations))  # noqa: SLF001

    def fit_paths(self, measurement: Measurement) -> Fit:
        if not (self._is_hasty and measurement.dictionary.is_shared) or measurement.noise.is_meta:
            return super().fit_paths(measurement)
        whole = self._problems(measurement)
        even = self._first_variances(whole)
        evidence = self._noisier(whole).even_evidence(even[:, :1])
        variance = hasty_fixed_point(even, *evidence).clamp_min(SMALLEST_VARIANCE)
        return self._fit_from(whole, variance, self.iterations - 1, _FAINT_IF_HASTY)

    def _fit_near(self, measurement: Measurement, near: Fit, seen: Observation) -> Fit:
        """A few updates, from variances in proportion to the magnitudes of the gains `near`.

        The gains' powers would be closer, but a point that they have pruned would stay pruned.
        """
        if near.beside or not near.is_on(self.lattice):
            return super()._fit_near(measurement, near, seen)
        whole = self._problems(measurement)
        share = near.power.detach().sqrt() + SMALLEST_VARIANCE
        share = share / share.sum(-1, keepdim=True)
        # Antennas that do not share their variances all start from the same ones.
        share = share.repeat_interleave(len(whole.noise) // len(share), 0)
        share = share.repeat_interleave(whole.atoms.shape[1] // self.lattice.size, 1)
        return self._fit_from(whole, share, _UPDATES_NEAR, _FAINT_IF_ROUGH)

    def _fit_from(self, whole: Groups, variance: Tensor, iterations: int, faint: float) -> Fit:
        """The paths after updates of `variance` [B, groups], in the coordinates in which the shared
        atoms have more than the share `faint` of the noise's power."""
        gains, order = [], []
        for problems, groups in whole.above_noise(faint):
            parts = groups.split()
            starts = variance[problems].split([len(part.noise) for part in parts])
            for part, start in zip(parts, starts, strict=True):
                gains.append(self._pruned_gains(part, start, iterations))
            order.append(problems)
        return Fit.on(self.lattice, whole.by_antenna(torch.cat(gains)[torch.cat(order).argsort()]))

    def _pruned_gains(self, groups: Groups, variance: Tensor, iterations: int) -> Tensor:
        """The gains after updates of `variance`. Only the first of them updates every point."""
        variance = self._learned(groups, variance, min(iterations, 1))
        few, index, is_kept = groups.without_weakest(variance, _NEGLIGIBLE)
        before = variance.gather(1, index)
        learned = self._learned(few, before, iterations - 1)
        variance = variance.scatter(1, index, learned.where(is_kept, before))
        # The pruned points keep their small gains, from which a later fit can let them grow again.
        return groups.posterior(variance, few.factor(learned)).mean


class RGBL(SBL):
    """Row-group Bayesian learning (Srivastava, Singh, Jagannatham and Hanzo, Algorithm 2).

    `SBL` in which all pairs of antennas share each point's variance. The options are `SBL`'s. The
    paper's are whole bins, `update="em"`, `iterations=50`, `tolerance=1e-6`,
    `initial_variance=1` and `noise_scale=1`; the default update gets further in fewer steps.
    """

    is_stateless = True
    _across_rx = True
    _across_tx = True
