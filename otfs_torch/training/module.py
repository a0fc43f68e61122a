"""The LightningModule that trains any estimator."""

import math
import time
from collections.abc import Sequence
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from otfs_torch.core import checks
from otfs_torch.core.channel import Channel
from otfs_torch.core.training_record import TrainingRecord
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation
from otfs_torch.link.simulator import Frames
from otfs_torch.training.losses import LOSSES
from otfs_torch.training.settings import Training


class EstimatorModule(LightningModule):
    """Minimises the mean logarithm of each frame's loss, so that all SNRs weigh alike.

    It logs `train_loss` at each step, and `validation_nmse_db`, the mean of the frames' NMSEs in
    dB. Adam's rate warms up, then falls along a cosine to the trainer's `max_steps`.

    Args:
        model: an estimator with parameters.
        link: that of the frames; by default the `FrameDataModule`'s, or else the model's.
        learning_rate: the highest.
        loss: "nmse"; "bits" for the cross-entropy of the bits behind `LMMSE`; or "rate" for minus
            the rate of its `honest_logits`, of which no logarithm is taken.
        pilot_snr_db, data_snr_db: each frame's SNRs are uniform in these (low, high).
        seed: of the model's own randomness, such as dropout.

    Attributes:
        history: the training curve, one entry for each validation.
    """

    def __init__(
        self,
        model: nn.Module,
        link: Link | None = None,
        *,
        learning_rate: float = Training.learning_rate,
        loss: str = Training.loss,
        pilot_snr_db: Sequence[float] = Training.pilot_snr_db,
        data_snr_db: Sequence[float] = Training.data_snr_db,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module) or not list(model.parameters()):
            raise ValueError(f"{type(model).__name__} has no parameters to train.")
        self.model, self._given_link, self._seed = model, link, checks.whole("seed", seed, 0)
        self._training = Training(
            learning_rate=learning_rate,
            loss=loss,
            pilot_snr_db=pilot_snr_db,
            data_snr_db=data_snr_db,
        )
        self._losses: dict[str, list[float]] = {"loss": [], "validation_nmse_db": []}
        self._seconds, self._since = 0.0, time.perf_counter()
        self.history: list[dict[str, float]] = []

    def _source(self) -> Any:
        return getattr(getattr(self.trainer, "datamodule", None), "source", None)

    def _observe(self, batch: dict[str, Tensor]) -> tuple[Frames, Observation]:
        link: Any = self._given_link or (self._source() or self.model).link
        frames, training = Frames(link, **batch), self._training
        ranges = training.pilot_snr_db, training.data_snr_db
        pilot, data = (
            low + (high - low) * frames.level[:, i] for i, (low, high) in enumerate(ranges)
        )
        with_data = training.loss != "nmse" or getattr(self.model, "uses_data", True)
        return frames, frames.observe(pilot, data, with_data)

    def forward(self, seen: Observation) -> Channel:
        """The model's estimate."""
        return self.model(seen)

    def on_train_start(self) -> None:
        self._since = time.perf_counter()

    def on_train_end(self) -> None:
        name = getattr(self._source(), "name", TrainingRecord.trained_on)
        self._training.record(name, self._seconds_spent()).attach(self.model)

    def _seconds_spent(self) -> float:
        return self._seconds + time.perf_counter() - self._since

    def training_step(self, batch: dict[str, Tensor], batch_index: int) -> Tensor:
        frames, seen = self._observe(batch)
        # A model's own randomness, such as dropout, follows from the step, so resuming is exact.
        with torch.random.fork_rng(devices=[] if self.device.type == "cpu" else [self.device]):
            torch.manual_seed(hash((self._seed, self.global_step, self.global_rank)))
            estimate = self.model(seen)
        loss = LOSSES[self._training.loss](frames, estimate, seen).mean()
        if not math.isfinite(value := loss.item()):
            raise FloatingPointError(
                f"The loss is not finite at step {self.global_step}. Lower training.learning_rate."
            )
        self._losses["loss"].append(value)
        self.log("train_loss", value, prog_bar=True, batch_size=len(frames))
        return loss

    def validation_step(self, batch: dict[str, Tensor], batch_index: int) -> None:
        frames, seen = self._observe(batch)
        self._losses["validation_nmse_db"] += (10 * frames.nmse(self.model(seen)).log10()).tolist()

    def test_step(self, batch: dict[str, Tensor], batch_index: int) -> None:
        frames, seen = self._observe(batch)
        nmse = 10 * frames.nmse(self.model(seen)).log10().mean()
        self.log("test_nmse_db", nmse, batch_size=len(frames))

    def on_validation_epoch_end(self) -> None:
        means = {name: sum(values) / len(values) for name, values in self._losses.items() if values}
        self.log("validation_nmse_db", means["validation_nmse_db"], prog_bar=True)
        if "loss" in means:  # Lightning validates once more on resuming
            self.history.append({"step": self.global_step, **means})
        self._losses = {name: [] for name in self._losses}

    def configure_optimizers(self) -> Any:
        steps = self.trainer.max_steps
        optimizer = torch.optim.Adam(self.model.parameters(), self._training.learning_rate)
        if steps < 1:
            return optimizer

        def factor(step: int) -> float:
            return min(1, (step + 1) / (0.03 * steps)) * (1 + math.cos(math.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = self.history
        checkpoint["seconds"] = self._seconds_spent()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]
        # Release 0.1 kept the time in a callback's state.
        holders = (checkpoint, *checkpoint["callbacks"].values())
        self._seconds = next(holder["seconds"] for holder in holders if "seconds" in holder)
