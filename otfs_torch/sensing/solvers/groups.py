"""Sparse problems in which the antennas share a support, or do not."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from otfs_torch.linalg.solvers import loaded_cholesky
from otfs_torch.linalg.tensors import energy, indices_of, power
from otfs_torch.sensing.dictionary import Measurement, principal_basis, product

_VALUES_AT_ONCE = 2**18


def in_principal_axes(
    measurement: Measurement, key: Hashable, atoms: Callable[[], Tensor]
) -> tuple[Tensor, Tensor]:
    """`atoms()` [B or 1, K, L, R] and the measured values, in the few coordinates that they span.

    The dictionary keeps the atoms and their axes under `key`.
    """
    dictionary = measurement.dictionary

    def build() -> tuple[Tensor, Tensor]:
        table = atoms()
        rows = table.flatten(1, 2)  # a product with `table` itself would copy the basis K times
        basis = principal_basis(rows, dictionary.negligible).to(table)
        return (rows @ basis).unflatten(1, table.shape[1:3]), basis

    table, basis = dictionary.memo(key, build)
    return table, product(measurement.values, basis)


@dataclass(frozen=True)
class Groups:
    """values = gains · atoms + noise, where a group's gains are zero or not together.

    Receive antennas that share the support are `columns`; otherwise each is a separate problem.
    Transmit antennas that share it are a group's `members`; otherwise each has its own groups.

    Attributes:
        atoms: [B or 1, groups, members, R].
        values: [B, columns, R].
        noise: [B].
        antennas: the link's (rx, tx).
    """

    atoms: Tensor
    values: Tensor
    noise: Tensor
    antennas: tuple[int, int]

    @classmethod
    def of(
        cls, table: Tensor, values: Tensor, noise: Tensor, across_rx: bool, across_tx: bool
    ) -> "Groups":
        """From a `table` [B or 1, points, tx, R] and `values` [B, rx, R]."""
        rx, tx = values.shape[1], table.shape[2]
        if not across_tx:
            table = table.flatten(1, 2)[:, :, None]
        if not across_rx and rx > 1:
            table = table if len(table) == 1 else table.repeat_interleave(rx, 0)
            values, noise = values.flatten(0, 1)[:, None], noise.repeat_interleave(rx)
        return cls(table, values, noise, (rx, tx))

    def split(self) -> list["Groups"]:
        """These problems, in parts that fit into the processor's cache."""
        size = max(1, _VALUES_AT_ONCE // self.atoms[0].numel())
        values, noise = self.values.split(size), self.noise.split(size)
        atoms = [self.atoms] * len(values) if len(self.atoms) == 1 else self.atoms.split(size)
        return [Groups(*part, self.antennas) for part in zip(atoms, values, noise, strict=True)]

    def above_noise(self, share: float) -> Iterator[tuple[Tensor, "Groups"]]:
        """These problems, without the coordinates whose atoms' mean power is far below the noise.

        The limit is `share` of each problem's noise, rounded down to a power of four. The problems
        of one limit come together, behind their indices. All must share their atoms.
        """
        strength = power(self.atoms.detach()[0]).mean((0, 1))
        levels = ((share * self.noise.detach()).log2() / 2).floor().nan_to_num()
        for level in levels.unique():
            problems = indices_of(levels == level)
            axes = indices_of(strength >= (4**level).clamp_max(strength.max()))
            values, noise = self.values[problems][..., axes], self.noise[problems]
            yield problems, Groups(self.atoms[..., axes], values, noise, self.antennas)

    def without_weakest(self, variance: Tensor, share: float) -> tuple["Groups", Tensor, Tensor]:
        """These problems, each without the weakest groups that together hold `share` of its noise.

        All must share their atoms. The result has K groups a problem. It comes with their indices
        [B, K], and with which of them are kept [B, K]; the others only pad, and have atoms of zero.
        """
        held, order = (variance.detach() * energy(self.atoms.detach()[0], 2)).sort(descending=True)
        is_kept = held.flip(-1).cumsum(-1).flip(-1) > share * self.noise[:, None]
        count = max(1, int(is_kept.sum(-1).max()))
        index, is_kept = order[:, :count], is_kept[:, :count]
        return replace(self, atoms=self.atoms[0][index] * is_kept[..., None, None]), index, is_kept

    def by_antenna(self, gains: Tensor) -> Tensor:
        """Gains [B, columns, groups, members] as [frames, rx, tx, points]."""
        rx, tx = self.antennas
        return gains.reshape(-1, rx, self.atoms.shape[1:3].numel() // tx, tx).mT

    def correlate(self, vectors: Tensor) -> Tensor:
        """atomᴴ · vector for `vectors` [B, columns, R]: [B, columns, groups, members]."""
        matched = product(vectors.conj(), self.atoms.flatten(1, 2).mT).conj()
        return matched.unflatten(-1, self.atoms.shape[1:3])

    @cached_property
    def _real_factors(self) -> tuple[Tensor, Tensor]:
        """[X, Y] as [B or 1, R, 2, groups, members] and [X − Y, X + Y]ᵀ, for A = X + jY."""
        x, y = self.atoms.real, self.atoms.imag
        left = torch.stack([x, y], 1).movedim(-1, 1).contiguous()
        return left, torch.stack([x - y, x + y], 1).flatten(1, 3)

    def _covariance(self, variance: Tensor) -> Tensor:
        """A Γ Aᴴ [B, R, R], from one real product with half the operations of the complex one.

        That product is the sum of the real part, which is symmetric, and the imaginary part, which
        is antisymmetric.
        """
        left, right = self._real_factors
        both = product((left * variance[:, None, None, :, None]).flatten(2), right) / 2
        return torch.complex(both + both.mT, both - both.mT)

    def even_evidence(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        """`Posterior.evidence` where all groups have one `variance` [B, 1], for shared atoms in
        their principal axes. C is then diagonal, and needs no factor."""
        powers = power(self.atoms[0])
        weights = (variance * powers.sum((0, 1)) + self.noise[:, None]).reciprocal()
        match = self.correlate(self.values * weights[:, None])
        return power(match).mean((1, 3)), (weights @ powers.mean(1).T).clamp_min(1e-20)

    def factor(self, variance: Tensor) -> Tensor:
        """The Cholesky factor [B, R, R] of C = A Γ Aᴴ + σ²I, for the groups' `variance`."""
        return loaded_cholesky(self._covariance(variance), self.noise[:, None])

    def posterior(self, variance: Tensor, factor: Tensor | None = None) -> "Posterior":
        """The posterior for gains that are Gaussian, with each group's `variance` [B, groups].

        Give the `factor` if one is at hand.
        """
        factor = self.factor(variance) if factor is None else factor
        match = self.correlate(torch.cholesky_solve(self.values.mT, factor).mT)
        return Posterior(self, variance, factor, match)


@dataclass(frozen=True)
class Posterior:
    """With C = A Γ Aᴴ + σ²I = `factor` · factorᴴ, `match` is q = AᴴC⁻¹y."""

    groups: Groups
    variance: Tensor
    factor: Tensor
    match: Tensor

    @property
    def mean(self) -> Tensor:
        """μ = Γ q, [B, columns, groups, members]."""
        return self.match * self.variance[:, None, :, None]

    def whitened_atoms(self) -> Tensor:
        """factor⁻¹ · A as rows, [B, groups · members, R]."""
        atoms = self.groups.atoms.flatten(1, 2)
        return torch.linalg.solve_triangular(self.factor.mT, atoms, upper=True, left=False)

    def evidence(self) -> tuple[Tensor, Tensor]:
        """Each group's mean |q|² and mean s = aᴴC⁻¹a, both [B, groups].

        A gain's posterior variance is γ − γ²s.
        """
        _, columns, groups, members = self.match.shape
        strength = energy(self.match.movedim(1, 2), 2) / (columns * members)
        # The solver stores each coordinate's values side by side, so that axis is summed first.
        parts = torch.view_as_real(self.whitened_atoms().mT).flatten(2)
        precision = parts.square().sum(1).unflatten(1, (groups, -1)).sum(-1) / members
        return strength, precision.clamp_min(1e-20)
