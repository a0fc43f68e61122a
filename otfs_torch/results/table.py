"""Turns frames' scores into the rows of `results.csv`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from otfs_torch.results.cell import Cell
from otfs_torch.results.intervals import Interval, error_rate_interval, mean_interval
from otfs_torch.results.ranks import difference, ranks, ratio_db
from otfs_torch.results.record import BoardDescription
from otfs_torch.results.store import Scores
from otfs_torch.runtime.training_record import TrainingRecord

COLUMNS = (
    *("estimator", "detector", "pilot_snr_db", "data_snr_db", "frames"),
    *("nmse_db", "nmse_db_low", "nmse_db_high", "ber", "ber_low", "ber_high", "ser", "bit_errors"),
    *("estimate_ms", "detect_ms", "test_channel", "kind", "channels", "error_frames"),
    *("ber_reliable", "failed_frames", "note", "pilot_to_data_db", "pilot_peak_snr_db"),
    *("parameters", "training_seconds", "uses", "told", "nmse_db_other_paths"),
    *("nmse_rank", "nmse_gap_db", "nmse_gap_db_low", "nmse_gap_db_high"),
    *("sent_snr_db", "rate", "rate_low", "rate_high", "bler", "bler_low", "bler_high"),
    *("coded_ber", "coded_ber_low", "coded_ber_high", "goodput", "goodput_low", "goodput_high"),
    *("ber_rank", "ber_gap", "ber_gap_low", "ber_gap_high"),
)
_COUNTS = (
    *("frames", "bit_errors", "channels", "error_frames", "failed_frames", "parameters"),
    *("nmse_rank", "ber_rank"),
)
RANKED = ("estimator", "learned")
_MOST_UNRESOLVED = 0.1  # the share of frames that a bound may leave out and still be given


def nmse_interval(frames: np.ndarray) -> Interval | None:
    """The mean NMSE, or None for the true channel and for a bound on unresolved paths."""
    known = frames[~np.isnan(frames["nmse"])]
    if len(known) < (1 - _MOST_UNRESOLVED) * len(frames) or not known["nmse"].any():
        return None
    return mean_interval(known["nmse"], known["identity"])


def ber_interval(frames: np.ndarray, bits: int) -> Interval:
    """The bit error rate of frames of `bits` bits."""
    return error_rate_interval(frames["bit_errors"] / bits, frames["identity"])


def _decibels(value: float) -> float:
    return round(10 * math.log10(value), 4) if value > 0 else math.nan


def _columns(name: str, mean: float, low: float, high: float) -> dict[str, float]:
    ends = {name: mean, f"{name}_low": low, f"{name}_high": high}
    return {column: float(f"{value:.6g}") + 0.0 for column, value in ends.items()}


def _delivered(name: str, lost: Interval, most: float) -> dict[str, float]:
    """The columns of what is left of `most` when the share `lost` is gone."""
    return _columns(name, *(np.maximum(1 - x, 0) * most for x in (lost.mean, lost.high, lost.low)))


def _throughput(frames: np.ndarray, facts: BoardDescription) -> dict[str, float]:
    """The rate and the code's figures, over the frames that have them."""
    found: dict[str, float] = {}
    rated = frames[~np.isnan(frames["rate"])]
    if facts.air is None or not (~rated["failed"]).any():
        return found
    lost = mean_interval(1 - rated["rate"].astype(float), rated["identity"])
    found |= _delivered("rate", lost, facts.bits / facts.air.samples)
    if facts.code:
        words, bits = facts.code
        blocks = error_rate_interval(rated["block_errors"] / words, rated["identity"], worst=1)
        coded = error_rate_interval(rated["coded_bit_errors"] / bits, rated["identity"])
        found |= _delivered("goodput", blocks, bits / facts.air.samples)
        for name, own in (("bler", blocks), ("coded_ber", coded)):
            found |= _columns(name, own.mean, own.low, own.high)
    return found


def _row(cell: Cell, scores: Scores, facts: BoardDescription) -> dict[str, Any]:
    """One row of the results. What does not apply is left out."""
    frames, method = scores.frames, facts.methods[cell.estimator]
    training = method.training or TrainingRecord()
    samples, symbols = facts.pilot_offsets
    failed, unresolved = int(frames["failed"].sum()), int(np.isnan(frames["nmse"]).sum())
    outside = int(np.nansum(frames["outside"])) if method.kind in RANKED else 0
    unrated = int(np.isnan(frames["rate"]).sum()) if cell.detector else 0
    notes = [
        f"{unrated} of {len(frames)} frames were scored without a rate"
        * bool(unrated and (facts.with_rate or unrated < len(frames) - failed)),
        f"paths lie outside the spread that it assumes in {outside} of {len(frames)} frames"
        * bool(outside),
        f"{failed} of {len(frames)} frames failed ({scores.failure})" if failed else scores.failure,
        f"paths cannot be resolved in {unresolved} of {len(frames)} frames" if unresolved else "",
        training.note,
        training.setback,
        method.note,
    ]
    found: dict[str, Any] = {
        "kind": method.kind,
        "uses": method.uses,
        "told": method.told or None,
        "parameters": method.parameters,
        "training_seconds": training.training_seconds,
        **cell._asdict(),
        "detector": cell.detector or None,
        "frames": len(frames),
        "channels": len(np.unique(frames["identity"])),
        "failed_frames": failed,
        "note": "; ".join(note for note in notes if note) or None,
        "pilot_peak_snr_db": round(cell.pilot_snr_db + samples, 4),
        "pilot_to_data_db": round(cell.pilot_snr_db + samples - symbols - cell.data_snr_db, 4)
        + 0.0,
    }
    if facts.air:
        data = cell.data_snr_db + symbols
        energy = 10 ** ((cell.pilot_snr_db + samples) / 10) + 10 ** (data / 10)
        found["sent_snr_db"] = _decibels(energy * facts.air.energy_factor)
    if method.kind in RANKED:
        found["estimate_ms"] = round(1e3 * float(frames["estimate_seconds"].mean()), 5)
    if nmse := nmse_interval(frames):
        found["nmse_db"] = _decibels(nmse.mean)
        found["nmse_db_low"], found["nmse_db_high"] = _decibels(nmse.low), _decibels(nmse.high)
    if cell.detector:
        ber = ber_interval(frames, facts.bits)
        errors = int(frames["bit_errors"].sum())
        found |= _throughput(frames, facts) | {
            "ber": errors / (len(frames) * facts.bits),
            "ber_low": float(f"{ber.low:.6g}"),
            "ber_high": float(f"{ber.high:.6g}"),
            "ber_reliable": ber.is_reliable,
            "ser": float(frames["symbol_errors"].mean()) / facts.symbols,
            "bit_errors": errors,
            "error_frames": int(np.count_nonzero(frames["bit_errors"])),
            "detect_ms": round(1e3 * float(frames["detect_seconds"].mean()), 5),
        }
    return found


def _rank(rows: Mapping[Cell, dict[str, Any]], scores: Mapping[Cell, Scores], bits: int) -> None:
    """Add the ranks and gaps to `rows`, among those with the same frames, detector and inputs."""
    groups: dict[tuple[Cell, str], list[Cell]] = {}
    for cell, row in rows.items():
        if row["kind"] in RANKED:
            groups.setdefault((cell._replace(estimator=""), row["uses"]), []).append(cell)
    for cells in groups.values():
        frames = [scores[cell].frames for cell in cells]
        identity = max(frames, key=len)["identity"]
        measures = [("nmse_rank", "nmse_gap_db", [x["nmse"] for x in frames], ratio_db)]
        if cells[0].detector:
            measures += [
                ("ber_rank", "ber_gap", [x["bit_errors"] / bits for x in frames], difference)
            ]
        for rank_column, column, values, compare in measures:
            for cell, (rank, gap) in zip(cells, ranks(values, identity, compare), strict=True):
                rows[cell] |= _columns(column, gap.value, gap.low, gap.high) | {rank_column: rank}


def _add_other_paths(rows: Mapping[Cell, dict[str, Any]]) -> None:
    """Set a trained model's NMSE on the other channel family beside that on the board's own."""
    main = next(iter(rows)).test_channel
    other = {
        (cell.estimator, cell.point): row.get("nmse_db")
        for cell, row in rows.items()
        if cell.test_channel != main and row["kind"] == "learned"
    }
    for cell, row in rows.items():
        if cell.test_channel == main:
            row["nmse_db_other_paths"] = other.get((cell.estimator, cell.point))


def results_table(scores: Mapping[Cell, Scores], facts: BoardDescription) -> pd.DataFrame:
    """One row for each cell."""
    rows = {cell: _row(cell, own, facts) for cell, own in scores.items()}
    _rank(rows, scores, facts.bits)
    _add_other_paths(rows)
    results = pd.DataFrame(list(rows.values()), columns=COLUMNS)
    results = results.astype(dict.fromkeys(("training_seconds", "nmse_db_other_paths"), float))
    return results.astype({**dict.fromkeys(_COUNTS, "Int64"), "ber_reliable": "boolean"})
