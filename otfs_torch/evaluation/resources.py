"""How a sweep uses the machine."""

from collections.abc import Iterable

import torch
from torch import nn

from otfs_torch.arguments.schema import Machine
from otfs_torch.linalg.tensors import check_device
from otfs_torch.link.link import Link
from otfs_torch.runtime.memory import frame_bytes, machine_memory
from otfs_torch.runtime.pools import core_count

_BYTES_A_PROCESS = 2**29
_LARGEST_BATCH = 64  # larger batches fall out of the cache


class Resources(Machine):
    """How a sweep uses the machine. None of it changes the figures beyond rounding."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_device(self.device, "Use device=cpu.")

    @property
    def worker_count(self) -> int:
        """By default one for each core that has the memory."""
        if self.workers or torch.device(self.device).type != "cpu":
            return self.workers or 1
        fitting = machine_memory() / (self.memory_mb * 2**20 + _BYTES_A_PROCESS)
        return int(max(1, min(core_count(), fitting)))

    def frames_at_once(self, link: Link, paths: int = 0, methods: Iterable[object] = ()) -> int:
        """The batch size that keeps a worker's frames within `memory_mb`.

        Their channels have so many `paths`, and they go through each of `methods` in turn.
        """
        parts = (part for x in methods if isinstance(x, nn.Module) for part in x.modules())
        divisor = max((getattr(part, "_batch_divisor", 1) for part in parts), default=1)
        bins, pairs = link.grid.size, link.rx_antennas * link.tx_antennas
        each = max(divisor * frame_bytes(bins, pairs), frame_bytes(bins, pairs, paths))
        fitting = int(self.memory_mb * 2**20 / each)
        most = _LARGEST_BATCH if torch.device(self.device).type == "cpu" else fitting
        return self.batch_size or max(1, min(fitting, most))
