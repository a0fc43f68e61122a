"""Scores every estimator on the same frames, computing only what the store lacks."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress

import torch
from torch import nn

from otfs_torch.benchmark import pictures
from otfs_torch.benchmark.board import Board
from otfs_torch.benchmark.effort import Effort
from otfs_torch.benchmark.scoring import Scorer
from otfs_torch.results.cell import Cell
from otfs_torch.results.store import Store
from otfs_torch.results.table import ber_interval, nmse_interval

_FIRST_LOOK = 128  # frames before a point may stop; it is looked at again at each doubling


@contextmanager
def _one_thread_an_operation() -> Iterator[None]:
    """Batches in parallel keep the cores far busier than threads inside small operations."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class Runner:
    """Fills `store` with the scores of `board`. `progress` is told of each cell's scored frames."""

    def __init__(
        self,
        board: Board,
        store: Store,
        effort: Effort,
        progress: Callable[[int], object] = lambda frames: None,
    ) -> None:
        self._board, self._store, self._effort, self._progress = board, store, effort, progress
        self._scorers = {label: Scorer(board, label) for label in board.estimators}
        self._warm: set[str] = set()
        self._stop = threading.Event()

    def run(self, frames: range, precision: float | None = None) -> None:
        """Score `frames`. With `precision`, a cell stops once its interval is that tight."""
        for module in (*self._board.estimators.values(), *self._board.detectors.values()):
            if isinstance(module, nn.Module):
                module.to(self._effort.device).eval()
        cells, count = self._board.cells(), _FIRST_LOOK if precision else len(frames)
        with _one_thread_an_operation():
            self._fill(cells, frames[:count])
            while precision and count < len(frames):
                cells = [cell for cell in cells if not self._is_sure(cell, count, precision)]
                count *= 2
                self._fill(cells, frames[:count])

    def _is_sure(self, cell: Cell, count: int, precision: float) -> bool:
        frames = self._store.scores(cell).frames[:count]
        if cell.detector:
            return ber_interval(frames, self._board.source.link.frame_bits).is_within(precision)
        nmse = nmse_interval(frames)
        return nmse is None or nmse.is_within(precision)

    def _batches(self, cells: list[Cell], frames: range) -> Iterator[tuple[range, list[Cell]]]:
        """Runs of frames, cut at multiples of the batch size, and the cells that lack them."""
        gaps = {cell: self._store.missing(cell, frames) for cell in cells}
        self._warm_up([cell for cell in cells if gaps[cell]], frames.start)
        size = self._effort.frames_at_once(self._board.source.link)
        for start in range(frames.start // size * size, frames.stop, size):
            lacking: dict[range, list[Cell]] = {}
            for cell in cells:
                for gap in gaps[cell]:
                    if part := range(max(gap.start, start), min(gap.stop, start + size)):
                        lacking.setdefault(part, []).append(cell)
            yield from lacking.items()

    def _fill(self, cells: list[Cell], frames: range) -> None:
        threads = self._effort.threads
        running: set[Future[None]] = set()
        with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            try:
                for batch in self._batches(cells, frames):
                    if len(running) > threads:
                        done, running = wait(running, return_when=FIRST_COMPLETED)
                        for future in done:
                            future.result()
                    running.add(pool.submit(self._score, *batch))
                for future in running:
                    future.result()
            except BaseException:
                self._stop.set()
                raise

    @torch.no_grad()
    def _score(self, part: range, cells: list[Cell]) -> None:
        board = self._board
        frames = board.source.draw(len(part), part.start, board.split).to(self._effort.device)
        for label, scorer in self._scorers.items():
            own = [cell for cell in cells if cell.estimator == label]
            if own and not self._stop.is_set():
                self._store.add(scorer.score(frames, part.start, own))
                self._progress(len(part) * len(own))

    @torch.no_grad()
    def _warm_up(self, cells: list[Cell], first: int) -> None:
        """One untimed frame builds the dictionaries, and gives the report its pictures."""
        board = self._board
        cold = [label for label in {cell.estimator: 0 for cell in cells} if label not in self._warm]
        if not cold:
            return
        frame = board.source.draw(1, first, board.split).to(self._effort.device)
        for name, array in pictures.true_pictures(frame).items():
            self._store.add_picture(name, array)
        for label in cold:
            self._warm.add(label)
            picture = None
            with suppress(Exception):  # scoring meets the same failure, and reports it
                channel = self._scorers[label].estimate(frame, board.picture_point).channel
                if channel is not None:
                    picture = pictures.channel_map(frame.link, channel, frame.gain)
                if channel is not None and len(self._warm) == 1:
                    for detector in board.detectors.values():
                        detector(channel, frame.observe(*board.picture_point))
            if picture is not None:
                self._store.add_picture(f"estimate/{label}", picture)
