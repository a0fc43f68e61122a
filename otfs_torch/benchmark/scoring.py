"""Scores one estimator on one batch. A failure costs only the frames that it hits."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from otfs_torch.benchmark.board import Board
from otfs_torch.core.channel import Channel
from otfs_torch.detectors.base import Detection
from otfs_torch.detectors.soft_bits import bit_rate, honest_logits
from otfs_torch.link.frames import Frames
from otfs_torch.link.observation import Observation
from otfs_torch.metrics.oracles import Oracle
from otfs_torch.results.cell import Cell, Point
from otfs_torch.results.store import Scores, blank_scores
from otfs_torch.runtime.accuracy import collecting_remarks
from otfs_torch.runtime.memory import is_out_of_memory
from otfs_torch.runtime.options import is_built_in

T = TypeVar("T")


def _timed(work: Callable[[], T], device: torch.device) -> tuple[T, float]:
    """On the CPU, this thread's own time: other workers do not count."""
    if device.type == "cpu":
        start = time.thread_time()
        return work(), time.thread_time() - start
    torch.accelerator.synchronize(device)
    start = time.perf_counter()
    result = work()
    torch.accelerator.synchronize(device)
    return result, time.perf_counter() - start


@dataclass(frozen=True)
class _Estimate:
    channel: Channel | None
    nmse: Tensor
    seconds: float


class Scorer:
    """Runs the estimator `label` of `board`."""

    def __init__(self, board: Board, label: str) -> None:
        self._board, self._method = board, board.estimators[label]
        self._is_warm = False
        # A user's estimator may keep state between calls, so threads take turns with it.
        self._turn = nullcontext() if is_built_in(self._method) else threading.Lock()
        shares_frame = board.source.link.layout.shares_frame
        self._uses_data = shares_frame or getattr(self._method, "uses_data", True)
        self._uses_pilot = not isinstance(self._method, Oracle) or self._method.uses_pilot

    def estimate(self, frames: Frames, point: Point) -> _Estimate:
        """The estimate at `point`. An estimator is shown the observation and nothing else."""
        seen = frames.observe(*point, with_data=self._uses_data)
        method, device = self._method, frames.gain.device
        with self._turn:
            found, seconds = _timed(
                lambda: method(frames, seen) if isinstance(method, Oracle) else method(seen), device
            )
        if isinstance(method, Oracle) and isinstance(found, Tensor):
            return _Estimate(None, found, seconds)
        if not isinstance(found, Channel):
            raise TypeError(f"it returned a {type(found).__name__}, not a Channel")
        nmse = frames.nmse(found)
        if nmse.shape != (len(frames),):
            raise ValueError(f"it returned {list(found.batch_shape)} channels for one batch")
        if not nmse.isfinite().all():
            raise FloatingPointError("the estimate is not finite")
        return _Estimate(found, nmse, seconds)

    def warm_up(self, frame: Frames) -> Channel | None:
        """The estimate of one untimed `frame`, the first time: it builds the dictionaries."""
        if self._is_warm:
            return None
        self._is_warm = True
        with suppress(Exception), collecting_remarks():  # scoring meets and reports the same
            return self.estimate(frame, self._board.picture_point).channel
        return None

    def score(self, frames: Frames, first: int, cells: Sequence[Cell]) -> dict[Cell, Scores]:
        """The scores of `frames`, which are numbered from `first`, in each of `cells`."""
        sharing: dict[tuple[float, ...], list[Cell]] = {}
        for cell in cells:
            key = cell.point if self._uses_data else cell.point[: int(self._uses_pilot)]
            sharing.setdefault(key, []).append(cell)
        return {
            cell: scores
            for group in sharing.values()
            for cell, scores in self._score_group(frames, first, group).items()
        }

    def _score_group(self, frames: Frames, first: int, cells: list[Cell]) -> dict[Cell, Scores]:
        """Cells that share one estimate. Each fails alone."""
        blank = blank_scores(len(frames))
        blank["frame"] = first + np.arange(len(frames))
        blank["identity"] = frames.identity.numpy(force=True)
        blank["nmse"], blank["outside"] = 1, frames.outside.numpy(force=True)
        try:
            # The lowest data SNR of the board, so that the order of work changes no rounding.
            data = min(point.data_snr_db for point in self._board.points)
            point = cells[0].point if self._uses_data else Point(cells[0].pilot_snr_db, data)
            with collecting_remarks() as remarks:
                estimate = self.estimate(frames, point)
        except Exception as error:
            return self._after_failure(frames, first, cells, blank, error)
        blank["nmse"] = estimate.nmse.numpy(force=True)
        blank["estimate_seconds"] = estimate.seconds / len(frames)
        alike: dict[tuple[str, float], list[Cell]] = {}
        for cell in cells:
            alike.setdefault((cell.detector, cell.data_snr_db), []).append(cell)
        scored: dict[Cell, Scores] = {}
        for own in alike.values():
            try:
                with collecting_remarks() as more:
                    rows = self._detect(frames, estimate, own[0], blank.copy()).frames
                scored |= dict.fromkeys(own, Scores(rows, next(iter(remarks + more), "")))
            except Exception as error:
                scored |= self._after_failure(frames, first, own, blank.copy(), error)
        return scored

    def _after_failure(
        self, frames: Frames, first: int, cells: list[Cell], rows: np.ndarray, error: Exception
    ) -> dict[Cell, Scores]:
        """The halves are tried on their own, down to the frames that fail."""
        if len(frames) == 1 and is_out_of_memory(error):
            raise MemoryError(f"{cells[0].estimator} ran out of memory on frame {first}") from error
        if len(frames) == 1:
            return dict.fromkeys(cells, _failed(frames, rows, error))
        half = len(frames) // 2
        early = self._score_group(frames[:half], first, cells)
        late = self._score_group(frames[half:], first + half, cells)
        return {cell: Scores.join([early[cell], late[cell]]) for cell in cells}

    def _detect(self, frames: Frames, estimate: _Estimate, cell: Cell, rows: np.ndarray) -> Scores:
        if not cell.detector:
            return Scores(rows)
        seen: Observation = frames.observe(*cell.point)
        detector = self._board.detectors[cell.detector]

        def detect() -> tuple[Detection, Tensor]:
            detection = detector(estimate.channel, seen)
            if not detection.scaled.isfinite().all():
                raise FloatingPointError(f"{cell.detector} gave symbols that are not finite")
            return detection, detection.bits

        (detection, bits), seconds = _timed(detect, frames.gain.device)
        wrong = bits.reshape(frames.bits.shape) != frames.bits
        wrong = wrong.reshape(len(frames), -1, frames.link.constellation.bits_per_symbol)
        rows["bit_errors"] = wrong.sum((1, 2)).numpy(force=True)
        rows["symbol_errors"] = wrong.any(2).sum(1).numpy(force=True)
        rows["detect_seconds"] = seconds / len(frames)
        if self._board.with_rate or frames.link.coder:
            assert estimate.channel is not None
            logits = honest_logits(frames.link, detector, estimate.channel, seen, detection)
            _score_soft_bits(frames, logits, rows)
        return Scores(rows)


def _score_soft_bits(frames: Frames, logits: Tensor, rows: np.ndarray) -> None:
    if not logits.isfinite().all():
        raise FloatingPointError("the logits are not finite")
    rows["rate"] = bit_rate(logits, frames.bits.flatten(1)).numpy(force=True)
    if (coder := frames.link.coder) and frames.message is not None:
        wrong = coder.decode(logits).message.ne(frames.message).unflatten(1, (coder.words, -1))
        rows["block_errors"] = wrong.any(2).sum(1).numpy(force=True)
        rows["coded_bit_errors"] = wrong.sum((1, 2)).numpy(force=True)


def _failed(frame: Frames, rows: np.ndarray, error: Exception) -> Scores:
    """A failed frame scores as no estimate and a guess: an NMSE of one and half its bits wrong."""
    bits, constellation = frame.bits.numel(), frame.link.constellation
    rows["failed"], rows["bit_errors"] = True, bits // 2
    rows["symbol_errors"] = bits // constellation.bits_per_symbol * (1 - 1 / constellation.order)
    rows["rate"] = 0
    if coder := frame.link.coder:
        rows["block_errors"], rows["coded_bit_errors"] = coder.words, coder.message_bits // 2
    return Scores(rows, " ".join(f"{type(error).__name__}: {error}".split())[:300])
