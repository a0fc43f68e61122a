"""A basis-expansion estimator, whose basis is the principal axes of Jakes fading over a frame.

otfs-benchmark method=examples/basis_expansion.py:KarhunenLoeve out=runs/karhunen_loeve
"""

import torch

import otfs_torch as ot


class KarhunenLoeve(ot.estimators.Estimator):
    uses_data = False  # it looks at the pilot alone

    def __init__(self, link):
        super().__init__(link)
        high = link.max_doppler
        low = -high if link.min_doppler is None else link.min_doppler
        dopplers = low + (high - low) * torch.linspace(0, torch.pi / 2, 100).sin().square()
        rays = torch.exp(2j * torch.pi * link.waveform.sample_times[:, None] * dopplers) / 10
        axes, strengths, _ = torch.linalg.svd(rays, full_matrices=False)
        self.basis = (axes * strengths)[:, strengths > 1e-3 * strengths[0]]

    def forward(self, seen):
        problem = ot.sensing.basis_model(self.link, seen, self.basis)
        U, s, Vh = torch.linalg.svd(problem.matrix, full_matrices=False)
        ridge = len(problem.delays) * problem.noise_var[..., None]
        ridge = ridge[..., None] if self.link.has_antennas else ridge
        return problem.channel((problem.y @ U.conj() * s / (s**2 + ridge)) @ Vh.conj())
