"""Channel models: each draws one frame's paths at a time, at unit mean total power."""

from otfs_torch.fading.base import ChannelModel, Draw, faded
from otfs_torch.fading.cdl import CDL
from otfs_torch.fading.measured import Measured
from otfs_torch.fading.mixture import Mixture
from otfs_torch.fading.path_list import PathList
from otfs_torch.fading.profiles import DelayProfile
from otfs_torch.fading.scatterers import Aeronautical, FixedPaths, RandomPaths, UniformPaths
from otfs_torch.fading.targets import Targets

__all__ = [
    "CDL",
    "Aeronautical",
    "ChannelModel",
    "DelayProfile",
    "Draw",
    "FixedPaths",
    "Measured",
    "Mixture",
    "PathList",
    "RandomPaths",
    "Targets",
    "UniformPaths",
    "faded",
]
