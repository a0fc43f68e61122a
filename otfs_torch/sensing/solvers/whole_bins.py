"""Paths on whole bins, where a short pilot can hardly tell one Doppler from the next."""

from dataclasses import replace

import torch
from torch import Tensor

from otfs_torch.linalg.tensors import energy, power
from otfs_torch.sensing.dictionary import Measurement
from otfs_torch.sensing.lattices import Lattice
from otfs_torch.sensing.solvers.fit import Fit
from otfs_torch.sensing.solvers.groups import Groups
from otfs_torch.sensing.solvers.least_squares import echo_of

_NEIGHBOURS = 2  # Doppler bins on each side
_MANY, _STRONG = 3, 20  # paths, and the mean gain's energy over the noise
_STEPS, _NOISE_SCALE = 30, 3.0


def _path_count(fit: Fit) -> Tensor:
    return (power(fit.gain).sum((1, 2)) > 0).sum(-1)


def is_on_whole_bins(measurement: Measurement, whole: Fit, free: Fit) -> Tensor:
    """Whether the `whole` paths explain each frame [B] as well as the `free` ones, but for chance.

    A free delay and Doppler take one noise variance more out of the residual, with a variance of
    one. Three standard deviations are allowed.
    """
    left = [energy(measurement.values - echo_of(measurement, fit), 2) for fit in (whole, free)]
    paths = 1 + _path_count(free)
    return left[0] - left[1] < (paths + 3 * paths.sqrt()) * measurement.noise


def is_surely_whole(measurement: Measurement, whole: Fit, free: Fit) -> Tensor:
    """`is_on_whole_bins`, in frames [B] whose paths are too strong and many for it to be chance.

    More whole paths than free ones would only be mimicking those.
    """
    paths, pairs = _path_count(whole), whole.gain.shape[1:3].numel()
    heard = energy(echo_of(measurement, whole), 2)
    is_telling = (paths >= _MANY) & (heard > _STRONG * paths * pairs * measurement.noise)
    return is_telling & (paths <= _path_count(free)) & is_on_whole_bins(measurement, whole, free)


def settled(measurement: Measurement, whole: Fit, lattice: Lattice) -> Tensor:
    """Gains [B, rx, tx, points] from sparse Bayesian learning around the paths of `whole`.

    Neighbouring Dopplers have nearly the same atom, so the learning needs many steps to choose
    among them. On these few points of the whole-bin `lattice` they cost little.
    """
    shifts = torch.arange(-_NEIGHBOURS, _NEIGHBOURS + 1, device=whole.gain.device)
    rows = (whole.doppler.round().long()[..., None] + shifts - lattice.dopplers.start).flatten(1)
    columns = (whole.delay.round().long() - lattice.delays.start).repeat_interleave(len(shifts), -1)
    is_used = (power(whole.gain).sum((1, 2)) > 0).repeat_interleave(len(shifts), -1)
    is_used = is_used & (rows >= 0) & (rows < len(lattice.dopplers))
    index = (rows * len(lattice.delays) + columns) * is_used
    atoms = measurement.dictionary.pick(lattice, index) * is_used[..., None, None]
    basis, atoms_in_basis = torch.linalg.qr(atoms.flatten(1, 2).mT)
    table = atoms_in_basis.mT.unflatten(1, atoms.shape[1:3]).contiguous()
    groups = Groups.of(table, measurement.values @ basis.conj(), measurement.noise, True, True)
    noisier = replace(groups, noise=_NOISE_SCALE * groups.noise)
    variance = (is_used / is_used.sum(-1, True).clamp_min(1)).to(groups.noise)
    for _ in range(_STEPS):
        strength, precision = noisier.posterior(variance).evidence()
        variance = variance * strength / precision
    gain = groups.by_antenna(groups.posterior(variance).mean)
    everywhere = gain.new_zeros(*gain.shape[:-1], lattice.size)
    return everywhere.scatter_add(-1, index[:, None, None].expand_as(gain), gain)
