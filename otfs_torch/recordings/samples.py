"""Frames as the time samples that are on the air, in each waveform's own order and prefix."""

import torch
from torch import Tensor

from otfs_torch.core.transforms import dzt, idzt
from otfs_torch.link.link import Link
from otfs_torch.waveforms.base import Waveform


def usual_prefix(link: Link) -> int:
    """The cyclic prefix in samples: the spread's whole delay bins, if the waveform has one."""
    _, has_prefix = link.waveform.air_interface()
    return link.spread.window.delays[-1] if has_prefix else 0


def to_samples(waveform: Waveform, frames: Tensor, prefix: int) -> Tensor:
    """Frames [..., antennas, M, N] as samples [..., antennas, prefix + Q]."""
    samples = waveform.air_interface()[0].apply(idzt(frames))
    return torch.cat([samples[..., samples.shape[-1] - prefix :], samples], -1)


def from_samples(waveform: Waveform, samples: Tensor) -> Tensor:
    """Received samples [..., antennas, prefix + Q] as frames [..., antennas, M, N]."""
    grid = waveform.grid
    return dzt(waveform.air_interface()[0].transpose(samples[..., -grid.size :]), grid.delay_bins)
