"""Ridge regression on fixed atoms, for any ridge down to none."""

import torch
from torch import Tensor

from otfs_torch.linalg.tensors import energy
from otfs_torch.sensing.dictionary import product
from otfs_torch.sensing.solvers.fit import fit_gains

_LEAST_RIDGE = 1e-11  # of the atoms' energy: single precision's rounding lies below that


class Ridge:
    """argmin ‖values − gains · atoms‖² + ridge · ‖gains‖², for `atoms` [B or 1, K, R].

    It finds the atoms' principal axes once, and each frame then costs two products. With a
    gradient those axes are too unsteady to use, so each frame is solved on its own.
    """

    def __init__(self, atoms: Tensor) -> None:
        self._atoms = atoms.to(torch.complex128)
        self._least = _LEAST_RIDGE * energy(self._atoms.detach(), 2)
        self._has_axes = not (atoms.requires_grad or atoms.is_meta)
        if self._has_axes:
            self._strength, self._axes = torch.linalg.eigh(self._atoms @ self._atoms.mH)

    def gains(self, values: Tensor, ridge: Tensor) -> Tensor:
        """The gains [B, rx, K] for `values` [B, rx, R] and each frame's `ridge` [B]."""
        atoms, precise = self._atoms, values.to(torch.complex128)
        ridge = (ridge + self._least)[:, None]
        if not self._has_axes:
            return fit_gains(atoms.expand(len(values), -1, -1), precise, ridge).to(values)
        matched = product(product(precise, atoms.mH), self._axes)
        weighted = matched / (self._strength.clamp_min(0) + ridge)[:, None]
        return product(weighted, self._axes.mH).to(values)
