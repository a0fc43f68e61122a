"""Batched linear solvers in which no frame's result depends on the others."""

from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from otfs_torch.linalg.tensors import any_true, indices_of

_LOADINGS = 5  # attempts at a factor, each with 8 times the loading
_WORTH_NARROWING = 0.75  # the unfinished share of a batch below which the rest is set aside


class System(Protocol):
    """A positive definite A on [..., antennas, samples], and a preconditioner P ≈ A⁻¹."""

    def apply(self, samples: Tensor) -> Tensor:
        """A · samples."""

    def precondition(self, samples: Tensor) -> Tensor:
        """P · samples."""

    def of_frames(self, frames: Tensor) -> Self:
        """The system of some frames of a batch with one axis."""


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Re⟨left, right⟩ over the axes [antennas, samples], kept as [..., 1, 1]."""
    product = torch.view_as_real(left) * torch.view_as_real(right)
    return product.sum((-3, -2, -1))[..., None, None]


class Solution(NamedTuple):
    """The `values` [..., antennas, samples], and each frame's last rᴴ P r over its goal."""

    values: Tensor
    shortfall: Tensor


def conjugate_gradients(system: System, target: Tensor, goal: Tensor, steps: int) -> Solution:
    """Solve A x = `target` [..., antennas, samples] in at most `steps` steps.

    A frame stops once its residual r has rᴴ P r ≤ `goal` [..., 1, 1], which is about its squared
    error in the norm of A.
    """
    direction = system.precondition(target)
    error = inner(target, direction)
    rounding = error.detach() * (4 * torch.finfo(error.dtype).eps) ** 2
    goal = torch.maximum(goal, rounding).clamp_min(1e-30)
    return _iterate(system, target.expand_as(direction), direction, error, goal, steps)


def _iterate(
    system: System, residual: Tensor, direction: Tensor, error: Tensor, goal: Tensor, steps: int
) -> Solution:
    solution = torch.zeros_like(direction)
    finished = ~(error > goal)
    for left in range(steps, 0, -1):
        live = indices_of(~finished.flatten())
        if not len(live):
            break
        if solution.ndim == 3 and len(live) < _WORTH_NARROWING * len(solution):
            state = residual[live], direction[live], error[live], goal[live]
            rest = _iterate(system.of_frames(live), *state, left)
            shortfall = (error / goal).index_copy(0, live, rest.shortfall)
            return Solution(solution.index_add(0, live, rest.values), shortfall)
        image = system.apply(direction)
        curvature = inner(direction, image)
        finished = finished | (curvature <= 0)
        step = (error / curvature.masked_fill(finished, 1)).masked_fill(finished, 0)
        solution = torch.addcmul(solution, step.to(image.dtype), direction)
        residual = torch.addcmul(residual, step.to(image.dtype), image, value=-1)
        preconditioned = system.precondition(residual)
        previous, error = error, inner(residual, preconditioned)
        momentum = (error / previous.masked_fill(finished, 1)).masked_fill(finished, 0)
        direction = torch.addcmul(preconditioned, momentum.to(image.dtype), direction)
        finished = finished | ~(error > goal)
    return Solution(solution, error / goal)


def loaded_cholesky(matrix: Tensor, ridge: Tensor | float) -> Tensor:
    """The Cholesky factor of `matrix` + diag(`ridge`), for a positive semi-definite `matrix`.

    The diagonal also grows by a few roundings, so that a singular matrix still factors, and by
    more for a matrix that needs it. One that still has no factor gives NaN, never a wrong one.
    """
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1).real
    rounding = 16 * torch.finfo(diagonal.dtype).eps
    loading = ridge + rounding * diagonal
    for attempt in range(_LOADINGS):
        loaded = matrix.clone()
        loaded.diagonal(dim1=-2, dim2=-1).add_(loading)
        factor, failed_at = torch.linalg.cholesky_ex(loaded)
        if not any_true(failed_at):
            return factor
        more = 8**attempt * rounding * diagonal.amax(-1, keepdim=True)
        loading = loading + more * (failed_at > 0)[..., None]
    return factor.masked_fill((failed_at > 0)[..., None, None], torch.nan)
