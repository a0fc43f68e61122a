"""The base of the estimators that put a Gaussian prior on each point of a grid."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from otfs_torch.estimators.base import PathEstimator
from otfs_torch.linalg.tensors import unit_probe, without_autocast
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation, Received
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.direct import DirectDictionary, Sounding
from otfs_torch.sensing.lattices import Lattice, finest_lattice
from otfs_torch.sensing.measure import measure_by_leakage
from otfs_torch.sensing.solvers.fit import Fit
from otfs_torch.sensing.solvers.groups import Groups, in_principal_axes

_DEFAULT_POINTS = 600


class GaussianEstimator(PathEstimator):
    """A subclass chooses the points' variances; the estimate is the posterior mean."""

    _decorrelates = True
    _across_rx = False
    _across_tx = False
    _needs_principal_axes = False  # of the lattice's atoms, and not just any axes that span them

    def __init__(
        self,
        link: Link,
        delay_oversampling: int | None = None,
        doppler_oversampling: int | None = None,
    ) -> None:
        super().__init__(link)
        self.lattice = finest_lattice(
            link, delay_oversampling, doppler_oversampling, _DEFAULT_POINTS
        )

    def _only_points(self) -> Lattice | None:
        return self.lattice

    def _problems(self, measurement: Measurement) -> Groups:
        """The measurement on the lattice."""
        atoms = partial(measurement.dictionary.table, self.lattice)
        if measurement.dictionary.spans == self.lattice and not self._needs_principal_axes:
            table, values = atoms(), measurement.values
        else:
            table, values = in_principal_axes(measurement, ("compact", self.lattice), atoms)
        return Groups.of(table, values, measurement.noise, self._across_rx, self._across_tx)

    def fit_paths(self, measurement: Measurement) -> Fit:
        groups = self._problems(measurement)
        gains = torch.cat([self._gains(part) for part in groups.split()])
        return Fit.on(self.lattice, groups.by_antenna(gains))

    @without_autocast
    def error_variance(self, seen: Observation) -> Tensor | None:
        # The variance is a small difference of large terms.
        precise = replace(seen, pilot=seen.pilot.to(torch.complex128))
        frames, parts = measure_by_leakage(self.link, precise)
        error = torch.cat([self._error_variance(part) for part in parts])
        error = error[torch.cat(frames).argsort()] if frames else error
        received = Received.pilot(self.link, seen)
        return error.reshape(received.batch_shape).to(received.noise_var)

    def _error_variance(self, measurement: Measurement) -> Tensor:
        """Σ_tx tr(Σ K): Σ is the gains' posterior covariance, and K[g, h] the mean product of the
        echoes of a unit symbol through the points g and h."""
        link, errors = self.link, []
        probe = unit_probe((1, 1, *link.grid.shape), measurement.values) / link.grid.size**0.5
        echoes = DirectDictionary(link.grid, [Sounding(link.waveform, probe)]).table(self.lattice)
        overlap = echoes[0, :, 0].conj() @ echoes[0, :, 0].mT
        for part in self._problems(measurement).split():
            variance = self._variances(part)
            each = variance.repeat_interleave(part.atoms.shape[2], -1)
            # Σ = Γ − UᴴU, with U = L⁻¹AΓ for the Cholesky factor L of the measurement's covariance.
            explained = part.posterior(variance).whitened_atoms() * each[..., None]
            by_tx = explained.unflatten(1, (self.lattice.size, -1)).transpose(1, 2)
            prior = each.unflatten(1, (self.lattice.size, -1)).sum(-1) @ overlap.diagonal().real
            errors.append(prior - (by_tx.conj() * (overlap.mT @ by_tx)).real.sum((1, 2, 3)))
        return torch.cat(errors).view(len(measurement), -1).mean(-1).clamp_min(0)

    def _even(self, groups: Groups) -> Tensor:
        """Unit power spread evenly over the grid, as variances [B, groups]."""
        return groups.noise.new_full(
            (len(groups.noise), groups.atoms.shape[1]), 1 / self.lattice.size
        )

    def _variances(self, groups: Groups) -> Tensor:
        """The prior's variances [B, groups]."""
        raise NotImplementedError

    def _gains(self, groups: Groups) -> Tensor:
        """The gains [B, columns, groups, members]."""
        return groups.posterior(self._variances(groups)).mean
