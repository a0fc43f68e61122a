"""Atoms as a cubic in each small cell of the spread: many times cheaper than the whole series."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from otfs_torch.linalg.tensors import phasor

_CELLS_A_BIN = 5  # a cubic is then good to about −82 dB
_POWERS = torch.tensor([(total - j, j) for total in range(4) for j in range(total + 1)])
_NODES = torch.cos(math.pi * (torch.arange(4, dtype=torch.float64) + 0.5) / 4) / 2


def table_bytes(bins: float, coordinates: int) -> float:
    """The memory of single-precision `Cells` over an area of `bins`, in delay by Doppler."""
    return bins * _CELLS_A_BIN**2 * len(_POWERS) * coordinates * torch.complex64.itemsize


class Cells:
    """`atoms(delay, doppler)` between `low` and `high` [2], turning by `carrier` [2] a bin."""

    def __init__(
        self, atoms: Callable[[Tensor, Tensor], Tensor], low: Tensor, high: Tensor, carrier: Tensor
    ) -> None:
        # The ends are whole cells from zero, so no cell straddles a kink there.
        self._counts = ((high - low) * _CELLS_A_BIN).round().long()
        self._low, self._width = low, (high - low) / self._counts
        delay, doppler = (
            low[i] + self._width[i] * (torch.arange(int(n))[:, None] + 0.5 + _NODES).to(low)
            for i, n in enumerate(self._counts)
        )
        fit = (torch.cartesian_prod(_NODES, _NODES)[:, None] ** _POWERS).prod(-1).pinverse()
        some = atoms(low[:1, None], low[1:, None])[0, 0]
        table = some.real.new_empty(len(delay), len(doppler), len(_POWERS), 2 * some.numel())
        for row, cubics in zip(delay, table, strict=True):
            d, v = row[None, None, :, None], doppler[None, :, None]
            exact = atoms(d, v)[0]
            level = exact * phasor(-carrier[0] * d - carrier[1] * v)[0, ..., None, None].to(exact)
            parts = torch.view_as_real(level).flatten(3).flatten(1, 2)
            cubics.copy_(fit.to(parts) @ parts)
        self._shape, self._table = some.shape, table.flatten(0, 2)
        # From the monomials to themselves, and to their derivatives by delay and by Doppler.
        is_lowered = (_POWERS[:, None] == _POWERS - torch.eye(2)[:, None, None]).all(-1)
        slopes = is_lowered * _POWERS.T[:, None] / self._width.cpu()[:, None, None]
        self._derivatives = torch.cat([torch.eye(len(_POWERS)), *slopes], 1).to(self._table)

    def local_model(self, delay: Tensor, doppler: Tensor) -> Tensor:
        """The atoms and their slopes [B, 3, P, tx, R] at [B, P], up to each atom's phase."""
        position = (torch.stack([delay, doppler], -1) - self._low) / self._width
        cell = position.long().clamp_min(0).minimum(self._counts - 1)
        offset = (position - cell - 0.5).to(self._table)
        d, v = offset.unbind(-1)
        lower = torch.stack([torch.ones_like(d), d, v, d * d, d * v, v * v], -1)
        monomials = torch.cat([lower, lower[..., 3:] * d[..., None], (v * v * v)[..., None]], -1)
        weights = (monomials @ self._derivatives).unflatten(-1, (3, -1)).transpose(1, 2)
        terms = len(_POWERS)
        first = terms * (cell[..., 0] * self._counts[1] + cell[..., 1])
        rows = (first[:, None, :, None] + torch.arange(terms, device=first.device)).expand_as(
            weights
        )
        parts = torch.nn.functional.embedding_bag(
            rows.reshape(-1, terms),
            self._table,
            per_sample_weights=weights.reshape(-1, terms),
            mode="sum",
        )
        return torch.view_as_complex(parts.view(*weights.shape[:-1], *self._shape, 2))
