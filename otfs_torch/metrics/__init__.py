"""Metrics: each scores a `Reception` against the frames' truth."""

from otfs_torch.metrics.base import Metric
from otfs_torch.metrics.path_errors import DelayRMSE, DopplerRMSE, FalsePaths, Found
from otfs_torch.metrics.scores import BER, BLER, NMSE, Rate

__all__ = [
    "BER",
    "BLER",
    "NMSE",
    "DelayRMSE",
    "DopplerRMSE",
    "FalsePaths",
    "Found",
    "Metric",
    "Rate",
]
