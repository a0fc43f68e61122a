"""A basis-expansion estimator: Legendre polynomials in time, on each whole delay.

otfs-benchmark method=examples/basis_expansion.py:Legendre out=runs/legendre
"""

import math

import numpy as np
import torch

import otfs_torch as ot


class Legendre(ot.estimators.Estimator):
    uses_data = False  # it looks at the pilot alone

    def __init__(self, link):
        super().__init__(link)
        times = link.waveform.sample_times.numpy()
        degree = math.ceil(math.pi * link.max_doppler * np.ptp(times)) + 2
        unit = np.interp(times, [times.min(), times.max()], [-1, 1])
        self.basis = np.polynomial.legendre.legvander(unit, degree) / (degree + 1) ** 0.5

    def forward(self, seen):
        problem = ot.sensing.basis_model(self.link, seen, self.basis)
        U, s, Vh = torch.linalg.svd(problem.matrix, full_matrices=False)
        ridge = len(problem.delays) * problem.noise_var[..., None]
        ridge = ridge[..., None] if self.link.has_antennas else ridge
        return problem.channel((problem.y @ U.conj() * s / (s**2 + ridge)) @ Vh.conj())
