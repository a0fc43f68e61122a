"""The base of the estimators that put a Gaussian prior on each point of a grid."""

import torch
from torch import Tensor

from otfs_torch.estimators.base import PathEstimator
from otfs_torch.link.link import Link
from otfs_torch.sensing.dictionary import Measurement, principal_basis, product
from otfs_torch.sensing.lattices import finest_lattice
from otfs_torch.sensing.solvers.fit import Fit
from otfs_torch.sensing.solvers.groups import Groups

_DEFAULT_POINTS = 600
_VALUES_AT_ONCE = 2**18


class GaussianEstimator(PathEstimator):
    """A subclass chooses the points' variances; the estimate is the posterior mean."""

    _decorrelates = True
    _across_rx = False
    _across_tx = False

    def __init__(
        self, link: Link, delay_oversampling: int | None, doppler_oversampling: int | None
    ) -> None:
        super().__init__(link)
        self.lattice = finest_lattice(
            link, delay_oversampling, doppler_oversampling, _DEFAULT_POINTS
        )

    def fit_paths(self, measurement: Measurement) -> Fit:
        dictionary = measurement.dictionary

        def compact() -> tuple[Tensor, Tensor]:
            table = dictionary.table(self.lattice)
            basis = principal_basis(table.flatten(1, 2), dictionary.negligible).to(table)
            return basis, table @ basis[:, None]

        basis, table = dictionary.memo(("compact", self.lattice), compact)
        values = product(measurement.values, basis)
        groups = Groups.of(table, values, measurement.noise, self._across_rx, self._across_tx)
        parts = groups.split(max(1, _VALUES_AT_ONCE // table[0].numel()))
        return Fit.on(self.lattice, groups.by_antenna(torch.cat([self._gains(x) for x in parts])))

    def _even(self, groups: Groups) -> Tensor:
        """Unit power spread evenly over the grid, as variances [B, groups]."""
        return groups.noise.new_full(
            (len(groups.noise), groups.atoms.shape[1]), 1 / self.lattice.size
        )

    def _gains(self, groups: Groups) -> Tensor:
        """The gains [B, columns, groups, members]."""
        raise NotImplementedError
