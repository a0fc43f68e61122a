"""Atoms computed by sending known frames through the waveform."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otfs_torch.arguments.snapshot import Snapshot
from otfs_torch.core.grid import Grid
from otfs_torch.core.paths import BinPaths
from otfs_torch.linalg.operators import Operator
from otfs_torch.linalg.tensors import phasor
from otfs_torch.runtime.memo import Memo
from otfs_torch.sensing.dictionary import Dictionary
from otfs_torch.waveforms.base import Waveform, on_own_samples

_SAMPLES_AT_ONCE = 2**18
_MOST_SAMPLES = 2**22
_ROWS_SAVE = 8  # a huge frame is read in so few rows that several atoms still fit at once


@dataclass(frozen=True)
class Sounding:
    """Known frames `sent` [B, tx, M, columns] on a waveform, and how their echo is read.

    The echo is whitened. With `bins`, only those flat bins count, times `weights`.
    `point` says that `sent` is one unit impulse at that bin. The frames were sent at `time`,
    in frames (one over a Doppler bin) after the time at which the paths have unit gain.
    """

    waveform: Waveform
    sent: Tensor
    bins: Tensor | None = None
    weights: Tensor | None = None
    point: tuple[int, int] | None = None
    time: float = 0.0

    @property
    def length(self) -> int:
        return self.waveform.grid.size if self.bins is None else len(self.bins)

    def to(self, like: Tensor) -> "Sounding":
        """This sounding with the dtype and device of `like`."""
        if self.bins is None or self.weights is None:
            return replace(self, sent=self.sent.to(like))
        bins = self.bins.to(like.device)
        return replace(self, sent=self.sent.to(like), bins=bins, weights=self.weights.to(like))

    def read(self, samples: Tensor) -> Tensor:
        """The coordinates [..., R] of received time samples [..., antennas, Q]."""
        samples = self.waveform.noise_model.whiten(samples)
        if self.bins is None or self.weights is None:
            return samples
        frames = self.waveform.demodulate(samples)
        return frames.flatten(-2).index_select(-1, self.bins) * self.weights

    def echoes(self, delay: Tensor, doppler: Tensor, grid: Grid) -> Tensor:
        """The coordinates [B, ..., tx, R] of `responses`."""
        if self.point and not self.time and self.bins is not None and self.weights is not None:
            N = grid.doppler_bins
            rows, row_of_bin = (self.bins // N).unique(return_inverse=True)
            paths = BinPaths(self.sent, delay[..., None, None], doppler[..., None])
            echo = self.waveform.echo_rows(self.point, rows, paths)
            if echo is not None:
                read = echo.flatten(-2).index_select(-1, row_of_bin * N + self.bins % N)
                return (read * self.weights)[..., None, :]
        return self.read(self.responses(delay, doppler, grid))

    def responses(self, delay: Tensor, doppler: Tensor, grid: Grid) -> Tensor:
        """Time samples [B, ..., tx, Q] for unit paths at [B, ...], given in the bins of `grid`."""
        return self.responder(delay, doppler, grid)(self.sent)

    def responder(self, delay: Tensor, doppler: Tensor, grid: Grid) -> Callable[[Tensor], Tensor]:
        """`responses` as a function of the sent frames, with the paths' filters built once."""
        gain = self.sent.new_ones(1, 1, 1, 1)
        if self.time:
            gain = gain * phasor(doppler * self.time).to(gain)[..., None, None, None, None, None]
        operator = unit_paths(self.waveform, gain, delay, doppler, grid)
        # The transmit antennas are a batch axis here, each with a channel of its own.
        spread = (slice(None), *[None] * (delay.ndim - 1), slice(None), None)
        return lambda sent: operator.apply(self.waveform.modulate(sent)[spread])[..., 0, :]


def unit_paths(
    waveform: Waveform, gain: Tensor, delay: Tensor, doppler: Tensor, grid: Grid
) -> Operator:
    """A channel for each path at [B, ...] in the bins of `grid`, on samples [B, ..., tx, 1, Q]."""
    doppler = doppler * (waveform.grid.doppler_bins / grid.doppler_bins)
    paths = BinPaths(gain, delay[..., None, None, None], doppler[..., None, None])
    return on_own_samples(waveform, waveform.operator(paths))


class DirectDictionary(Dictionary):
    """Exact atoms: the echoes of all `soundings`, end to end."""

    def __init__(self, grid: Grid, soundings: Sequence[Sounding], is_shared: bool = True) -> None:
        sent = soundings[0].sent
        size = sent.shape[1] * sum(sounding.length for sounding in soundings)
        super().__init__(sent, size, 0.0, is_shared)
        self.grid, self.soundings = grid, soundings
        if torch.is_grad_enabled():
            has_weights = Snapshot(soundings[0].waveform).is_trainable
            is_tracked = has_weights or any(x.sent.requires_grad for x in soundings)
            self.memo = Memo(tracks_gradients=is_tracked)

    def atoms(self, delay: Tensor, doppler: Tensor, *, anywhere: bool = False) -> Tensor:
        shape = torch.broadcast_tensors(delay, doppler)[0].shape
        sent = self.soundings[0].sent
        each = max(shape[0], len(sent)) * shape[2:].numel() * sent.shape[1] * self.grid.size
        if len(shape) > 2 and each > _MOST_SAMPLES:
            flat = (x.expand(shape).flatten(1) for x in (delay, doppler))
            return self.atoms(*flat).unflatten(1, shape[1:])
        if self.soundings[0].point is not None and self.grid.size > _SAMPLES_AT_ONCE:
            each = each // _ROWS_SAVE
        step = max(1, _SAMPLES_AT_ONCE // each)
        parts = []
        for start in range(0, shape[1], step):
            d, v = (x if x.shape[1] == 1 else x[:, start : start + step] for x in (delay, doppler))
            parts.append(_joined([s.echoes(d, v, self.grid) for s in self.soundings], -1))
        return _joined(parts, 1)

    def select(self, frames: Tensor | slice) -> Dictionary:
        if self.is_shared:
            return self
        soundings = [replace(s, sent=s.sent[frames]) for s in self.soundings]
        return DirectDictionary(self.grid, soundings, is_shared=False)

    def read(self, frames: Sequence[Tensor]) -> Tensor:
        """The coordinates [B, rx, R] of each sounding's received frames [B, rx, M, columns]."""
        pairs = zip(self.soundings, frames, strict=True)
        return _joined([s.read(s.waveform.modulate(y)) for s, y in pairs], -1)


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)
