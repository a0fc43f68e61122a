"""The posterior mean of known paths' gains, at a cost in proportion to the antennas."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import torch
from torch import Tensor

from otfs_torch.detectors.detection import Problem
from otfs_torch.detectors.normal_equations import NormalEquations, Solver
from otfs_torch.linalg.solvers import conjugate_gradients
from otfs_torch.linalg.tensors import any_true
from otfs_torch.runtime.accuracy import warn_inaccurate

_GOAL = 1e-3  # of one sample's noise: the energy that the data's solver may leave in all
_SHOWS = 100  # times that goal, what it leaves is a tenth of one sample's noise


class Regression:
    """g = (AᴴC⁻¹A + σ²I)⁻¹ AᴴC⁻¹y, for unit Gaussian g in y = A g + noise of the covariance σ²C.

    Args:
        atoms: A's columns [B, J, samples].
        weighed: those of C⁻¹A.
        noise: σ² [B].
    """

    def __init__(self, atoms: Tensor, weighed: Tensor, noise: Tensor) -> None:
        self._atoms, self._matched, self._noise = atoms, weighed.mH, noise[:, None, None]
        # With more gains than samples, the same filter comes from the smaller system.
        self._is_wide = atoms.shape[1] > atoms.shape[2]
        gram = self._matched @ atoms if self._is_wide else atoms @ self._matched
        gram.diagonal(dim1=1, dim2=2).add_(noise[:, None])
        self._factors = torch.linalg.lu_factor(gram)

    def gains(self, values: Tensor) -> Tensor:
        """g [B, K, J] for each of the `values` y [B, K, samples]."""
        if self._is_wide:
            return torch.linalg.lu_solve(*self._factors, values, left=False) @ self._matched
        return torch.linalg.lu_solve(*self._factors, values @ self._matched, left=False)

    def residual(self, samples: Tensor) -> Tensor:
        """y − A g for `samples` [B, rx, Q]. A's columns are one antenna's samples, or all's."""
        values = samples.reshape(len(samples), -1, self._atoms.shape[-1])
        if self._is_wide:  # in weak noise, the difference would be all rounding
            solved = torch.linalg.lu_solve(*self._factors, values, left=False)
            return (self._noise * solved).reshape_as(samples)
        return samples - (self.gains(values) @ self._atoms).view_as(samples)


@dataclass(frozen=True)
class _BesideGains:
    """The `plain` normal equations of one frame's data, where unknown gains explain part of it."""

    plain: NormalEquations
    residual: Callable[[Tensor], Tensor]

    def apply(self, samples: Tensor) -> Tensor:
        echo = self.residual(self.plain.channel.apply(samples))
        return self.plain.matched(echo) + self.plain.noise * samples

    def precondition(self, samples: Tensor) -> Tensor:
        return self.plain.precondition(samples)

    def of_frames(self, frames: Tensor) -> NoReturn:
        raise NotImplementedError("It holds one frame, which is never set aside.")


def without_data(problem: Problem, regression: Regression, steps: int) -> Tensor:
    """The samples [1, rx, Q] of the one frame of `problem`, less the echo of its Gaussian data.

    The data is its posterior mean where the pilot's gains are as unknown as `regression` has them.
    On the result, that regression gives the gains' posterior mean with the data as interference.
    The solver takes at most `steps`, and says so if they are too few.
    """
    system = _BesideGains(Solver(problem, None, steps).system, regression.residual)
    received = problem.link.waveform.modulate(problem.frames)
    target = system.plain.matched(regression.residual(received))
    # The preconditioner overrates the few directions in which data looks like the pilot's echo.
    noise = problem.noise_var[:, None, None]
    data = conjugate_gradients(system, target, _GOAL * noise * noise.clamp_max(1), steps)
    if any_true(data.shortfall > _SHOWS):
        warn_inaccurate(f"its solver for the interfering data did not converge in {steps} steps")
    return received - system.plain.channel.apply(data.values)
