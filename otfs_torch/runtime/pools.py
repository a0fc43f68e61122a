"""Runs one function on many inputs side by side: in threads, or in processes."""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from dataclasses import dataclass
from typing import Any, Self

import torch

Work = Callable[..., Any]
_work: Work  # of a worker process
# A thread that imports holds this, since a fork would keep the half-imported modules locked.
NO_FORK = threading.Lock()


def core_count() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    from joblib import cpu_count  # slow to import

    return cpu_count()


@dataclass(frozen=True)
class Pool:
    """Workers of one torch thread each. Leaving its `with` block waits for them."""

    executor: Executor
    work: Work

    def submit(self, *inputs: Any) -> Future[Any]:
        with NO_FORK, warnings.catch_warnings():
            # Python 3.12 warns of locks that other threads may hold. The workers take none.
            warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
            return self.executor.submit(self.work, *inputs)

    def stop(self) -> None:
        """Drop the queued work. Processes end at once; threads cannot, and finish what they do."""
        for process in list((getattr(self.executor, "_processes", None) or {}).values()):
            process.terminate()
        if isinstance(self.executor, ThreadPoolExecutor):
            self.executor.shutdown(cancel_futures=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.executor.shutdown()
        if isinstance(error, BrokenExecutor):
            raise MemoryError("A worker was killed, most likely for lack of memory") from error


def threads(work: Work, count: int) -> Pool:
    return Pool(ThreadPoolExecutor(count, initializer=torch.set_num_threads, initargs=(1,)), work)


def _call(*inputs: Any) -> Any:
    return _work(*inputs)


def _adopt(work: Work) -> None:
    global _work
    _work = work
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A worker that outlived a killed command would hold on to its folder's lock."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _adopt_in_fork(work: Work) -> None:
    gc.freeze()  # collecting the parent's objects would copy their pages
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__  # not through a progress bar's lock
    _adopt(work)


def forks(work: Work, count: int) -> Pool | None:
    """Copies of this process, which start at once. None where the system has no safe way."""
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return None
    context = multiprocessing.get_context("fork")
    return Pool(ProcessPoolExecutor(count, context, _adopt_in_fork, (work,)), _call)


def _adopt_packed(packed: bytes) -> None:
    _adopt(pickle.loads(packed))


def processes(work: Work, count: int) -> Pool | None:
    """New processes, which take seconds to start. None if `work` cannot be sent to them.

    joblib's pool sends classes by value, so those of a script or a notebook get there too.
    """
    from joblib.externals import loky  # slow to import
    from joblib.externals.loky.backend.reduction import dumps

    try:
        packed = bytes(dumps(work))
    except Exception:
        return None
    return Pool(
        loky.ProcessPoolExecutor(count, initializer=_adopt_packed, initargs=(packed,)), _call
    )
