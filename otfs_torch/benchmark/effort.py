"""How a sweep uses the machine."""

import os
from dataclasses import dataclass

import torch

from otfs_torch.core import checks
from otfs_torch.link.link import Link

_BYTES_A_BIN = 2048  # about the most that one bin of one antenna pair takes while it is scored
_LARGEST_BATCH = 64  # larger batches fall out of the cache


@dataclass(frozen=True)
class Effort:
    """How a sweep uses the machine. None of it changes the figures beyond rounding."""

    batch_size: int | None = None
    workers: int | None = None
    memory_mb: float = 512
    device: str = "cpu"

    def __post_init__(self) -> None:
        checks.positive("memory_mb", self.memory_mb)
        for name in ("batch_size", "workers"):
            if getattr(self, name) is not None:
                checks.whole(name, getattr(self, name))
        try:
            torch.zeros(1, device=self.device).cpu()
        except (RuntimeError, AssertionError, TypeError):
            raise ValueError(f"device={self.device} is not available. Use device=cpu.") from None

    @property
    def threads(self) -> int:
        if self.workers or torch.device(self.device).type != "cpu":
            return self.workers or 1
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return min(cores or 1, 4)  # beyond that, threads mostly wait for the interpreter

    def frames_at_once(self, link: Link) -> int:
        """The batch size that keeps one worker within `memory_mb`."""
        each = frame_bytes(link.grid.size, link.rx_antennas * link.tx_antennas)
        fitting = int(self.memory_mb * 2**20 / each)
        most = _LARGEST_BATCH if torch.device(self.device).type == "cpu" else fitting
        return self.batch_size or max(1, min(fitting, most))


def frame_bytes(bins: int, antenna_pairs: int) -> int:
    """About how much memory scoring one frame takes."""
    return _BYTES_A_BIN * bins * antenna_pairs


def check_memory(needed: float, what: str) -> None:
    """Refuse `what`, a setting with its value, if it needs more bytes than the machine has."""
    if hasattr(os, "sysconf") and needed > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        raise ValueError(
            f"{what} is too large for memory: it needs about {needed / 2**30:.0f} GB. Lower it."
        )
