"""Leaderboards: experiments, the sweep, the suite, and the oracles that may see the truth."""

from otfs_torch.benchmark.contest import enter, verify
from otfs_torch.benchmark.experiments.named import Experiment
from otfs_torch.benchmark.sweeping import sweep
from otfs_torch.metrics.bayes import Bayes
from otfs_torch.metrics.bounds import CRLB, Genie
from otfs_torch.metrics.oracles import ClosedForm, IgnoreSquint, Perfect, TrueSupport

__all__ = [
    "CRLB",
    "Bayes",
    "ClosedForm",
    "Experiment",
    "Genie",
    "IgnoreSquint",
    "Perfect",
    "TrueSupport",
    "enter",
    "sweep",
    "verify",
]
