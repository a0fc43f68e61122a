"""Leaderboards: the sweep, and the oracles and bounds that may see the truth."""

from otfs_torch.benchmark.bayes import Bayes
from otfs_torch.benchmark.bounds import CRLB, Genie
from otfs_torch.benchmark.oracles import ClosedForm, IgnoreSquint, Perfect, TrueSupport
from otfs_torch.benchmark.sweeping import sweep

__all__ = [
    "CRLB",
    "Bayes",
    "ClosedForm",
    "Genie",
    "IgnoreSquint",
    "Perfect",
    "TrueSupport",
    "sweep",
]
