"""Reads a table of paths as people and spreadsheets save it."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from otfs_torch.core import checks
from otfs_torch.core.text import decode_text

_DELAY_UNITS = {"delay_s": 1.0, "delay_us": 1e6, "delay_ns": 1e9}
_GAIN_FORMS = (("gain_re", "gain_im"), ("power_db", "phase_rad"), ("power_db", "phase_deg"))
_COLUMNS = {"frame", "doppler_hz", *_DELAY_UNITS, *(name for form in _GAIN_FORMS for name in form)}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_THOUSANDS = r"[+-]?[1-9]\d{{0,2}}({mark}\d{{3}})+"
_LARGEST_FILE = 2**28


@dataclass(frozen=True)
class _Table:
    file: Path
    header: list[str]
    rows: list[tuple[int, list[str]]]  # with each row's line number

    def cells(self, column: str) -> list[tuple[int, str]]:
        if self.header.count(column) > 1:
            raise ValueError(f"{self.file} has two columns named {column}. Remove one.")
        index = self.header.index(column)
        return [(line, row[index]) for line, row in self.rows]

    def numbers(self, column: str, decimal: str) -> np.ndarray:
        grouping = "," if decimal == "." else "."
        values = []
        for line, cell in self.cells(column):
            text = re.sub(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3})", "", cell)
            integer, mark, fraction = text.partition(decimal)
            if re.fullmatch(_THOUSANDS.format(mark=re.escape(grouping)), integer):
                integer = integer.replace(grouping, "")
            text = integer + "." * len(mark) + fraction
            if grouping in integer or not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
                raise ValueError(
                    f"{self.file}, line {line}: {column} is {cell!r}, but a finite number with "
                    f"the decimal mark {decimal!r} was expected."
                )
            values.append(float(text))
        return np.array(values)


def _decode(file: Path) -> str:
    if not file.is_file():
        raise FileNotFoundError(f"file={file} does not exist. Give the path of a table of paths.")
    if file.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{file} is too large for memory. Split it into parts below 256 MB.")
    raw = file.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{file} is a workbook, but text was expected. Save it as CSV.")
    try:
        text = decode_text(raw)
    except UnicodeDecodeError:
        raise ValueError(f"{file} is cut off, or is not a text table.") from None
    return text.replace("\u2212", "-")


def _column_name(cell: str) -> str:
    plain = re.sub("[µμ]", "u", cell.lower().replace("\u039c", "u"))
    return re.sub(r"[^a-z0-9]+", "_", plain).strip("_")


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _find_table(file: Path, text: str) -> _Table:
    """The header is the row that names the most known columns, under any delimiter."""
    if not text.strip():
        raise ValueError(f"{file} is empty. A header and one row a path were expected.")
    start = "\n".join(text.splitlines()[:200])
    known, line, delimiter = max(
        (
            (len(_COLUMNS & set(map(_column_name, row))), line, delimiter)
            for delimiter in ",;\t| "
            for line, row in _rows(start, delimiter)
        ),
        key=lambda found: found[0],
    )
    if not known:
        raise ValueError(f"{file} has no header that names any of {', '.join(sorted(_COLUMNS))}.")
    (_, names), *rows = (entry for entry in _rows(text, delimiter) if entry[0] >= line)
    header = [_column_name(name) for name in names]
    rows = [(line, row) for line, row in rows if row != names and not row[0].startswith("#")]
    needed = max(index for index, name in enumerate(header) if name in _COLUMNS) + 1
    named = max(index for index, name in enumerate(header) if name) + 1
    for line, row in rows:
        if len(row) < needed or any(row[len(header) :]):
            raise ValueError(
                f"{file}, line {line}: {len(row)} cells, but the header has {named}. The row may "
                "be cut off, or a decimal comma may have split a number."
            )
    if not rows:
        raise ValueError(f"{file} has a header but no paths.")
    return _Table(file, header, rows)


def _decimal_mark(table: _Table, columns: Sequence[str]) -> str:
    """The mark that the file's own numbers prove; "1,234" alone proves nothing."""
    cells = [cell for column in columns for _, cell in table.cells(column)]
    for mark in ".,":
        grouped = re.compile(_THOUSANDS.format(mark=re.escape(mark)) + r"([.,]\d+)?")
        if any(mark in cell and not grouped.fullmatch(cell) for cell in cells):
            return mark
    for cell in cells:
        if "," in cell and "." in cell:
            return max(".,", key=cell.rfind)
        if "," in cell:
            raise ValueError(
                f"{table.file}: the comma in {cell!r} may mark decimals or thousands. Settle it "
                "with the option decimal, as in channel.decimal=\"','\"."
            )
    return "."


def _choose_columns(table: _Table) -> tuple[str, tuple[str, str]]:
    file, header = table.file, table.header
    delays = [name for name in _DELAY_UNITS if name in header]
    if len(delays) != 1:
        vague = [name for name in header if name.startswith("delay")]
        found = f"has {' and '.join(vague)}" if vague else "has no delay"
        raise ValueError(
            f"{file} {found}, but one delay column with its unit was expected. Name it delay_s, "
            "delay_us or delay_ns."
        )
    if "rx_antenna" in header:
        raise ValueError(
            f"{file} has gains for several antennas. Keep one pair's, without that column."
        )
    if "doppler_hz" not in header:
        raise ValueError(f"{file} has no column doppler_hz. Give each path's Doppler in hertz.")
    forms = [form for form in _GAIN_FORMS if set(form) <= set(header)]
    if not forms:
        raise ValueError(
            f"{file} needs the columns gain_re and gain_im, or power_db with phase_rad or "
            f"phase_deg. It has {', '.join(header)}."
        )
    return delays[0], forms[0]


def _frame_labels(table: _Table) -> list[str]:
    if "frame" not in table.header:
        return ["0"] * len(table.rows)
    labels = []
    for line, cell in table.cells("frame"):
        if not cell:
            raise ValueError(f"{table.file}, line {line}: frame is empty. Fill it in on every row.")
        labels.append(re.sub(r"^0*(\d+)([.,]0{1,2})?$", r"\1", cell))
    return labels


def read_paths(
    file: Path, decimal: str | None = None
) -> list[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Each frame's label, gains, delays (seconds) and Dopplers (hertz), in the file's order."""
    try:
        table = _find_table(file, _decode(file))
    except csv.Error as error:
        raise ValueError(f"{file} is not a text table ({error}).") from None
    delay_column, gain_columns = _choose_columns(table)
    columns = (delay_column, "doppler_hz", *gain_columns)
    mark = checks.choice("decimal", decimal, ".,") if decimal else _decimal_mark(table, columns)
    delay, doppler, first, second = (table.numbers(column, mark) for column in columns)
    if "power_db" in columns:
        if first.max() > 300:
            line = table.rows[first.argmax()][0]
            raise ValueError(
                f"{file}, line {line}: power_db is {first.max():g}, which is not in dB."
            )
        phase = np.radians(second) if "phase_deg" in columns else second
        gain = 10 ** (first / 20) * np.exp(1j * phase)
    else:
        gain = first + 1j * second
    frames: dict[str, list[int]] = {}
    for row, label in enumerate(_frame_labels(table)):
        frames.setdefault(label, []).append(row)
    delay = delay / _DELAY_UNITS[delay_column]
    return [(label, gain[rows], delay[rows], doppler[rows]) for label, rows in frames.items()]
