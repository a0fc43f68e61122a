"""Turns frames' scores into the rows of `results.csv`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from otfs_torch.core.training_record import TrainingRecord
from otfs_torch.results.cell import Cell
from otfs_torch.results.intervals import Interval, error_rate_interval, mean_interval
from otfs_torch.results.record import Facts
from otfs_torch.results.store import Scores

COLUMNS = (
    *("estimator", "detector", "pilot_snr_db", "data_snr_db", "frames"),
    *("nmse_db", "nmse_db_low", "nmse_db_high", "ber", "ber_low", "ber_high", "ser", "bit_errors"),
    *("estimate_ms", "detect_ms", "test_channel", "kind", "channels", "error_frames"),
    *("ber_reliable", "failed_frames", "note", "pilot_to_data_db", "pilot_peak_snr_db"),
    *("parameters", "training_seconds"),
)
_COUNTS = ("frames", "bit_errors", "channels", "error_frames", "failed_frames", "parameters")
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


def _row(cell: Cell, scores: Scores, facts: Facts) -> dict[str, Any]:
    """One row of the results. What does not apply is left out."""
    frames, method = scores.frames, facts.methods[cell.estimator]
    training = method.training or TrainingRecord()
    samples, symbols = facts.pilot_offsets
    failed, unresolved = int(frames["failed"].sum()), int(np.isnan(frames["nmse"]).sum())
    notes = [
        f"{failed} of {len(frames)} frames failed ({scores.failure})" if failed else "",
        f"paths cannot be resolved in {unresolved} of {len(frames)} frames" if unresolved else "",
        training.note,
    ]
    found: dict[str, Any] = {
        "kind": method.kind,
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
    if method.kind in ("estimator", "learned"):
        found["estimate_ms"] = round(1e3 * float(frames["estimate_seconds"].mean()), 5)
    if nmse := nmse_interval(frames):
        found["nmse_db"] = _decibels(nmse.mean)
        found["nmse_db_low"], found["nmse_db_high"] = _decibels(nmse.low), _decibels(nmse.high)
    if cell.detector:
        ber = ber_interval(frames, facts.bits)
        errors = int(frames["bit_errors"].sum())
        found |= {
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


def results_table(scores: Mapping[Cell, Scores], facts: Facts) -> pd.DataFrame:
    """One row for each cell."""
    results = pd.DataFrame([_row(*own, facts) for own in scores.items()], columns=COLUMNS)
    results["training_seconds"] = results["training_seconds"].astype(float)
    return results.astype({**dict.fromkeys(_COUNTS, "Int64"), "ber_reliable": "boolean"})
