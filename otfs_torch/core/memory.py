"""What fits into the machine's memory."""

import math
import os
from contextlib import suppress
from pathlib import Path

import torch


def machine_memory() -> float:
    """In bytes: the machine's own, or its container's limit if that is lower."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_memory(needed: float, what: str, size: int, unit: str) -> None:
    """Refuse `what` if it needs more bytes than there are. They grow with its `size` in `unit`."""
    if needed > (held := machine_memory()):
        raise ValueError(
            f"{what} is too large for memory: it needs about {needed / 2**30:.0f} GB of "
            f"{held / 2**30:.0f}. At most {int(size * held / needed)} {unit} would fit."
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed, which says nothing about the frames."""
    is_torchs = isinstance(error, RuntimeError) and "can't allocate memory" in str(error)
    return is_torchs or isinstance(error, MemoryError | torch.OutOfMemoryError)
