"""What fits into the machine's memory."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch

_BYTES_A_BIN = 2048  # about the most that one bin of one antenna pair takes while it is scored
_BYTES_A_PATH = 16  # for each bin
_BYTES_A_PATH_AND_PAIR = 64  # with antennas, where `Zak` gives each path and pair its own filter
# The words of torch's allocator and of C++'s, each on Unix and on Windows.
_NO_MEMORY = ("can't allocate memory", "not enough memory", "std::bad_alloc", "bad allocation")


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control group and its parents, in versions 2 and 1."""
    groups = ["0::/", "0:memory:/"]
    with suppress(OSError):
        groups += (root / "proc/self/cgroup").read_text("utf-8").splitlines()
    for _, controllers, group in (line.split(":", 2) for line in groups):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        innermost = Path(group.lstrip("/"))
        for folder in (innermost, *innermost.parents):
            with suppress(ValueError, OSError):  # "max" is no limit
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_bytes())


def _slurm_limit() -> int:
    """The job's memory on this node, or zero."""
    node, each, cpus = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return 2**20 * (node or each * cpus)


def machine_memory(root: Path = Path("/")) -> float:
    """The machine's memory in bytes, or its container's or its job's limit if that is lower."""
    limits = [_slurm_limit() or math.inf, *_cgroup_limits(root)]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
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
    is_torchs = isinstance(error, RuntimeError) and any(x in str(error) for x in _NO_MEMORY)
    return is_torchs or isinstance(error, MemoryError | torch.OutOfMemoryError)


def frame_bytes(bins: int, antenna_pairs: int, paths: int = 0) -> int:
    """About how much memory scoring one frame takes, through a channel of so many `paths`."""
    a_path = _BYTES_A_PATH_AND_PAIR * antenna_pairs if antenna_pairs > 1 else _BYTES_A_PATH
    return bins * max(_BYTES_A_BIN * antenna_pairs, a_path * paths)
