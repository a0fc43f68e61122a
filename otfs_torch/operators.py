"""Linear maps on sample vectors [..., antennas, samples], from which waveforms are composed."""

from otfs_torch.linalg.operators import (
    Chain,
    FilterBank,
    Mix,
    Operator,
    Roll,
    Scale,
    Sum,
    Transposed,
    in_frequency,
)

__all__ = [
    "Chain",
    "FilterBank",
    "Mix",
    "Operator",
    "Roll",
    "Scale",
    "Sum",
    "Transposed",
    "in_frequency",
]
