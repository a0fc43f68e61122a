"""The LightningModule that trains any part of a link."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from otfs_torch.arguments import checks
from otfs_torch.contract.reception import Reception
from otfs_torch.core.channel import Channel
from otfs_torch.data.stream import FrameStream
from otfs_torch.detectors.base import for_layout
from otfs_torch.detectors.soft_bits import honest_logits
from otfs_torch.linalg.tensors import check_device
from otfs_torch.link.link import Link
from otfs_torch.link.observation import Observation
from otfs_torch.metrics.base import Metric
from otfs_torch.metrics.scores import Rate
from otfs_torch.receivers.simulated import Observer
from otfs_torch.results.training_record import TrainingRecord, best_of
from otfs_torch.simulation.frames import Frames
from otfs_torch.training.datamodule import FrameDataModule
from otfs_torch.training.parts import Parts, parameter_groups
from otfs_torch.training.settings import Training

_PRIOR_BINS = 2**20  # of the frames that a model's `learn_prior` is given
_LEAST_ENTROPY = 1e-3  # nats a bit, below which a frame adds no gradient to the bit loss


def _loss_of(
    loss: str | Metric, frames: Frames, estimate: Reception, seen: Observation, detector: nn.Module
) -> Tensor:
    """The `loss` of each frame. Logits that `estimate` does not give are those of `detector`."""
    if loss == "nmse":
        assert estimate.channel is not None
        return (frames.nmse(estimate.channel) + 1e-12).log()

    def logits() -> Tensor | None:
        if estimate.logits is not None or estimate.channel is None:
            return estimate.logits
        if loss == "bits":
            return detector(estimate.channel, seen).logits
        return honest_logits(frames.link, detector, estimate.channel, seen)

    metric = loss if isinstance(loss, Metric) else Rate()
    values = metric(frames, Reception(estimate.channel, logits, lambda: estimate.error_var))
    if values is None:
        raise TypeError(f"The loss {metric.name} needs what this model does not give.")
    if loss == "bits":
        return ((1 - values) * math.log(2) + _LEAST_ENTROPY).log()
    return -values if metric.higher_is_better else values


def _means(scores: list[dict[str, Tensor]]) -> dict[str, float]:
    return {name: torch.cat([x[name] for x in scores]).double().mean().item() for name in scores[0]}


class EstimatorModule(LightningModule):
    """Trains an estimator, a detector, a whole receiver, a learned pilot, or a list of those.

    It minimises the mean logarithm of each frame's loss, so that all SNRs weigh alike. It logs
    `train_loss` at each step. Validation logs `validation_nmse_db`, the mean of the frames' NMSEs
    in dB, and for any other loss `validation_loss`. Adam's rate warms up, then falls along a cosine
    to the trainer's `max_steps`.

    Args:
        model: what is trained. A part on the link of a learned pilot includes that pilot.
        link: that of the frames; by default the `FrameDataModule`'s, or else the model's.
        learning_rate: the highest.
        loss: "nmse"; "bits" for the bits' cross-entropy; or "rate" for minus the rate of the
            `honest_logits`, of which no logarithm is taken. Or a differentiable `Metric`, whose
            plain mean is minimised or maximised. For a detector, and for a receiver that gives no
            channel, "bits" takes the place of "nmse".
        pilot_snr_db, data_snr_db: each frame's SNRs are uniform in these (low, high).
        seed: of the model's own randomness, such as dropout.
        estimator: a frozen one, if none is trained. By default `Wiener` behind a learned pilot,
            since it passes the gradient on, and else `Newton`.
        detector: a frozen one, if none is trained. By default `LMMSE`.
        noise, noise_error_db: what the receiver takes the noise for, as in `sweep`.

    Attributes:
        history: the training curve, one entry for each validation. With a `FrameDataModule`, the
            first is before any step and the last after all.
        best_weights: the model's state at the lowest of them.
    """

    def __init__(
        self,
        model: nn.Module | Sequence[nn.Module],
        link: Link | None = None,
        *,
        learning_rate: float = Training.learning_rate,
        loss: str | Metric = Training.loss,
        pilot_snr_db: Sequence[float] = Training.pilot_snr_db,
        data_snr_db: Sequence[float] = Training.data_snr_db,
        seed: int = 0,
        estimator: nn.Module | None = None,
        detector: nn.Module | None = None,
        noise: str = "known",
        noise_error_db: float = 0.0,
    ) -> None:
        super().__init__()
        model = nn.ModuleList(model) if isinstance(model, list | tuple) else model
        if not isinstance(model, nn.Module) or not any(x.requires_grad for x in model.parameters()):
            raise ValueError(f"{type(model).__name__} has no parameters to train.")
        self.model, self._given_link, self._seed = model, link, checks.whole("seed", seed, 0)
        self._training = Training.of(locals())  # the arguments have the settings' names
        self._frozen = {"estimator": estimator, "detector": detector}
        self._observer = Observer(noise, noise_error_db)
        self._parts: Parts | None = None
        self._losses: list[float] = []
        self._validated: list[dict[str, Tensor]] = []
        self._seconds, self._since = 0.0, time.perf_counter()
        self._stream: FrameStream | None = None
        self.history: list[dict[str, float]] = []
        self.best_weights: dict[str, Tensor] = {}

    @property
    def _frames(self) -> Any:
        return getattr(self.trainer, "datamodule", None)

    def _source(self) -> Any:
        return getattr(self._frames, "source", None)

    def _frames_of(self, batch: dict[str, Any], source: Any) -> Frames:
        if source is None:
            links = (x.link for x in self.model.modules() if hasattr(x, "link"))
            return Frames(self._given_link or next(links), **batch)  # type: ignore[arg-type]
        if self._stream is None or self._stream.source is not source:
            self._stream = FrameStream(source, "validation")
        frames = self._stream.frames_of(batch)
        return replace(frames, link=self._given_link) if self._given_link else frames

    def parts(self, link: Link) -> Parts:
        """What it runs on frames of `link`, trained and frozen."""
        if self._parts is None:
            self._parts = Parts.of(self.model, link, self._frozen)
            self._parts.check(self._training.loss)
        return self._parts

    def _scores(self, batch: dict[str, Tensor], source: Any = None) -> Iterator[dict[str, Tensor]]:
        """Each frame's "loss", and in validation its figures, in the order of time."""
        frames, training = self._frames_of(batch, source or self._source()), self._training
        parts = self.parts(frames.link)
        estimator, detector = parts.estimator.to(self.device), parts.detector.to(self.device)
        loss = "bits" if training.loss == "nmse" and parts.detects else training.loss
        with_data = loss != "nmse" or getattr(estimator, "uses_data", True)
        ranges = training.pilot_snr_db, training.data_snr_db
        snrs = [low + (high - low) * frames.level[:, i] for i, (low, high) in enumerate(ranges)]
        with torch.set_grad_enabled(torch.is_grad_enabled() and parts.estimates):
            followed = list(self._observer.follow(estimator, frames, snrs, with_data))
        for own, seen, estimate in followed:
            loss = "bits" if loss == "nmse" and estimate.channel is None else loss
            found = {"loss": _loss_of(loss, own, estimate, seen, for_layout(detector, seen))}
            if not torch.is_grad_enabled():
                found = {} if loss == "nmse" else {"validation_loss": found["loss"]}
                if estimate.channel is not None:
                    found["validation_nmse_db"] = 10 * own.nmse(estimate.channel).log10()
            yield found

    def forward(self, seen: Observation) -> Channel:
        """The model's estimate."""
        return self.model(seen)

    def setup(self, stage: str) -> None:
        check_device(self.trainer.strategy.root_device, 'Give the Trainer accelerator="cpu".')

    def on_train_start(self) -> None:
        self._since = time.perf_counter()
        if self.global_step == 0 and not self.history:
            self._validate_now()

    def on_train_batch_start(self, batch: dict[str, Tensor], batch_index: int) -> None:
        for part in self.model.modules() if self.global_step == 0 else ():
            if callable(learn := getattr(part, "learn_prior", None)):
                learn(lambda: self._prior_frames(batch))

    def _prior_frames(self, batch: dict[str, Tensor]) -> Frames:
        """The first training frames, alike in all ranks. Without a data module, this batch."""
        frames, source = self._frames_of(batch, self._source()), self._source()
        if source is None:
            return frames
        fitting = max(len(frames), _PRIOR_BINS // frames.link.grid.size)
        limit = self._frames.frames
        return source.draw(min(fitting, limit or fitting), 0, "train")

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_index: int) -> None:
        steps, every = self.global_step, self.trainer.val_check_batch
        if steps == self.trainer.max_steps and every and steps % every:
            self._validate_now()

    @torch.no_grad()
    def validation(self, frames: FrameDataModule) -> dict[str, float]:
        """The figures that it logs for the validation `frames`, without a `Trainer`."""
        self.model.eval()
        batches = ({k: x.to(self.device) for k, x in b.items()} for b in frames.val_dataloader())
        found = _means([x for batch in batches for x in self._scores(batch, frames.source)])
        self.model.train()
        return found

    def validation_nmse_db(self, frames: FrameDataModule) -> float:
        """The mean NMSE in dB on the validation `frames`, without a `Trainer`."""
        return self.validation(frames)["validation_nmse_db"]

    def _validate_now(self) -> None:
        """Lightning validates only at whole intervals."""
        if self._source() is not None:
            with self.trainer.precision_plugin.forward_context():
                self._note_validation(self.validation(self._frames))

    def _note_validation(self, figures: dict[str, float]) -> None:
        losses, self._losses = self._losses, []
        if self.history and self.history[-1]["step"] == self.global_step:
            return  # Lightning validates once more on resuming
        loss = sum(losses) / len(losses) if losses else math.nan
        self.history.append({"step": self.global_step, "loss": loss, **figures})
        curve = self._training.record("", history=self.history).curve
        if curve and best_of(curve)[0] == self.global_step:
            self.best_weights = {
                name: x.cpu().clone() for name, x in self.model.state_dict().items()
            }

    def on_train_end(self) -> None:
        name = getattr(self._source(), "name", TrainingRecord.trained_on)
        self._training.record(name, self._seconds_spent()).attach(self.model)

    def _seconds_spent(self) -> float:
        return self._seconds + time.perf_counter() - self._since

    def training_step(self, batch: dict[str, Tensor], batch_index: int) -> Tensor:
        # A model's own randomness, such as dropout, follows from the step, so resuming is exact.
        with torch.random.fork_rng(devices=[] if self.device.type == "cpu" else [self.device]):
            torch.manual_seed(hash((self._seed, self.global_step, self.global_rank)))
            losses = torch.cat([x["loss"] for x in self._scores(batch)])
        loss = losses.mean()
        if not math.isfinite(value := loss.item()):
            raise FloatingPointError(
                f"The loss is not finite at step {self.global_step}. Lower training.learning_rate."
            )
        if not loss.requires_grad:
            raise ValueError(
                "The loss does not depend on the model's parameters. If they act only on the "
                "logits, set training.loss=bits or training.loss=rate."
            )
        self._losses.append(value)
        self.log("train_loss", value, prog_bar=True, batch_size=len(losses))
        return loss

    def validation_step(self, batch: dict[str, Tensor], batch_index: int) -> None:
        with torch.no_grad():
            scores = list(self._scores(batch))
        if not self.trainer.sanity_checking:  # that sees only the first few frames
            self._validated += scores

    def test_step(self, batch: dict[str, Tensor], batch_index: int) -> None:
        with torch.no_grad():
            for name, value in _means(list(self._scores(batch))).items():
                self.log(name.replace("validation", "test"), value, batch_size=len(batch["gain"]))

    def on_validation_epoch_end(self) -> None:
        scores, self._validated = self._validated, []
        if scores:
            self.log_dict(figures := _means(scores), prog_bar=True)
            self._note_validation(figures)

    def configure_optimizers(self) -> Any:
        steps = self.trainer.max_steps
        optimizer = torch.optim.Adam(parameter_groups(self.model, self._training.learning_rate))
        if steps < 1:
            return optimizer

        def factor(step: int) -> float:
            return min(1, (step + 1) / (0.03 * steps)) * (1 + math.cos(math.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"], checkpoint["best_weights"] = self.history, self.best_weights
        checkpoint["seconds"] = self._seconds_spent()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint.get("history", [])
        self.best_weights = checkpoint.get("best_weights", {})
        # Release 0.1 kept the time in a callback's state.
        holders = (checkpoint, *checkpoint.get("callbacks", {}).values())
        self._seconds = next((x["seconds"] for x in holders if "seconds" in x), 0.0)
