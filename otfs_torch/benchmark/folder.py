"""A run's folder: one process at a time, one set of settings, and nothing overwritten."""

import json
import os
import platform
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

import otfs_torch
from otfs_torch.benchmark.board import Cell
from otfs_torch.benchmark.store import Store
from otfs_torch.core.records import check_version, differences, flattened, write_text

FORMAT_VERSION = 1
RECORD, SCORES = "run.json", "scores.sqlite"
_OUTPUTS = (
    "results.csv",
    "report.html",
    "model.ckpt",
    "config.yaml",
    "paths.csv",
    "bits.csv",
    SCORES,
)


def _commit() -> str | None:
    """The checkout's commit, or the one that pip installed from a git URL."""
    checkout = Path(otfs_torch.__file__).parent.parent
    with suppress(OSError, KeyError, ValueError, metadata.PackageNotFoundError):
        if (checkout / ".git").exists():
            command = ["git", "-C", str(checkout), "describe", "--always", "--dirty", "--abbrev=40"]
            return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None
        origin = metadata.distribution("otfs-torch").read_text("direct_url.json")
        return json.loads(origin or "{}")["vcs_info"]["commit_id"]
    return None


def provenance() -> dict[str, Any]:
    """The package's version and commit, and the machine."""
    cpu_info = Path("/proc/cpuinfo")
    lines = cpu_info.read_text().splitlines() if cpu_info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return {
        "version": otfs_torch.__version__,
        "commit": _commit(),
        "torch": str(torch.__version__),
        "python": platform.python_version(),
        "processor": next(names, platform.processor() or platform.machine()),
        "cores": os.cpu_count(),
        "gpu": torch.cuda.get_device_name() if torch.cuda.is_initialized() else None,
    }


@dataclass
class Record:
    """What `run.json` holds.

    Attributes:
        name: the experiment's.
        settings: all that decides the frames and how they are scored.
        methods: each estimator's and detector's options, and the training's, by dotted name.
        cells: the rows asked for.
        frames: how many the whole run has, over all its pieces.
        piece: this folder's frames, as [first, stop].
        facts: what the results need to know beside the scores.
        about: what the report says about the link and the skipped methods.
    """

    name: str
    settings: dict[str, Any]
    methods: dict[str, dict[str, Any]]
    cells: list[Cell]
    frames: int
    piece: list[int]
    facts: dict[str, Any]
    about: dict[str, Any]
    provenance: dict[str, Any] = field(default_factory=provenance)
    format_version: int = FORMAT_VERSION

    @classmethod
    def read(cls, folder: Path) -> "Record":
        file = folder / RECORD
        try:
            stored = json.loads(file.read_text("utf-8"))
            check_version(file, stored.get("format_version"), FORMAT_VERSION, "a run")
            return cls(**{**stored, "cells": [Cell(*cell) for cell in stored["cells"]]})
        except (json.JSONDecodeError, AttributeError, KeyError, TypeError):
            raise ValueError(f"{file} is damaged, or is not the record of a run.") from None

    @property
    def main_channel(self) -> str:
        """The test channel of the main board."""
        return self.cells[0].test_channel

    def write(self, folder: Path) -> None:
        write_text(folder / RECORD, json.dumps(asdict(self), indent=1))


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold `folder` against other processes. The system frees the lock if this one is killed."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out={folder} is a file. Give a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"out={folder} is in use by another process. Wait for it, or choose another out."
        ) from None
    try:
        yield
    finally:
        lock.release()


def refuse_outputs(folder: Path) -> None:
    """Refuse a folder that holds any file which a run would replace."""
    for name in _OUTPUTS:
        if (folder / name).exists():
            raise ValueError(f"out={folder} already holds a {name}. Choose another out.")


def _plain(settings: Mapping[str, Any]) -> dict[str, Any]:
    return flattened(json.loads(json.dumps(settings)))


def claim(folder: Path, wanted: Record) -> None:
    """Record `wanted` in `folder`, which must be new or hold a part of the same run."""
    if not (folder / RECORD).exists():
        refuse_outputs(folder)
        wanted.write(folder)
        return
    stored = Record.read(folder)
    shared = stored.methods.keys() & wanted.methods.keys()
    changed = differences(
        *(
            _plain(record.settings) | _plain({name: record.methods[name] for name in shared})
            for record in (stored, wanted)
        )
    )
    if changed:
        raise ValueError(f"out={folder} holds a run with {changed}. Choose another out.")
    with closing(Store(folder / SCORES)) as store:
        extents = store.extents()
    # A row of NMSE alone is contained in the same row with a detector.
    covered = {*wanted.cells, *(cell._replace(detector="") for cell in wanted.cells)}
    for cell, stop in extents.items():
        if cell not in covered or stop > wanted.piece[1] or stored.piece[0] != wanted.piece[0]:
            raise ValueError(
                f"out={folder} holds results that this command leaves out, such as frames "
                f"{stored.piece[0]} to {stop - 1} of {cell.estimator} {cell.detector} at "
                f"pilot_snr_db={cell.pilot_snr_db:g}, data_snr_db={cell.data_snr_db:g}. Ask for "
                "those too, or choose another out."
            )
    wanted.methods = stored.methods | wanted.methods
    wanted.write(folder)
