"""Sparse Bayesian learning, with and without variances that antennas share."""

from dataclasses import replace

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
_FAINT = 0.2  # of the noise: a rough fit ignores the coordinates in which the atoms are weaker


def fixed_point(variance: Tensor, strength: Tensor, precision: Tensor) -> Tensor:
    """MacKay's update, γ ← |μ|² / (1 − Σ/γ) = γ |q|² / s."""
    return variance * (strength / precision)


def expectation_maximisation(variance: Tensor, strength: Tensor, precision: Tensor) -> Tensor:
    """γ ← |μ|² + Σ."""
    return variance * (variance * strength + (1 - variance * precision).clamp_min(0))


_UPDATES = {"fixed_point": fixed_point, "em": expectation_maximisation}


def learn_variances(
    groups: Groups,
    variance: Tensor,
    iterations: int,
    update: str = "fixed_point",
    tolerance: float = 0.0,
    smallest: float = SMALLEST_VARIANCE,
) -> Tensor:
    """The groups' variances γ [B, groups] after `SBL`'s updates, which start from `variance`."""
    settled = torch.zeros_like(variance[:, :1], dtype=torch.bool)
    for _ in range(iterations):
        updated = _UPDATES[update](variance, *groups.posterior(variance).evidence())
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

    def _variances(self, groups: Groups) -> Tensor:
        variance = self._even(groups)
        if self.initial_variance is not None:
            variance = torch.full_like(variance, self.initial_variance)
        return self._learned(groups, variance, self.iterations)

    def _learned(self, groups: Groups, variance: Tensor, iterations: int) -> Tensor:
        noisier = replace(groups, noise=self.noise_scale * groups.noise)
        return learn_variances(noisier, variance, iterations, self.update, self.tolerance)

    def _fit_near(self, measurement: Measurement, near: Fit, seen: Observation) -> Fit:
        """A few updates, from variances in proportion to the magnitudes of the gains `near`.

        The gains' powers would be closer, but a point that they have pruned would stay pruned.
        """
        if near.beside or not near.is_on(self.lattice):
            return super()._fit_near(measurement, near, seen)
        whole = self._problems(measurement)[0]
        share = near.power.detach().sqrt() + SMALLEST_VARIANCE
        share = share / share.sum(-1, keepdim=True)
        # Antennas that do not share their variances all start from the same ones.
        share = share.repeat_interleave(len(whole.noise) // len(share), 0)
        share = share.repeat_interleave(whole.atoms.shape[1] // self.lattice.size, 1)
        gains, order = [], []
        for problems, groups in whole.above_noise(_FAINT):
            parts = groups.split()
            starts = share[problems].split([len(part.noise) for part in parts])
            for part, start in zip(parts, starts, strict=True):
                gains.append(part.posterior(self._learned(part, start, _UPDATES_NEAR)).mean)
            order.append(problems)
        return Fit.on(self.lattice, whole.by_antenna(torch.cat(gains)[torch.cat(order).argsort()]))


class RGBL(SBL):
    """Row-group Bayesian learning (Srivastava, Singh, Jagannatham and Hanzo, Algorithm 2).

    `SBL` in which all pairs of antennas share each point's variance. The options are `SBL`'s. The
    paper's are whole bins, `update="em"`, `iterations=50`, `tolerance=1e-6`,
    `initial_variance=1` and `noise_scale=1`; the default update gets further in fewer steps.
    """

    is_stateless = True
    _across_rx = True
    _across_tx = True
