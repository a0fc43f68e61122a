"""Channel estimators: each is built from a `Link`, and maps an `Observation` to a `Channel`.

Example:
    All are called in the same way. Here is the NMSE in dB of three, at a pilot SNR of 20 dB:

    >>> import otfs_torch as ot
    >>> experiment = ot.benchmark.Experiment("zak_hybrid")
    >>> frames = experiment.simulator.draw(4)
    >>> seen = frames.observe(pilot_snr_db=20, data_snr_db=15)
    >>> for kind in (ModelFree, Wiener, Newton):
    ...     channel = kind(experiment.link)(seen)
    ...     print(kind.__name__, round(10 * frames.nmse(channel).mean().log10().item()))
    ModelFree -16
    Wiener -34
    Newton -39
"""

from otfs_torch.contract.method import Estimator, Stateful
from otfs_torch.estimators.bem import BEM
from otfs_torch.estimators.data_aided import DataAided
from otfs_torch.estimators.focuss import FOCUSS
from otfs_torch.estimators.hybrid import Hybrid
from otfs_torch.estimators.interpolation import Interpolation
from otfs_torch.estimators.learned.cnn import CNN
from otfs_torch.estimators.learned.fusion import Fusion
from otfs_torch.estimators.learned.hybrid import LearnedHybrid
from otfs_torch.estimators.learned.mmle import UnrolledMMLE
from otfs_torch.estimators.learned.newton import UnrolledNewton
from otfs_torch.estimators.learned.sbl import UnrolledSBL
from otfs_torch.estimators.learned.transformer import Transformer
from otfs_torch.estimators.matched_filter import MatchedFilter
from otfs_torch.estimators.mmle import MMLE
from otfs_torch.estimators.model_dependent import ModelDependent
from otfs_torch.estimators.model_free import ModelFree
from otfs_torch.estimators.newton import Newton
from otfs_torch.estimators.offgrid_sbl import OffGridSBL
from otfs_torch.estimators.omp import OMP, RGOMP
from otfs_torch.estimators.path_by_path import PathByPath
from otfs_torch.estimators.sbl import RGBL, SBL
from otfs_torch.estimators.threshold import Threshold
from otfs_torch.estimators.tracker import Tracker
from otfs_torch.estimators.tse import TSE
from otfs_torch.estimators.turbo import Turbo
from otfs_torch.estimators.wiener import Wiener

__all__ = [
    "BEM",
    "CNN",
    "FOCUSS",
    "MMLE",
    "OMP",
    "RGBL",
    "RGOMP",
    "SBL",
    "TSE",
    "DataAided",
    "Estimator",
    "Fusion",
    "Hybrid",
    "Interpolation",
    "LearnedHybrid",
    "MatchedFilter",
    "ModelDependent",
    "ModelFree",
    "Newton",
    "OffGridSBL",
    "PathByPath",
    "Stateful",
    "Threshold",
    "Tracker",
    "Transformer",
    "Turbo",
    "UnrolledMMLE",
    "UnrolledNewton",
    "UnrolledSBL",
    "Wiener",
]
