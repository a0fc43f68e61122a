"""Batched linear solvers in which no frame's result depends on the others."""

from collections.abc import Callable

import torch
from torch import Tensor

from otfs_torch.core.tensors import all_true

LinearMap = Callable[[Tensor], Tensor]


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Re⟨left, right⟩ over the axes [antennas, samples], kept as [..., 1, 1]."""
    product = torch.view_as_real(left) * torch.view_as_real(right)
    return product.sum((-3, -2, -1))[..., None, None]


def conjugate_gradients(
    matrix: LinearMap, target: Tensor, precondition: LinearMap, goal: Tensor, steps: int
) -> Tensor:
    """Solve A x = `target` [..., antennas, samples] for a positive definite A.

    A frame stops once rᴴ P r ≤ `goal` [..., 1, 1], where r is its residual and P ≈ A⁻¹ the
    preconditioner. That is its squared error in the norm of A.
    """
    residual = target
    direction = precondition(residual)
    solution = torch.zeros_like(direction)
    error = inner(residual, direction)
    precision = torch.finfo(error.dtype)
    goal = torch.maximum(goal, error.detach() * (4 * precision.eps) ** 2).clamp_min(1e-30)
    finished = ~(error > goal)
    for _ in range(steps):
        if all_true(finished):
            break
        image = matrix(direction)
        curvature = inner(direction, image)
        finished = finished | (curvature <= 0)
        step = (error / curvature.masked_fill(finished, 1)).masked_fill(finished, 0)
        solution = torch.addcmul(solution, step.to(image.dtype), direction)
        residual = torch.addcmul(residual, step.to(image.dtype), image, value=-1)
        preconditioned = precondition(residual)
        previous, error = error, inner(residual, preconditioned)
        momentum = (error / previous.masked_fill(finished, 1)).masked_fill(finished, 0)
        direction = torch.addcmul(preconditioned, momentum.to(image.dtype), direction)
        finished = finished | ~(error > goal)
    return solution


def loaded_cholesky(matrix: Tensor, ridge: Tensor | float) -> Tensor:
    """The Cholesky factor of `matrix` + diag(`ridge`), for a positive semi-definite `matrix`.

    The diagonal also grows by a few roundings, so that a singular matrix still factors.
    """
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).real
    loading = ridge + 16 * torch.finfo(diagonal.dtype).eps * diagonal.detach()
    loaded = matrix.clone()
    loaded.diagonal(dim1=-2, dim2=-1).add_(loading)
    return torch.linalg.cholesky_ex(loaded).L
