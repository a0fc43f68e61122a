"""Training with Lightning: in one call, or in a `Trainer` of your own."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from otfs_torch.training.datamodule import FrameDataModule
    from otfs_torch.training.fit import train
    from otfs_torch.training.module import EstimatorModule

__all__ = ["EstimatorModule", "FrameDataModule", "train"]

# Lightning is slow to import, and reading a checkpoint does not need it.
_HOMES = {"EstimatorModule": "module", "FrameDataModule": "datamodule", "train": "fit"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
