"""Runs many commands, one a core, each in a folder that a later call resumes."""

import hashlib
import multiprocessing
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch

from otfs_torch.cli.board import leaderboard
from otfs_torch.cli.experiment import Experiment
from otfs_torch.cli.launch import compose
from otfs_torch.cli.process import keep_freed_memory
from otfs_torch.cli.train import train
from otfs_torch.results.merge import read_runs
from otfs_torch.results.record import Record

DOCS = Path(__file__).resolve().parent.parent / "docs"


@dataclass(frozen=True)
class Job:
    """An evaluation of `overrides` on `frames` frames, or with `trains` a training run."""

    root: Path
    overrides: tuple[str, ...]
    frames: int
    trains: bool = False

    @property
    def out(self) -> Path:
        """The folder does not depend on `frames`, so that more frames add to the same run."""
        return self.root / hashlib.sha256(" ".join(self.overrides).encode()).hexdigest()[:10]

    def results(self) -> pd.DataFrame:
        return read_runs([self.out])[0].results

    def run(self) -> None:
        frames = self.frames
        if (self.out / "run.json").exists():
            frames = max(frames, Record.read(self.out).frames)
        fixed = [f"frames={frames}", f"out='{self.out}'", "workers=1", "wandb.mode=disabled"]
        settings = compose([*self.overrides, *fixed])
        self.out.mkdir(parents=True, exist_ok=True)
        with (self.out / "log.txt").open("a") as log, redirect_stdout(log), redirect_stderr(log):
            if self.trains:
                train(settings)
                return
            board = leaderboard(Experiment(settings))
            with board.claimed(self.out):
                board.score(self.out)


def _prepare() -> None:
    keep_freed_memory()
    torch.set_num_threads(1)


def run_all(jobs: Iterable[Job], processes: int | None = None) -> None:
    """Run each distinct job."""
    distinct = list(dict.fromkeys(jobs))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(processes, context, _prepare) as pool:
        for done, (job, _) in enumerate(zip(distinct, pool.map(Job.run, distinct), strict=True), 1):
            print(f"{done:>3} of {len(distinct)}: {' '.join(job.overrides)[:120]}", flush=True)
