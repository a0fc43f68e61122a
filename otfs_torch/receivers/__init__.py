"""Receivers: each maps an `Observation` to a `Reception`."""

from otfs_torch.receivers.coherent import Coherent

__all__ = ["Coherent"]
