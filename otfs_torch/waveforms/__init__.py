"""Waveforms: each turns `Paths` into an exact, differentiable, matrix-free `Channel`."""

from otfs_torch.core.paths import BinPaths
from otfs_torch.waveforms.base import Structure, Waveform
from otfs_torch.waveforms.dzt import DZT
from otfs_torch.waveforms.ideal import Ideal
from otfs_torch.waveforms.multicarrier import Multicarrier
from otfs_torch.waveforms.noise import Noise
from otfs_torch.waveforms.ofdm import OFDM
from otfs_torch.waveforms.prefixed import Prefixed
from otfs_torch.waveforms.sampled import Sampled
from otfs_torch.waveforms.zak import Zak

__all__ = [
    "DZT",
    "OFDM",
    "BinPaths",
    "Ideal",
    "Multicarrier",
    "Noise",
    "Prefixed",
    "Sampled",
    "Structure",
    "Waveform",
    "Zak",
]
