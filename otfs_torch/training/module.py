"""The LightningModule that trains any estimator."""

import math
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from otfs_torch.detectors import LMMSE
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation
from otfs_torch.link.simulator import Frames
from otfs_torch.training.settings import Training

_DETECTOR_STEPS = 20  # the bit loss differentiates through each of them
_LEAST_ENTROPY = 1e-3  # nats a bit, below which a frame no longer pulls on the bit loss


class EstimatorModule(LightningModule):
    """Minimises the mean logarithm of each frame's loss, so that all SNRs weigh alike.

    Attributes:
        history: the training curve, one entry for each validation.
    """

    def __init__(self, model: nn.Module, link: Link, training: Training, seed: int) -> None:
        super().__init__()
        self.model, self._link, self._training, self._seed = model, link, training, seed
        self._detector = LMMSE(link, iterations=_DETECTOR_STEPS)
        self._losses: dict[str, list[float]] = {"loss": [], "validation_nmse_db": []}
        self.history: list[dict[str, float]] = []

    def _observe(self, batch: dict[str, Tensor]) -> tuple[Frames, Observation]:
        frames, training = Frames(self._link, **batch), self._training
        ranges = training.pilot_snr_db, training.data_snr_db
        pilot, data = (
            low + (high - low) * frames.level[:, i] for i, (low, high) in enumerate(ranges)
        )
        with_data = training.loss == "bits" or getattr(self.model, "uses_data", True)
        return frames, frames.observe(pilot, data, with_data)

    def training_step(self, batch: dict[str, Tensor], batch_index: int) -> Tensor:
        frames, seen = self._observe(batch)
        # A model's own randomness, such as dropout, follows from the step, so resuming is exact.
        with torch.random.fork_rng(devices=[] if self.device.type == "cpu" else [self.device]):
            torch.manual_seed(hash((self._seed, self.global_step, self.global_rank)))
            estimate = self.model(seen)
        if self._training.loss == "nmse":
            each = frames.nmse(estimate) + 1e-12
        else:
            logits = self._detector(estimate, seen).logits.reshape(frames.bits.shape)
            entropy = nn.functional.binary_cross_entropy_with_logits(
                logits, frames.bits.to(logits), reduction="none"
            )
            each = entropy.mean((1, 2)) + _LEAST_ENTROPY
        loss = each.log().mean()
        if not math.isfinite(value := loss.item()):
            raise FloatingPointError(
                f"The loss is not finite at step {self.global_step}. Lower training.learning_rate."
            )
        self._losses["loss"].append(value)
        return loss

    def validation_step(self, batch: dict[str, Tensor], batch_index: int) -> None:
        frames, seen = self._observe(batch)
        self._losses["validation_nmse_db"] += (10 * frames.nmse(self.model(seen)).log10()).tolist()

    def on_validation_epoch_end(self) -> None:
        if self._losses["loss"]:  # Lightning validates once more on resuming
            means = {name: sum(values) / len(values) for name, values in self._losses.items()}
            self.history.append({"step": self.global_step, **means})
            self.log_dict(means, prog_bar=True, logger=False)
        self._losses = {name: [] for name in self._losses}

    def configure_optimizers(self) -> Any:
        steps = self._training.steps
        optimizer = torch.optim.Adam(self.model.parameters(), self._training.learning_rate)

        def factor(step: int) -> float:
            return min(1, (step + 1) / (0.03 * steps)) * (1 + math.cos(math.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]
