"""Frames as a PyTorch dataset."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from otfs_torch.link.simulator import FrameSource


@dataclass
class FrameStream(IterableDataset[dict[str, Tensor]]):
    """Batches of `Frames.tensors()` that no other rank, worker or step ever repeats.

    Step s of rank r holds batch s · `ranks` + r of the split, so a stream resumes from
    `first_step` alone. It ends after `frames` frames over all ranks, or never.
    """

    source: FrameSource
    split: str
    batch_size: int
    frames: int | None = None
    first_step: int = 0
    rank: int = 0
    ranks: int = 1

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        worker = get_worker_info()
        offset, stride = (worker.id, worker.num_workers) if worker else (0, 1)
        for step in count(self.first_step + offset, stride):
            start = (step * self.ranks + self.rank) * self.batch_size
            size = self.batch_size if self.frames is None else self.frames - start
            if size <= 0:
                return
            yield self.source.draw(min(size, self.batch_size), start, self.split).tensors()
