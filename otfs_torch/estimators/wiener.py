"""The Wiener filter."""

from torch import Tensor

from otfs_torch.estimators.gaussian import GaussianEstimator
from otfs_torch.linalg.tensors import energy
from otfs_torch.sensing.solvers.groups import Groups


class Wiener(GaussianEstimator):
    """ĥ = Aᴴ(AAᴴ + Gσ²I)⁻¹y: the linear MMSE filter for unit power spread evenly over G points.

    Args:
        link: the link.
        delay_oversampling, doppler_oversampling: grid points a bin; by default as in `SBL`.
    """

    is_stateless = True
    _needs_principal_axes = True

    def _variances(self, groups: Groups) -> Tensor:
        return self._even(groups)

    def _gains(self, groups: Groups) -> Tensor:
        if groups.atoms.requires_grad:  # a change of the atoms takes AAᴴ off the diagonal
            return super()._gains(groups)
        # The coordinates are the grid's principal axes, so AAᴴ is diagonal.
        spectrum = energy(groups.atoms.flatten(1, 2).mT)
        weights = (spectrum + self.lattice.size * groups.noise[:, None]).reciprocal()
        return groups.correlate(groups.values * weights[:, None])
