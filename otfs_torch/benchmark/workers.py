"""Scores batches side by side: in threads, or with many cores in processes."""

import pickle
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor

import torch

from otfs_torch.benchmark.board import Board
from otfs_torch.benchmark.scoring import Scorer
from otfs_torch.link.simulator import Frames, OutsideSpreadWarning
from otfs_torch.results.cell import Cell
from otfs_torch.results.store import Scores

_MOST_THREADS = 4  # beyond that, threads mostly wait for the interpreter
_own: "BatchScorer"  # of a worker process


class BatchScorer:
    """Draws a board's frames, and scores its estimators on them."""

    def __init__(self, board: Board, device: str) -> None:
        self.scorers = {label: Scorer(board, label) for label in board.estimators}
        self._board, self._device = board, device

    def draw(self, part: range) -> Frames:
        return self._board.source.draw(len(part), part.start, self._board.split).to(self._device)

    def scores(self, part: range, cells: list[Cell]) -> Iterator[dict[Cell, Scores]]:
        """Those of each estimator in turn."""
        frames = self.draw(part)
        for label, scorer in self.scorers.items():
            if own := [cell for cell in cells if cell.estimator == label]:
                yield scorer.score(frames, part.start, own)


def _prepare(packed_board: bytes) -> None:
    global _own
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", OutsideSpreadWarning)  # the first process has said it
    _own = BatchScorer(pickle.loads(packed_board), "cpu")


@torch.no_grad()
def score_in_process(part: range, cells: list[Cell]) -> list[dict[Cell, Scores]]:
    """`BatchScorer.scores` in a process of `process_pool`, after one untimed frame."""
    for label in {cell.estimator for cell in cells}:
        _own.scorers[label].warm_up(_own.draw(part[:1]))
    return list(_own.scores(part, cells))


def needs_processes(workers: int) -> bool:
    return workers > _MOST_THREADS


def thread_pool(workers: int) -> Executor:
    count = min(workers, _MOST_THREADS)
    return ThreadPoolExecutor(count, initializer=torch.set_num_threads, initargs=(1,))


def process_pool(board: Board, workers: int) -> Executor | None:
    """None for a board that cannot be sent to other processes.

    joblib's pool sends classes by value, so those of a script or a notebook get there too.
    """
    from joblib.externals import loky  # slow to import
    from joblib.externals.loky.backend.reduction import dumps

    try:
        packed = bytes(dumps(board))
    except Exception:
        return None
    return loky.ProcessPoolExecutor(workers, initializer=_prepare, initargs=(packed,))
