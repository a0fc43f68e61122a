"""A radio's faults, for `Simulator(…, impairments=[…])`."""

from otfs_torch.impairments.amplifier import Amplifier
from otfs_torch.impairments.base import Impairment, Sampling
from otfs_torch.impairments.front_end import ADC, IQImbalance
from otfs_torch.impairments.offsets import FrequencyOffset, TimingOffset
from otfs_torch.impairments.phase_noise import PhaseNoise

__all__ = [
    "ADC",
    "Amplifier",
    "FrequencyOffset",
    "IQImbalance",
    "Impairment",
    "PhaseNoise",
    "Sampling",
    "TimingOffset",
]
