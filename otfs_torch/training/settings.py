"""The settings of a training run."""

from collections.abc import Sequence
from dataclasses import dataclass

from otfs_torch.core import checks


@dataclass(frozen=True)
class Training:
    """How a model is trained.

    Attributes:
        steps: optimiser steps, each on `batch_size` new frames in every process.
        learning_rate: Adam's highest. It warms up, then falls along a cosine.
        loss: "nmse", or "bits" for the cross-entropy of the bits behind `lmmse`.
        pilot_snr_db, data_snr_db: each frame's SNRs are uniform in these [low, high].
        validation_frames: fixed frames, scored every `validate_every` steps. The state is saved
            for resuming at the same times.
        devices, nodes: processes on each machine, and machines, for DDP.
        loader_workers: extra processes that draw frames.
    """

    steps: int
    batch_size: int
    learning_rate: float
    loss: str
    pilot_snr_db: Sequence[float]
    data_snr_db: Sequence[float]
    validation_frames: int
    validate_every: int
    devices: int
    nodes: int
    loader_workers: int

    def __post_init__(self) -> None:
        counts = ("steps", "batch_size", "validation_frames", "validate_every", "devices", "nodes")
        for name in counts:
            checks.whole(name, getattr(self, name))
        checks.whole("loader_workers", self.loader_workers, 0)
        checks.positive("learning_rate", self.learning_rate)
        checks.choice("loss", self.loss, ("nmse", "bits"))
        for name in ("pilot_snr_db", "data_snr_db"):
            ends = getattr(self, name)
            if not isinstance(ends, list | tuple) or len(ends) != 2:
                raise ValueError(f"{name}={ends} must be a range in dB, such as [0,30].")
            checks.number(name, ends[1], checks.number(name, ends[0], -100, 150), 150)

    @property
    def frames(self) -> int:
        """How many training frames the whole run draws."""
        return self.steps * self.batch_size * self.devices * self.nodes
