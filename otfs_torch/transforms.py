"""The unitary transforms between delay-Doppler, time and time-frequency."""

from otfs_torch.core.transforms import dzt, idzt, isfft, sfft

__all__ = ["dzt", "idzt", "isfft", "sfft"]
