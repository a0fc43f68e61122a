"""Times two ways of doing one job, in turns, so that both meet the same machine."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

_ROUNDS, _LAP_SECONDS = 7, 0.05


@dataclass(frozen=True)
class Work:
    """A call, and the number of frames that it handles."""

    call: Callable[[], object]
    frames: int = 1

    def milliseconds(self) -> float:
        """A call's time for each frame. A short one is repeated, as it starts on cold caches."""
        start, calls = time.perf_counter(), 0
        while (seconds := time.perf_counter() - start) < _LAP_SECONDS or not calls:
            self.call()
            calls += 1
        return 1e3 * seconds / (calls * self.frames)


def race(*works: Work, rounds: int = _ROUNDS) -> list[float]:
    """Each work's median time for a frame, in milliseconds, after one untimed call."""
    for work in works:
        work.call()
    laps = [[work.milliseconds() for work in works] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*laps, strict=True)]


def require(is_same: bool, what: str) -> None:
    """Stop unless the two sides gave the same answer."""
    if not is_same:
        raise SystemExit(f"The two sides disagree: {what}")
