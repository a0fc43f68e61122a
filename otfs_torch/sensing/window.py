"""Which bins of the pilot's frame are worth reading."""

import torch
from torch import Tensor

from otfs_torch.link.link import Link

_WHOLE_FRAME_UP_TO = 4096  # bins; a larger frame is read in a window around each point pilot
_MARGIN = 8  # bins around the spread in that window


def read_bins_of(link: Link) -> Tensor:
    """The flat bins within a margin of any point pilot's spread, or all if they are few."""
    (M, N), window = link.layout.waveform.grid.shape, link.spread.widened(_MARGIN)
    near = torch.full((M, N), M * N <= _WHOLE_FRAME_UP_TO or not link.layout.points)
    rows, columns = window.bins(near.device)
    for row, column in link.layout.points:
        near[(row + rows) % M, (column + columns) % N] = True
    return near.flatten().nonzero()[:, 0]
