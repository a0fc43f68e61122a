"""The stream of frames, for Lightning."""

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from otfs_torch.data.stream import FrameStream
from otfs_torch.link.simulator import FrameSource
from otfs_torch.training.settings import Training


class FrameDataModule(LightningDataModule):
    """Training frames that never repeat, and fixed validation and test frames."""

    def __init__(self, source: FrameSource, training: Training) -> None:
        super().__init__()
        self._source, self._training = source, training

    def _loader(self, stream: FrameStream, workers: int = 0) -> DataLoader:
        # Without a generator of its own, a loader would draw from the global one.
        return DataLoader(stream, batch_size=None, num_workers=workers, generator=torch.Generator())

    def _fixed(self, split: str) -> DataLoader:
        size, frames = self._training.batch_size, self._training.validation_frames
        return self._loader(FrameStream(self._source, split, size, frames))

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        training, trainer = self._training, self.trainer
        place = trainer.global_step, trainer.global_rank, trainer.world_size
        stream = FrameStream(self._source, "train", training.batch_size, training.frames, *place)
        return self._loader(stream, training.loader_workers)

    def val_dataloader(self) -> DataLoader:
        return self._fixed("validation")

    def test_dataloader(self) -> DataLoader:
        return self._fixed("test")
