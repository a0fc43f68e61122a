"""Runs Lightning, on one process or many, from wherever the last attempt stopped."""

import logging
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy
from torch import nn

from otfs_torch.core.records import check_version
from otfs_torch.link.simulator import FrameSource
from otfs_torch.training.checkpoints import save_tensors
from otfs_torch.training.datamodule import FrameDataModule
from otfs_torch.training.module import EstimatorModule
from otfs_torch.training.settings import Training

FORMAT_VERSION = 1
History = list[dict[str, float]]


class _AtomicIO(TorchCheckpointIO):
    """Lightning's own writer goes through the system's temporary folder, which is not atomic."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        save_tensors({**checkpoint, "format_version": FORMAT_VERSION}, Path(path))


class _Progress(Callback):
    """Saves the state after each validation and at the end, and reports the curve so far."""

    def __init__(self, file: Path, report: Callable[[History], None] | None) -> None:
        self._file, self._report = file, report
        self._seconds, self._since = 0.0, 0.0

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self._seconds + time.perf_counter() - self._since}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._seconds = state_dict["seconds"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._since = time.perf_counter()

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        trainer.save_checkpoint(self._file, weights_only=False)
        if not trainer.is_global_zero or not pl_module.history:
            return
        last = pl_module.history[-1]
        print(
            f"step {last['step']:>5} of {trainer.max_steps}: loss {last['loss']:7.3f}, "
            f"validation NMSE {last['validation_nmse_db']:6.2f} dB",
            flush=True,
        )
        if self._report:
            self._report(pl_module.history)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self._file, weights_only=False)


def _trainer(training: Training, device: str, progress: _Progress, is_launched: bool) -> Trainer:
    processes = training.devices * training.nodes
    # Spawning, unlike Lightning's default, does not run the command again in every rank.
    strategy = DDPStrategy(
        start_method="popen" if is_launched else "spawn", find_unused_parameters=True
    )
    plugins: list[Any] = [_AtomicIO()] if is_launched else [_AtomicIO(), LightningEnvironment()]
    where = torch.device(device)
    return Trainer(
        accelerator=where.type,
        devices=[where.index] if where.index is not None and processes == 1 else training.devices,
        num_nodes=training.nodes,
        strategy=strategy if processes > 1 else "auto",
        plugins=plugins,
        max_steps=training.steps,
        val_check_interval=min(training.validate_every, training.steps),
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        gradient_clip_val=1.0,
        callbacks=[progress],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
    )


def fit(
    model: nn.Module,
    source: FrameSource,
    training: Training,
    state: Path,
    *,
    seed: int,
    device: str = "cpu",
    is_launched: bool = False,
    report: Callable[[History], None] | None = None,
) -> tuple[History, float]:
    """Train `model` in place, and give the training curve and the seconds spent.

    The file `state` is resumed from if it exists. `is_launched` says that torchrun or srun has
    already started every rank. `report` is called with the curve as it grows.
    """
    if state.exists():
        version = torch.load(state, map_location="cpu", weights_only=True).get("format_version")
        check_version(state, version, FORMAT_VERSION, "a training state")
    for name in ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero"):
        logging.getLogger(name).setLevel(logging.ERROR)
    is_spawned = training.devices > 1 and not is_launched
    progress = _Progress(state, None if is_spawned else report)
    with warnings.catch_warnings():
        # Lightning cannot know that the stream resumes by its step, and needs no workers.
        warnings.filterwarnings("ignore", module="lightning")
        trainer = _trainer(training, device, progress, is_launched)
        try:
            trainer.fit(
                EstimatorModule(model.train(), source.link, training, seed),
                datamodule=FrameDataModule(source, training),
                ckpt_path=state if state.exists() else None,
                weights_only=True,
            )
        except SystemExit:  # how Lightning answers Ctrl-C and SIGTERM, the latter with status 0
            raise KeyboardInterrupt from None
    if not trainer.is_global_zero:
        return [], 0.0
    final = torch.load(state, map_location="cpu", weights_only=True)
    if report:
        report(final["history"])
    return final["history"], final["callbacks"][progress.state_key]["seconds"]
