"""A radio's faults, for `Simulator(…, impairments=[…])`."""

from otfs_torch.impairments.base import Impairment, Sampling

__all__ = ["Impairment", "Sampling"]
