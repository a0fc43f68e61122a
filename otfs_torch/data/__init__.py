"""Streams of frames, and frames on disk."""

from otfs_torch.data.stream import FrameStream

__all__ = ["FrameStream"]
