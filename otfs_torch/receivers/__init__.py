"""Receivers: each maps an `Observation` to a `Reception`."""

from otfs_torch.receivers.coherent import Coherent
from otfs_torch.receivers.joint import Joint

__all__ = ["Coherent", "Joint"]
