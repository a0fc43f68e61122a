"""The received pilot as y = Φh + n, where a column of Φ, an *atom*, is the response to one path.

The exported calls take seconds and hertz. In the modules behind them, which the built-in
estimators share, delays and Dopplers are in bins, and everything has exactly one batch axis B, of
size one where all frames share it.
"""

from otfs_torch.sensing.basis import BasisModel, basis_model
from otfs_torch.sensing.image import image_channel, tap_image
from otfs_torch.sensing.linear import LinearModel, lattice, linear_model

__all__ = [
    "BasisModel",
    "LinearModel",
    "basis_model",
    "image_channel",
    "lattice",
    "linear_model",
    "tap_image",
]
