"""Scores one row's method on one batch. A failure costs only the frames and cells that it hits."""

import threading
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from otfs_torch.arguments.options import is_stateless
from otfs_torch.bounds.limits import filter_floor, tap_floor
from otfs_torch.bounds.oracles import Limits, Oracle, revealed
from otfs_torch.contract.method import Receiver
from otfs_torch.contract.reception import Reception, decoded
from otfs_torch.core.channel import Channel
from otfs_torch.evaluation.board import Board, kind_of
from otfs_torch.link.link import Link
from otfs_torch.metrics.base import Metric, Watched
from otfs_torch.metrics.path_errors import PathRMSE
from otfs_torch.receivers.coherent import detected
from otfs_torch.receivers.loop import Follower
from otfs_torch.receivers.simulated import Observer
from otfs_torch.results.store import SCREENING_WEIGHT, SHARE_OF, Cell, Point, Scores
from otfs_torch.results.table import DECODES
from otfs_torch.runtime.accuracy import collecting_remarks, reason_of, warn_inaccurate
from otfs_torch.runtime.memo import Memo
from otfs_torch.runtime.memory import is_out_of_memory
from otfs_torch.sensing.basis import filter_delays
from otfs_torch.simulation.frames import Frames, outside
from otfs_torch.simulation.sequences import TimedFrames
from otfs_torch.simulation.simulator import OutsideSpreadWarning, frames_at

T = TypeVar("T")
Fields = dict[str, Any]
_FLOOR_FRAMES = 64


class _Step(NamedTuple):
    """One frame of each sequence, their `numbers`, and the latest frames that were `sounded`."""

    frames: Frames
    numbers: range
    sounded: Frames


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


def _values(metric: Metric, frames: Frames, reception: Reception) -> np.ndarray | None:
    found = metric(frames, reception)
    if found is None:
        return None
    if not isinstance(found, Tensor) or found.shape != (len(frames),) or found.is_complex():
        raise ValueError(f"it must give one real value for each of the {len(frames)} frames")
    return found.double().numpy(force=True)


def _metrics_for(method: object, metrics: Mapping[str, Metric]) -> Mapping[str, Metric]:
    """`metrics`, but no rate for a method that decodes: its logits would overstate the rate."""
    if "rate" not in metrics or not getattr(method, "uses_decoder", False):
        return metrics
    warn_inaccurate(DECODES)
    return {name: metric for name, metric in metrics.items() if name != "rate"}


def _stored(fields: Fields, remark: str) -> Scores:
    """The frames' own scores in `fields` as they are stored, which is times their shares."""
    shared = (name for name, share in SHARE_OF.items() if {name, share} <= fields.keys())
    return Scores.of(fields | {x: fields[x] * fields[SHARE_OF[x]] for x in shared}, remark)


class Scorer:
    """Runs the estimator, oracle or receiver `label` of `board` on the frames that `draw` gives."""

    def __init__(self, board: Board, label: str, draw: Callable[[range], Frames]) -> None:
        self._board, self._method, self._draw = board, board.estimators[label], draw
        assumed = getattr(self._method, "link", None)
        self._link = assumed if isinstance(assumed, Link) else board.source.link
        self._sent = partial(board.observer.sent, method=self._method)
        self._is_warm = False
        # A method may keep state between calls, so threads take turns with it.
        self._turn = nullcontext() if is_stateless(self._method) else threading.Lock()
        self._is_whole = isinstance(self._method, Receiver)
        # Behind an impairment, all that is received may depend on both SNRs.
        is_coupled = board.source.link.layout.shares_frame or board.impairments or self._is_whole
        is_coupled = is_coupled or self._link.layout.energy_share is not None
        self._uses_data = bool(is_coupled) or getattr(self._method, "uses_data", True)
        self._uses_pilot = not isinstance(self._method, Oracle) or self._method.uses_pilot

    def _receive(self, step: _Step, point: Point, follower: Follower) -> tuple[Reception, Fields]:
        """The reception at `point`, and its time. Only an oracle is shown the truth."""
        method, frames = self._method, step.frames
        observer = Observer() if kind_of(method) == "bound" else self._board.observer
        seen = observer.observe(frames, point, method, self._uses_data, step.sounded)
        if isinstance(method, Oracle):
            seen = revealed(seen, frames)
        with self._turn:
            reception, seconds = _timed(lambda: follower(seen), frames.gain.device)
        fields: Fields = {"estimate_seconds": seconds / len(frames)}
        if isinstance(reception, Limits):
            return reception, fields | self._bounds(reception)
        if reception.channel is None and not self._is_whole:
            raise TypeError("it gave no channel; a method of bits alone is an ot.Receiver")
        return decoded(reception, frames.link, [len(frames)]), fields

    def _bounds(self, limits: Limits) -> Fields:
        found = {"nmse": limits.nmse}
        for name, metric in self._board.metrics.items():
            if isinstance(metric, PathRMSE) and limits.places is not None:
                found[name] = limits.places[metric.axis] * metric.step(self._link) ** 2
        return {name: values.numpy(force=True) for name, values in found.items()}

    def warm_up(self, frame: Callable[[], Frames]) -> Channel | None:
        """The estimate of one untimed `frame`, the first time: it builds the dictionaries."""
        if self._is_warm:
            return None
        self._is_warm, first = True, self._sent(frame())
        step = _Step(first, range(1), first)
        with suppress(Exception), collecting_remarks():  # scoring meets and reports the same
            return self._receive(step, self._board.picture_point, Follower(self._method))[0].channel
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
                    warn_inaccurate(f"the metric {name} failed ({reason_of(error)})")
            if watched.was_lacking:
                waiting[name] = metric
        return scores, waiting

    def score(self, part: range, cells: Sequence[Cell]) -> dict[Cell, Scores]:
        """The scores of the frames `part` in each of `cells`. A sequence is run from its start.

        Where a cell fails, the halves are tried on their own, down to the sequences that fail.
        """
        length = self._board.timeline.sequence
        starts = range(part.start - part.start % length, part.stop, length)
        steps: dict[Cell, list[Scores]] = {cell: [] for cell in cells}
        groups = _grouped(
            cells, lambda x: x.point if self._uses_data else x.point[: int(self._uses_pilot)]
        )
        followers = [Follower(self._method) for _ in groups]
        sounded = first = self._sent(self._draw(starts))
        for position in range(min(length, part.stop - starts.start)):
            numbers = range(starts.start + position, starts[-1] + position + 1, length)
            frames = self._sent(self._draw(numbers)) if position else first
            sounded = frames if frames.timing.has_pilot else sounded
            step = _Step(frames, numbers, sounded)
            for group, follower in zip(groups, followers, strict=True):
                if live := [cell for cell in group if cell in steps]:
                    for cell, scores in self._scored(step, live, follower).items():
                        steps[cell].append(scores)
                        if len(starts) > 1 and scores["failed"].any():
                            del steps[cell]
        found = {cell: Scores.join(each).within(part) for cell, each in steps.items()}
        if failed := [cell for cell in cells if cell not in steps]:
            middle = starts[len(starts) // 2]
            early = self.score(range(part.start, middle), failed)
            late = self.score(range(middle, part.stop), failed)
            found |= {cell: Scores.join([early[cell], late[cell]]) for cell in failed}
        return found

    def _scored(self, step: _Step, cells: list[Cell], follower: Follower) -> dict[Cell, Scores]:
        """One frame of each sequence, in cells that share one estimate. Each fails alone."""
        frames = step.frames
        fields: Fields = {
            "frame": np.array(step.numbers),
            "identity": frames.identity.numpy(force=True),
            "outside": outside(frames, self._link).numpy(force=True),
        }
        if self._board.screened:
            fields[SCREENING_WEIGHT] = self._board.screened.weights(self._board.split, step.numbers)
        fields |= self._board.shares(frames.link)
        # The lowest data SNR of the board, so that the order of work changes no rounding.
        data = min(point.data_snr_db for point in self._board.points)
        point = cells[0].point if self._uses_data else Point(cells[0].pilot_snr_db, data)
        try:
            with collecting_remarks() as remarks:
                estimate, received = self._receive(step, point, follower)
                metrics = _metrics_for(self._method, self._board.all_metrics)
                scores, waiting = self._measured(frames, estimate, metrics)
        except Exception as error:
            follower.lose_state()
            return self._failure(cells, fields, error)
        fields |= scores | received | self._floor(step, estimate)
        scored: dict[Cell, Scores] = {}
        for alike in _grouped(cells, lambda x: (x.detector, x.data_snr_db)):
            try:
                with collecting_remarks() as more:
                    of_bits = self._detect(step, estimate, alike[0], waiting)
                remark = next(iter(remarks + more), "")
                scored |= dict.fromkeys(alike, _stored(fields | of_bits, remark))
            except Exception as error:
                scored |= self._failure(alike, fields, error)
        return scored

    def _floor(self, step: _Step, estimate: Reception) -> Fields:
        """The least NMSE of the estimate's table of taps or filter, on a run's first frames."""
        channel, frames = estimate.channel, step.frames
        is_early = np.array(step.numbers) < _FLOOR_FRAMES
        if channel is None or not is_early.any():
            return {}
        if (window := channel.window) is not None and frames.link.waveform.is_convolution:
            name, floor = (
                "tap_floor",
                frames.channel.kept(window, lambda: tap_floor(frames, window)),
            )
        elif delays := filter_delays(frames.link, channel.paths):
            name = "filter_floor"
            floor = frames.channel.kept(delays, lambda: filter_floor(frames, delays))
        else:
            return {}
        return {name: np.where(is_early, floor.numpy(force=True), np.nan)}

    def _detect(
        self, step: _Step, estimate: Reception, cell: Cell, metrics: Mapping[str, Metric]
    ) -> Fields:
        if not cell.detector:
            return {}
        frames, detector = step.frames, self._board.detectors[cell.detector]
        # An oracle is built on the true link, so only its detector says what the receiver expects.
        receiver = detector if isinstance(self._method, Oracle) else self._method
        seen = self._board.observer.observe(frames, cell.point, receiver, True, step.sounded)
        reception, seconds = _timed(
            lambda: detected(frames.link, detector, estimate, seen), frames.gain.device
        )
        scores = self._measured(frames, reception, _metrics_for(detector, metrics))[0]
        return scores | {"detect_seconds": seconds / len(frames)}

    def _failure(self, cells: list[Cell], fields: Fields, error: Exception) -> dict[Cell, Scores]:
        """Each metric's score of a failure, unless `fields` has a real one."""
        if is_out_of_memory(error) and len(fields["frame"]) == 1:
            label, (frame,) = cells[0].estimator, fields["frame"]
            raise MemoryError(f"{label} ran out of memory on frame {frame}") from error
        failed = {name: metric.failed for name, metric in self._board.all_metrics.items()}
        if not (cells[0].detector or self._is_whole):
            failed = {
                name: x for name, x in failed.items() if name in ("nmse", *self._board.metrics)
            }
        return dict.fromkeys(cells, _stored(failed | fields | {"failed": True}, reason_of(error)))


def _grouped(cells: Iterable[Cell], key: Callable[[Cell], object]) -> list[list[Cell]]:
    groups: dict[object, list[Cell]] = {}
    for cell in cells:
        groups.setdefault(key(cell), []).append(cell)
    return list(groups.values())


class BatchScorer:
    """Draws a board's frames, and scores one of its estimators on them at each call."""

    def __init__(self, board: Board, device: str) -> None:
        self.scorers = {label: Scorer(board, label, self.draw) for label in board.estimators}
        self._board, self._device, self._latest = board, device, Memo(most=1)

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_new_process, (self._board,)

    def draw(self, numbers: range) -> Frames:
        """The frames of `numbers`, which lie at one position in their sequences."""

        def drawn() -> Frames:
            board = self._board
            source = board.screened.simulator if board.screened else board.source
            frames = frames_at(source, numbers, board.split).to(self._device)
            return frames.at(int(frames.place[0])) if isinstance(frames, TimedFrames) else frames

        return self._latest(numbers, drawn)

    def first_frame(self, part: range) -> Frames:
        """The first frame of the sequence in which `part` starts."""
        first = part.start - part.start % self._board.timeline.sequence
        return self._board.source.draw(1, first, self._board.split).to(self._device)

    def __call__(self, part: range, cells: list[Cell]) -> dict[Cell, Scores]:
        scorer = self.scorers[cells[0].estimator]
        # Inference mode is faster, but a user's method may take gradients of its own.
        with torch.inference_mode(self._board.is_built_in), torch.no_grad():
            scorer.warm_up(lambda: self.first_frame(part))
            return scorer.score(part, cells)


def _in_new_process(board: Board) -> BatchScorer:
    warnings.simplefilter("ignore", OutsideSpreadWarning)  # the first process has said it
    return BatchScorer(board, "cpu")
