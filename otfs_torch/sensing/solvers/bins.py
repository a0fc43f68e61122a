"""The received pilot's bins, for methods that look for peaks among them."""

from torch import Tensor

from otfs_torch.sensing.dictionary import Dictionary
from otfs_torch.sensing.lattices import Lattice


def read_bins(dictionary: Dictionary, bins: Lattice, vectors: Tensor) -> Tensor:
    """What `vectors` [B, K, R] hold in each whole bin of a single-antenna link: [B, K, bins].

    This is the matched filter of a path on that bin. For a point pilot it is the received bin
    itself, up to a phase and the path's slight leakage, and it also exists for any other pilot.
    """
    return dictionary.correlate(bins, vectors)[..., 0] / dictionary.energies(bins)[:, None]
