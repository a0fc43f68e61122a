"""Checks that a part of your own keeps the contract which boards and training rely on."""

from otfs_torch.testing.detector_checks import check_detector
from otfs_torch.testing.estimator_checks import check_estimator
from otfs_torch.testing.waveform_checks import check_waveform

__all__ = ["check_detector", "check_estimator", "check_waveform"]
