"""The sweep: every estimator on the same frames, computing only what the store lacks."""

import os
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import nn

from otfs_torch.benchmark import pictures, results
from otfs_torch.benchmark.board import PILOT_SETTINGS, Board, Cell, Method, points_of
from otfs_torch.benchmark.scoring import Scorer
from otfs_torch.benchmark.store import Store
from otfs_torch.core import checks
from otfs_torch.link.link import Link
from otfs_torch.link.simulator import FrameSource

_BYTES_A_BIN = 2048  # about the most that one bin of one antenna pair takes while it is scored
_LARGEST_BATCH = 64  # larger batches fall out of the cache
_FIRST_LOOK = 128  # frames before a point may stop; it is looked at again at each doubling


@dataclass(frozen=True)
class Effort:
    """How a sweep uses the machine. None of it changes the figures beyond rounding."""

    batch_size: int | None = None
    workers: int | None = None
    memory_mb: float = 512
    device: str = "cpu"

    def __post_init__(self) -> None:
        checks.positive("memory_mb", self.memory_mb)
        for name in ("batch_size", "workers"):
            if getattr(self, name) is not None:
                checks.whole(name, getattr(self, name))
        try:
            torch.zeros(1, device=self.device).cpu()
        except (RuntimeError, AssertionError, TypeError):
            raise ValueError(f"device={self.device} is not available. Use device=cpu.") from None

    @property
    def threads(self) -> int:
        if self.workers or torch.device(self.device).type != "cpu":
            return self.workers or 1
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return min(cores or 1, 4)  # beyond that, threads mostly wait for the interpreter

    def frames_at_once(self, link: Link) -> int:
        """The batch size that keeps one worker within `memory_mb`."""
        each = frame_bytes(link.grid.size, link.rx_antennas * link.tx_antennas)
        fitting = int(self.memory_mb * 2**20 / each)
        most = _LARGEST_BATCH if torch.device(self.device).type == "cpu" else fitting
        return self.batch_size or max(1, min(fitting, most))


def frame_bytes(bins: int, antenna_pairs: int) -> int:
    """About how much memory scoring one frame takes."""
    return _BYTES_A_BIN * bins * antenna_pairs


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
            bits = results.board_facts(self._board)["bits"]
            return results.ber_interval(frames, bits).is_within(precision)
        nmse = results.nmse_interval(frames)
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


def label_of(kind: type) -> str:
    """A class's name in snake case."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", kind.__name__).lower()


def _labelled(name: str, methods: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    if isinstance(methods, Mapping):
        return dict(methods)
    labelled = {label_of(type(method)): method for method in methods}
    if len(labelled) < len(methods):
        raise ValueError(f"{name} holds one class twice. Pass a dict from labels to {name}.")
    return labelled


def sweep(
    source: FrameSource,
    estimators: Mapping[str, Method] | Sequence[Method],
    detectors: Mapping[str, nn.Module] | Sequence[nn.Module] = (),
    *,
    pilot_snr_db: float | Sequence[float] | None = None,
    pilot_to_data_db: float | Sequence[float] | None = None,
    pilot_peak_snr_db: float | Sequence[float] | None = None,
    data_snr_db: float | Sequence[float] = 15.0,
    frames: int = 512,
    precision: float | None = None,
    split: str = "test",
    batch_size: int | None = None,
    workers: int | None = None,
    device: str = "cpu",
) -> pd.DataFrame:
    """Score every estimator with every detector at every pair of SNRs, on the same frames.

    Args:
        source: a `Simulator`.
        estimators, detectors: lists, or dicts from labels. No detectors gives the NMSE alone.
        pilot_snr_db, pilot_to_data_db, pilot_peak_snr_db: exactly one, in dB.
        data_snr_db: in dB.
        frames: how many, or with `precision` the most.
        precision: stop a point once its interval's half-width is this share of its value.
        split: "test", or "validation" for tuning.
        batch_size, workers, device: how to use the machine.

    Returns:
        The rows of `results.csv`. A frame on which a method fails is counted in `failed_frames`.
    """
    pilot = zip(PILOT_SETTINGS, (pilot_snr_db, pilot_to_data_db, pilot_peak_snr_db), strict=True)
    board = Board(
        source,
        _labelled("estimators", estimators),
        _labelled("detectors", detectors),
        points_of(source.link, dict(pilot), data_snr_db),
        split,
    )
    if precision is not None:
        checks.positive("precision", precision)
    with closing(Store()) as store:
        effort = Effort(batch_size, workers, device=device)
        Runner(board, store, effort).run(range(checks.whole("frames", frames)), precision)
        facts = results.board_facts(board)
        return results.table([results.row(c, store.scores(c), facts) for c in board.cells()])
