"""Adds the scores and pictures that a store lacks of a board, and checks those that it holds."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress

import numpy as np
import torch
from torch import nn

from otfs_torch.arguments.options import is_stateless
from otfs_torch.evaluation.board import Board
from otfs_torch.evaluation.pictures import channel_map, pilot_picture, true_pictures
from otfs_torch.evaluation.resources import Resources
from otfs_torch.evaluation.scoring import BatchScorer
from otfs_torch.receivers.simulated import frozen_pilots, learned_pilot
from otfs_torch.results.store import Cell, Scores, Store
from otfs_torch.results.table import ber_interval, bler_interval, nmse_interval
from otfs_torch.runtime import pools
from otfs_torch.runtime.accuracy import collecting_remarks

_FIRST_LOOK = 128  # channels before a point may stop; it is looked at again at each doubling
_MOST_THREADS = 4  # beyond that, threads mostly wait for the interpreter
# Bins over all frames and cells, from which it pays to start each kind of process.
_WORTH_FORKS, _WORTH_PROCESSES = 2**17, 2**22
_REPLAYED = 3  # frames of a stored cell that are scored again
# The relative and the absolute change that rounding may explain.
_ROUNDING = {"nmse": (3e-3, 1e-10), "rate": (0, 2e-3), "failed": (0, 0)}
_OF_OTHERS = 0.02, 1e-10


def _differ(board: Board, stored: Scores, fresh: Scores) -> bool:
    """Whether most frames do. Rounding may tip a search or a decision in a few."""
    allowed = _ROUNDING | {"ber": (0.05, 1.5 / board.source.link.frame_bits)}
    is_changed = np.zeros(len(fresh), bool)
    for name, (relative, absolute) in (dict.fromkeys(board.metrics, _OF_OTHERS) | allowed).items():
        old, new = stored[name][: len(fresh)].astype(float), fresh[name].astype(float)
        is_changed |= np.abs(old - new) > relative * np.abs(old) + absolute
    return 2 * int(is_changed.sum()) > len(fresh)


class Runner:
    """Fills `store` with the scores of `board`. `progress` is told of each cell's scored frames."""

    def __init__(
        self,
        board: Board,
        store: Store,
        resources: Resources,
        progress: Callable[[int], object] = lambda frames: None,
    ) -> None:
        self._board, self._store = board, store
        self._resources, self._progress = resources, progress
        self._batch = BatchScorer(board, resources.device)
        methods = (*board.estimators.values(), *board.detectors.values(), *board.metrics.values())
        for method in methods:
            if isinstance(method, nn.Module):
                method.to(resources.device).eval()

    @contextmanager
    def _scoring(self) -> Iterator[None]:
        """Freezes learned pilots, and gives torch one thread.

        Batches in parallel keep the cores far busier than threads inside small operations do.
        """
        before = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            with frozen_pilots(self._board.estimators.values()):
                yield
        finally:
            torch.set_num_threads(before)

    def run(self, frames: range, precision: float | None = None) -> None:
        """Score `frames`. With `precision`, a cell stops once its interval is that tight."""
        cells, count = self._board.cells(), len(frames)
        if precision:
            count = _FIRST_LOOK * self._board.timeline.sequence
        with self._scoring():
            self._fill(cells, frames[:count])
            while precision and count < len(frames):
                cells = [cell for cell in cells if not self._is_sure(cell, count, precision)]
                count *= 2
                self._fill(cells, frames[:count])

    def changed_cells(self) -> Iterator[Cell]:
        """Each row's first and last stored cell, where the board no longer gives its scores.

        A few frames are scored again, since no hash sees every change to the code behind a row.
        A method that gives other scores at each call cannot be judged so, and passes.
        """
        rows: dict[tuple[str, str], list[Cell]] = {}
        held = self._store.extents()
        for cell in self._board.cells():
            # A row of NMSE alone is contained in the same row with a detector.
            for found in {cell, cell._replace(detector="")} & held.keys():
                rows.setdefault((found.estimator, found.detector), []).append(found)
        for cells in rows.values():
            yield from filter(self._has_changed, dict.fromkeys([cells[0], cells[-1]]))

    @property
    def _batch_size(self) -> int:
        link, methods = self._board.source.link, self._board.estimators.values()
        return self._resources.frames_at_once(link, self._board.paths, methods)

    def _has_changed(self, cell: Cell) -> bool:
        board, stored = self._board, self._store.scores(cell)
        first = int(stored["frame"][0])
        unbroken = range(first, first + np.sum(stored["frame"] - first == np.arange(len(stored))))
        with self._scoring():
            if not _differ(board, stored, self._batch(unbroken[:_REPLAYED], [cell])[cell]):
                return False
            # A batch's other frames change the rounding, so a whole batch settles a difference.
            batch = unbroken[: self._batch_size]
            fresh = self._batch(batch, [cell])[cell]
            is_changed = _differ(board, stored, fresh)
            return is_changed and not _differ(board, fresh, self._batch(batch, [cell])[cell])

    def _is_sure(self, cell: Cell, count: int, precision: float) -> bool:
        scores = Scores(self._store.scores(cell).frames[:count])
        interval = ber_interval(scores) or nmse_interval(scores)
        if self._board.screening and "bler" in scores:  # the frames were chosen for those
            interval = bler_interval(scores)
        return interval is None or interval.is_within(precision)

    def _batches(
        self, gaps: dict[Cell, list[range]], frames: range
    ) -> Iterator[tuple[range, list[Cell]]]:
        """Runs of frames, cut at multiples of the batch size, each with one estimator's cells."""
        size = self._batch_size * self._board.timeline.sequence
        for start in range(frames.start // size * size, frames.stop, size):
            lacking: dict[tuple[range, str], list[Cell]] = {}
            for cell in gaps:
                for gap in gaps[cell]:
                    if part := range(max(gap.start, start), min(gap.stop, start + size)):
                        lacking.setdefault((part, cell.estimator), []).append(cell)
            yield from ((part, cells) for (part, _), cells in lacking.items())

    def _pool(self, frames: int) -> pools.Pool:
        """Workers for so many `frames` over all cells.

        Threads wait for the interpreter in small operations, so processes are faster. But a class
        may keep state that its owner reads afterwards, so it stays here if threads can serve,
        unless it says that it `is_stateless`.
        """
        count, found = self._resources.worker_count, None
        is_asked, bins = self._resources.workers, frames * self._board.source.link.grid.size
        if count > 1 and torch.device(self._resources.device).type == "cpu":
            if all(map(is_stateless, self._board.parts)) and (is_asked or bins > _WORTH_FORKS):
                found = pools.forks(self._batch, count)
            if not found and count > _MOST_THREADS and (is_asked or bins > _WORTH_PROCESSES):
                found = pools.processes(self._batch, count)
        return found or pools.threads(self._batch, min(count, _MOST_THREADS))

    def _fill(self, cells: list[Cell], frames: range) -> None:
        gaps = {cell: runs for cell in cells if (runs := self._store.missing(cell, frames))}
        if not gaps:
            return
        self._warm_up(list(gaps), frames.start)
        lacking = sum(len(gap) for runs in gaps.values() for gap in runs)
        running: set[Future[dict[Cell, Scores]]] = set()
        with self._pool(lacking) as pool:
            try:
                for batch in self._batches(gaps, frames):
                    if len(running) > self._resources.worker_count:
                        done, running = wait(running, return_when=FIRST_COMPLETED)
                        self._keep(done)
                    running.add(pool.submit(*batch))
                while running:
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    self._keep(done)
            except KeyboardInterrupt:
                pool.stop()
                self._keep(x for x in running if x.done() and not (x.cancelled() or x.exception()))
                raise
            finally:
                for future in running:
                    future.cancel()

    def _keep(self, finished: Iterable[Future[dict[Cell, Scores]]]) -> None:
        for future in finished:
            scores = future.result()
            self._store.add(scores)
            self._progress(sum(map(len, scores.values())))

    @torch.no_grad()
    def _warm_up(self, cells: list[Cell], first: int) -> None:
        """One untimed frame builds the dictionaries, and gives the report its pictures."""
        board, frame = self._board, self._batch.first_frame(range(first, first + 1))
        for name, array in true_pictures(frame).items():
            self._store.add_picture(name, array)
        detectors = list(board.detectors.values())
        for label in dict.fromkeys(cell.estimator for cell in cells):
            channel, picture = self._batch.scorers[label].warm_up(lambda: frame), None
            with suppress(Exception), collecting_remarks():  # scoring meets and reports the same
                if channel is not None:
                    picture = channel_map(frame.link, channel, frame.gain)
                    while detectors:
                        detectors.pop()(channel, frame.observe(*board.picture_point))
            if pilots := learned_pilot(board.estimators[label]):
                self._store.add_picture(f"pilot/{label}", pilot_picture(pilots))
            if picture is not None:
                self._store.add_picture(f"estimate/{label}", picture)
