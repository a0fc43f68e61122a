"""Waveforms: each turns `Paths` into an exact, differentiable, matrix-free `Channel`."""

from otfs_torch.core.paths import BinPaths
from otfs_torch.waveforms.afdm import AFDM, OCDM
from otfs_torch.waveforms.base import Structure, Waveform
from otfs_torch.waveforms.dzt import DZT
from otfs_torch.waveforms.ideal import Ideal
from otfs_torch.waveforms.multicarrier import Multicarrier
from otfs_torch.waveforms.noise import Noise
from otfs_torch.waveforms.oddm import ODDM
from otfs_torch.waveforms.ofdm import OFDM
from otfs_torch.waveforms.prefixed import Prefixed
from otfs_torch.waveforms.pulses import Pulse
from otfs_torch.waveforms.sampled import Sampled
from otfs_torch.waveforms.zak import Zak

__all__ = [
    "AFDM",
    "DZT",
    "OCDM",
    "ODDM",
    "OFDM",
    "BinPaths",
    "Ideal",
    "Multicarrier",
    "Noise",
    "Prefixed",
    "Pulse",
    "Sampled",
    "Structure",
    "Waveform",
    "Zak",
]
