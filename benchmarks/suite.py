"""Scores the built-in methods on the suite, and stores their rows in the package."""

import argparse
import json
import time
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.jobs import in_parallel
from otfs_torch.evaluation.description import describe
from otfs_torch.files.records import write_text
from otfs_torch.results.table import most_bps_hz
from otfs_torch.suite.entering import scored_entry
from otfs_torch.suite.entrants import Entrant
from otfs_torch.suite.entries import Budget, read_all
from otfs_torch.suite.standings import Standings
from otfs_torch.suite.tasks import FOLDER, TASKS, Task, chosen

# The slowest come first, so that the cores finish together.
UNTRAINED = (
    *("joint", "turbo", "data_aided_tuned", "data_aided_newton", "data_aided", "offgrid_sbl"),
    *("path_by_path", "fusion", "rg_bl", "sbl", "focuss", "newton", "omp_fine", "omp", "rg_omp"),
    *("mmle_tuned", "mmle", "tse", "wiener", "bem", "hybrid", "model_dependent", "model_free"),
    *("threshold", "matched_filter", "ls"),
)
# Deep networks start from nothing, and the budget would leave them far from their best.
TRAINED = dict.fromkeys(("transformer", "cnn"), Budget(steps=1000)) | dict.fromkeys(
    ("unrolled_newton", "unrolled_sbl", "unrolled_mmle", "learned_hybrid"), Budget()
)


def score(out: Path, name: str) -> float:
    """Score one method's unfinished tasks. It gives the seconds that took."""
    start, tasks = time.perf_counter(), chosen("learning" if name in TRAINED else "all")
    (out / name).mkdir(parents=True, exist_ok=True)
    file = out / name / "log.txt"
    with file.open("a", encoding="utf-8") as log, redirect_stdout(log), redirect_stderr(log):
        entry = scored_entry(Entrant(name, {}, None, TRAINED.get(name), 1), tasks, None, out / name)
    entry.write(FOLDER / "rows" / f"{name}.json")
    return time.perf_counter() - start


def state_ranks() -> None:
    """Fill in the figures of every stored row, which depend on the other rows."""
    standings = Standings(read_all((FOLDER / "rows").glob("*.json")))
    for entry in standings.entries:
        standings.stated(entry).write(FOLDER / "rows" / f"{entry.name}.json")


def measured_reference(task: Task) -> dict[str, Any]:
    """What the task's stored `reference` should be."""
    genie = np.round(10 * np.log10(task.genie(task.numbers)), 3).tolist()
    most = most_bps_hz(describe(task.board())) if task.setup.link.coder else None
    return {"fingerprint": task.fingerprint(), "most_goodput": most, "genie_db": genie}


def write_reference() -> None:
    """The genie and the frames' fingerprints. A released suite's are never written again."""
    lines = (f'"{name}": {json.dumps(measured_reference(task))}' for name, task in TASKS.items())
    write_text(FOLDER / "reference.json", "{\n" + ",\n".join(lines) + "\n}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", choices=[*UNTRAINED, *TRAINED], default=UNTRAINED)
    parser.add_argument("--trained", action="store_true", help="train and score the learned ones")
    parser.add_argument("--out", type=Path, default=Path("runs/suite"), help="where a run resumes")
    parser.add_argument("--processes", type=int, help="by default one a core")
    arguments = parser.parse_args()
    if not (FOLDER / "reference.json").exists():
        write_reference()
    names = list(TRAINED if arguments.trained else arguments.methods)
    for name, seconds in in_parallel(partial(score, arguments.out), names, arguments.processes):
        print(f"{name}: {seconds:.0f} s", flush=True)
    state_ranks()


if __name__ == "__main__":
    main()
