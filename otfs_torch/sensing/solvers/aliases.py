"""A point pilot can hardly tell Dopplers one subcarrier apart, but data can."""

from dataclasses import replace

import torch

from otfs_torch.linalg.tensors import any_true, energy
from otfs_torch.link.link import Link
from otfs_torch.sensing.dictionary import Dictionary
from otfs_torch.sensing.solvers.fit import Fit


def sees_aliases(link: Link) -> bool:
    """Whether a search beyond one end of the link's Dopplers finds the paths at the other."""
    return bool(link.layout.points) and link.spread.wraps


def without_aliases(link: Link, dictionary: Dictionary, fit: Fit) -> Fit:
    """`fit` with each such path moved to its alias in the spread, explaining the same pilot."""
    if not sees_aliases(link):
        return fit
    fit = replace(fit, beside=fit.beside and without_aliases(link, dictionary, fit.beside))
    doppler = link.spread.folded(fit.doppler)
    if not any_true(doppler != fit.doppler):
        return fit
    old, new = (dictionary.anywhere(fit.delay, x) for x in (fit.doppler, doppler))
    turn = torch.linalg.vecdot(new, old) / energy(new).clamp_min(1e-20)
    return replace(fit, gain=fit.gain * turn.mT[:, None], doppler=doppler)
