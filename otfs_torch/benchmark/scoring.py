"""Scores one row's method on one batch. A failure costs only the frames and cells that it hits."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from otfs_torch.benchmark.board import Board
from otfs_torch.core.channel import Channel
from otfs_torch.link.frames import Frames, outside
from otfs_torch.link.link import Link
from otfs_torch.metrics.base import Metric, Watched
from otfs_torch.metrics.oracles import Oracle
from otfs_torch.receivers.base import Receiver, Reception
from otfs_torch.receivers.coherent import detected, estimated
from otfs_torch.results.cell import Cell, Point
from otfs_torch.results.store import Scores
from otfs_torch.runtime.accuracy import collecting_remarks, warn_inaccurate
from otfs_torch.runtime.memory import is_out_of_memory
from otfs_torch.runtime.options import is_stateless

T = TypeVar("T")
Fields = dict[str, Any]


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


def _reason(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:300]


def _values(metric: Metric, frames: Frames, reception: Reception) -> np.ndarray | None:
    found = metric(frames, reception)
    if found is None:
        return None
    if not isinstance(found, Tensor) or found.shape != (len(frames),) or found.is_complex():
        raise ValueError(f"it must give one real value for each of the {len(frames)} frames")
    return found.double().numpy(force=True)


class Scorer:
    """Runs the estimator, oracle or receiver `label` of `board`."""

    def __init__(self, board: Board, label: str) -> None:
        self._board, self._method = board, board.estimators[label]
        own = getattr(self._method, "link", None)
        self._link = own if isinstance(own, Link) else board.source.link
        self._is_warm = False
        # A method may keep state between calls, so threads take turns with it.
        self._turn = nullcontext() if is_stateless(self._method) else threading.Lock()
        self._is_whole = isinstance(self._method, Receiver)
        # Behind an impairment, all that is received may depend on both SNRs.
        is_coupled = board.source.link.layout.shares_frame or board.impairments or self._is_whole
        self._uses_data = bool(is_coupled) or getattr(self._method, "uses_data", True)
        self._uses_pilot = not isinstance(self._method, Oracle) or self._method.uses_pilot

    def _receive(self, frames: Frames, point: Point) -> tuple[Reception, Fields]:
        """The reception at `point`. An estimator is shown the observation and nothing else."""
        method = self._method
        if isinstance(method, Oracle) and method.kind == "bound":  # it gets the true noise
            seen = frames.observe(*point, with_data=self._uses_data)
        else:
            seen = self._board.observe(frames, point, self._uses_data)
        with self._turn:
            found, seconds = _timed(
                lambda: (
                    method(frames, seen) if isinstance(method, Oracle) else estimated(method, seen)
                ),
                frames.gain.device,
            )
        fields: Fields = {"estimate_seconds": seconds / len(frames)}
        if isinstance(found, Tensor):  # a bound that has no estimate
            return Reception(), fields | {"nmse": found.numpy(force=True)}
        reception = found if isinstance(found, Reception) else Reception(found)
        if reception.channel is None and not self._is_whole:
            raise TypeError("it gave no channel; a method of bits alone is an ot.Receiver")
        return reception, fields

    def warm_up(self, frame: Frames) -> Channel | None:
        """The estimate of one untimed `frame`, the first time: it builds the dictionaries."""
        if self._is_warm:
            return None
        self._is_warm = True
        with suppress(Exception), collecting_remarks():  # scoring meets and reports the same
            return self._receive(frame, self._board.picture_point)[0].channel
        return None

    def _measured(
        self, frames: Frames, reception: Reception, metrics: Mapping[str, Metric]
    ) -> tuple[Fields, dict[str, Metric]]:
        """The scores of `metrics`, and those metrics that missed a part of `reception`."""
        scores, waiting = {}, {}
        for name, metric in metrics.items():
            watched = Watched(reception)
            try:
                if (values := _values(metric, frames, watched)) is not None:
                    scores[name] = values
            except Exception as error:
                if name not in self._board.metrics or is_out_of_memory(error):
                    raise
                if not watched.was_lacking:  # a user's metric fails alone
                    warn_inaccurate(f"the metric {name} failed ({_reason(error)})")
            if watched.was_lacking:
                waiting[name] = metric
        return scores, waiting

    def score(self, frames: Frames, first: int, cells: Sequence[Cell]) -> dict[Cell, Scores]:
        """The scores of `frames`, which are numbered from `first`, in each of `cells`."""
        sharing = _grouped(
            cells, lambda x: x.point if self._uses_data else x.point[: int(self._uses_pilot)]
        )
        return {
            cell: scores
            for group in sharing
            for cell, scores in self._score_group(frames, first, group).items()
        }

    def _score_group(self, frames: Frames, first: int, cells: list[Cell]) -> dict[Cell, Scores]:
        """Cells that share one estimate. Each fails alone."""
        fields: Fields = {
            "frame": first + np.arange(len(frames)),
            "identity": frames.identity.numpy(force=True),
            "outside": outside(frames, self._link).numpy(force=True),
        }
        # The lowest data SNR of the board, so that the order of work changes no rounding.
        data = min(point.data_snr_db for point in self._board.points)
        point = cells[0].point if self._uses_data else Point(cells[0].pilot_snr_db, data)
        try:
            with collecting_remarks() as remarks:
                estimate, own = self._receive(frames, point)
                scores, waiting = self._measured(frames, estimate, self._board.all_metrics)
        except Exception as error:
            return self._after_failure(frames, cells, fields, error)
        fields |= scores | own
        scored: dict[Cell, Scores] = {}
        for alike in _grouped(cells, lambda x: (x.detector, x.data_snr_db)):
            try:
                with collecting_remarks() as more:
                    own = self._detect(frames, estimate, alike[0], waiting)
                remark = next(iter(remarks + more), "")
                scored |= dict.fromkeys(alike, Scores.of(fields | own, remark))
            except Exception as error:
                scored |= self._after_failure(frames, alike, fields, error)
        return scored

    def _detect(
        self, frames: Frames, estimate: Reception, cell: Cell, metrics: Mapping[str, Metric]
    ) -> Fields:
        if not cell.detector:
            return {}
        seen, detector = (
            self._board.observe(frames, cell.point),
            self._board.detectors[cell.detector],
        )
        reception, seconds = _timed(
            lambda: detected(frames.link, detector, estimate, seen), frames.gain.device
        )
        scores = self._measured(frames, reception, metrics)[0]
        return scores | {"detect_seconds": seconds / len(frames)}

    def _after_failure(
        self, frames: Frames, cells: list[Cell], fields: Fields, error: Exception
    ) -> dict[Cell, Scores]:
        """The halves are tried on their own, down to the frames that fail.

        Such a frame has each metric's score of a failure, unless `fields` has a real one.
        """
        first, half = int(fields["frame"][0]), len(frames) // 2
        if half:
            early = self._score_group(frames[:half], first, cells)
            late = self._score_group(frames[half:], first + half, cells)
            return {cell: Scores.join([early[cell], late[cell]]) for cell in cells}
        if is_out_of_memory(error):
            raise MemoryError(f"{cells[0].estimator} ran out of memory on frame {first}") from error
        failed = {name: metric.failed for name, metric in self._board.all_metrics.items()}
        if not (cells[0].detector or self._is_whole):
            failed = {
                name: x for name, x in failed.items() if name in ("nmse", *self._board.metrics)
            }
        return dict.fromkeys(cells, Scores.of(failed | fields | {"failed": True}, _reason(error)))


def _grouped(cells: Iterable[Cell], key: Callable[[Cell], object]) -> list[list[Cell]]:
    groups: dict[object, list[Cell]] = {}
    for cell in cells:
        groups.setdefault(key(cell), []).append(cell)
    return list(groups.values())
