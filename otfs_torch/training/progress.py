"""Saves the training's state, and shows how far it has come."""

import sys
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from rich.progress import Progress, TaskID

History = list[dict[str, float]]


class TrainingProgress(Callback):
    """After each validation it saves the state to `file`, prints a line and calls `report`.

    In a terminal it also draws a bar.
    """

    def __init__(self, file: Path, report: Callable[[History], None] | None) -> None:
        self._file, self._report = file, report
        self._bar: Progress | None = None
        self._shown, self._first_step, self._start = 0, 0, 0.0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._shown, self._first_step = len(pl_module.history), trainer.global_step
        self._start = time.perf_counter()
        if trainer.is_global_zero and sys.stdout.isatty():
            self._bar = Progress(transient=True)
            self._bar.add_task("Training", total=trainer.max_steps, completed=trainer.global_step)
            self._bar.start()

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *batch: Any) -> None:
        if self._bar:
            self._bar.update(TaskID(0), completed=trainer.global_step)
        self._show(trainer, pl_module.history)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        trainer.save_checkpoint(self._file, weights_only=False)
        self._show(trainer, pl_module.history)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.on_validation_end(trainer, pl_module)
        self.on_exception(trainer, pl_module, None)

    def on_exception(
        self, trainer: Trainer, pl_module: Any, exception: BaseException | None
    ) -> None:
        if self._bar:
            self._bar.stop()
        self._bar = None

    def _show(self, trainer: Trainer, history: History) -> None:
        fresh, self._shown = history[self._shown :], len(history)
        if not trainer.is_global_zero or not fresh:
            return
        for entry in fresh:
            done, left = entry["step"] - self._first_step, trainer.max_steps - entry["step"]
            line = f"step {entry['step']:>5} of {trainer.max_steps}: "
            shown = {"validation_nmse_db": "NMSE {:6.2f} dB", "validation_loss": "loss {:.4f}"}
            line += "validation " + ", ".join(
                x.format(entry[k]) for k, x in shown.items() if k in entry
            )
            if done > 0:
                seconds = round((time.perf_counter() - self._start) / done * left)
                line += f", training loss {entry['loss']:7.3f}, {timedelta(seconds=seconds)} left"
            print(line, flush=True)
        if self._report:
            self._report(history)
