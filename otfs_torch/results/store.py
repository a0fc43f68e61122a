"""Every frame's scores, kept in SQLite so that an interrupted write leaves nothing half done."""

import io
import sqlite3
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from otfs_torch.results.cell import Cell

_FORMAT_1 = [
    ("frame", "<i8"),
    ("identity", "<i8"),
    ("nmse", "<f8"),
    ("bit_errors", "<i4"),
    ("symbol_errors", "<i4"),
    ("estimate_seconds", "<f4"),
    ("detect_seconds", "<f4"),
    ("failed", "?"),
]
# NaN marks what was not measured on a frame.
_OPTIONAL = ("outside", "rate", "block_errors", "coded_bit_errors")
SCORE = np.dtype([*_FORMAT_1, *((name, "<f4") for name in _OPTIONAL)])
_SCHEMA = """
CREATE TABLE IF NOT EXISTS scores (
    test_channel TEXT, estimator TEXT, detector TEXT, pilot_snr_db REAL, data_snr_db REAL,
    first INTEGER, count INTEGER, frames BLOB, failure TEXT,
    PRIMARY KEY (test_channel, estimator, detector, pilot_snr_db, data_snr_db, first)
);
CREATE TABLE IF NOT EXISTS pictures (name TEXT PRIMARY KEY, array BLOB);
"""
_OF_CELL = "WHERE " + " AND ".join(f"{name} = ?" for name in Cell._fields)


def blank_scores(count: int) -> np.ndarray:
    """An array of `SCORE` in which nothing is measured yet."""
    frames = np.zeros(count, SCORE)
    for name in _OPTIONAL:
        frames[name] = np.nan
    return frames


def _decoded(blob: bytes, count: int) -> np.ndarray:
    """Frames of any format, which their size tells apart."""
    if len(blob) == count * SCORE.itemsize:
        return np.frombuffer(blob, SCORE)
    frames = blank_scores(count)
    frames[[name for name, _ in _FORMAT_1]] = np.frombuffer(blob, np.dtype(_FORMAT_1))
    return frames


@dataclass(frozen=True)
class Scores:
    """One cell's `frames`, an array of `SCORE`, and why the first failed frame failed.

    Where none did, `failure` may say why the scores are less accurate than they should be.
    """

    frames: np.ndarray
    failure: str = ""

    @classmethod
    def join(cls, parts: Iterable["Scores"]) -> "Scores":
        parts = list(parts)
        frames = np.concatenate([np.empty(0, SCORE), *(part.frames for part in parts)])
        remarked = sorted(
            parts, key=lambda part: (not part.frames["failed"].any(), not part.failure)
        )
        return cls(frames, remarked[0].failure if parts else "")


class Store:
    """Scores and pictures in `file`, or in a temporary one. Threads may share it.

    SQLite's own locks are off, as they fail on some clusters' file systems. A writer holds the
    folder's lock instead, and anyone else opens the file `read_only`.
    """

    def __init__(self, file: Path | None = None, read_only: bool = False) -> None:
        self._lock = threading.Lock()
        uri = file and f"{file.absolute().as_uri()}?nolock=1&mode={'ro' if read_only else 'rwc'}"
        self._database = sqlite3.connect(uri or "", check_same_thread=False, uri=True)
        try:
            is_whole = file is None or self._is_whole(file)
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorname.startswith("SQLITE_READONLY"):  # it would undo a write
                raise ValueError(f"{file} is unfinished. Run its command again.") from None
            if not error.sqlite_errorname.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
                raise
            is_whole = False
        if not is_whole or (read_only and not self._query("SELECT * FROM sqlite_master")):
            self.close()
            raise ValueError(
                f"{file} is cut off or damaged. Copy it again, or remove it and run the folder's "
                "command to score anew."
            )
        if not read_only:
            self._database.executescript(_SCHEMA)

    def _is_whole(self, file: Path) -> bool:
        check, pages, size = (
            self._query(f"PRAGMA {name}")[0][0]
            for name in ("quick_check", "page_count", "page_size")
        )
        return check == "ok" and file.stat().st_size >= pages * size

    def close(self) -> None:
        self._database.close()

    def _query(self, statement: str, values: tuple = ()) -> list[tuple]:
        with self._lock, self._database:
            return self._database.execute(statement, values).fetchall()

    def add(self, scores: dict[Cell, Scores]) -> None:
        """Save consecutive frames of several cells, all or none."""
        rows = [
            (*cell, int(s.frames["frame"][0]), len(s.frames), s.frames.tobytes(), s.failure)
            for cell, s in scores.items()
        ]
        with self._lock, self._database:
            self._database.executemany("INSERT INTO scores VALUES (?,?,?,?,?,?,?,?,?)", rows)

    def drop(self, column: str, label: str) -> None:
        """Forget all that was scored with the "estimator" or "detector" `label`."""
        self._query("DELETE FROM pictures WHERE name = ?", (f"estimate/{label}",))
        self._query(f"DELETE FROM scores WHERE {column} = ?", (label,))

    def extents(self) -> dict[Cell, int]:
        """For each cell with any frames, the frame after its last."""
        rows = self._query(
            f"SELECT {', '.join(Cell._fields)}, MAX(first + count) FROM scores GROUP BY 1,2,3,4,5"
        )
        return {Cell(*row[:-1]): row[-1] for row in rows}

    def missing(self, cell: Cell, wanted: range) -> list[range]:
        """The runs of `wanted` frames that `cell` does not have yet."""
        gaps, start = [], wanted.start
        rows = self._query(f"SELECT first, count FROM scores {_OF_CELL} ORDER BY first", cell)
        for first, count in [*rows, (wanted.stop, 0)]:
            gaps.append(range(start, min(first, wanted.stop)))
            start = max(start, first + count)
        return [gap for gap in gaps if gap]

    def run_length(self, cell: Cell, most: int) -> int:
        """How many frames, up to `most`, follow on from the cell's first."""
        frames = self.scores(cell).frames["frame"][:most]
        return int((frames - frames[0] == np.arange(len(frames))).sum())

    def scores(self, cell: Cell) -> Scores:
        """All of a cell's frames, in order."""
        query = f"SELECT frames, count, failure FROM scores {_OF_CELL} ORDER BY first"
        rows = self._query(query, cell)
        return Scores.join(Scores(_decoded(frames, count), why) for frames, count, why in rows)

    def add_picture(self, name: str, array: np.ndarray) -> None:
        buffer = io.BytesIO()
        np.save(buffer, array)
        self._query("INSERT OR IGNORE INTO pictures VALUES (?, ?)", (name, buffer.getvalue()))

    def pictures(self) -> dict[str, np.ndarray]:
        rows = self._query("SELECT name, array FROM pictures")
        return {name: np.load(io.BytesIO(array)) for name, array in rows}
