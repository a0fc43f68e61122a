"""Turns frames' scores into the rows of `results.csv`, and writes tables as CSV."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from otfs_torch.files.records import write_text
from otfs_torch.results.ranking import RANKED, ranked_rows
from otfs_torch.results.record import BoardDescription, MethodDescription
from otfs_torch.results.statistics import Interval, error_rate_interval, mean_interval
from otfs_torch.results.store import WEIGHTS, Cell, Scores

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
    *("goodput_bps_hz", "goodput_bps_hz_low", "goodput_bps_hz_high"),
    *("rate_rank", "bler_rank", "bler_gap", "bler_gap_low", "bler_gap_high"),
    *("ber_pair_rank", "ber_pair_gap", "ber_pair_gap_low", "ber_pair_gap_high", "rate_pair_rank"),
    *("bler_pair_rank", "bler_pair_gap", "bler_pair_gap_low", "bler_pair_gap_high"),
)
_COUNTS = ("frames", "bit_errors", "channels", "error_frames", "failed_frames", "parameters")
DECODES = "it decodes, so its BER has the code's help, and it has no rate"  # a row's remark
_FLOOR_SHOWS = 0.4  # of a row's NMSE
_FLOORS = {
    "tap_floor": "it returns taps, and even the true ones on its bins give",
    "filter_floor": "it returns a filter on whole delays, and even the best of that length gives",
}
_MOST_UNRESOLVED = 0.1  # the share of frames that a bound may leave out and still be given


def _error_rate(scores: Scores, name: str, worst: float = 0.5) -> Interval:
    rates, weights = scores.weighted(name)
    return error_rate_interval(rates, scores["identity"], worst, weights)


def _interval(scores: Scores, name: str) -> Interval | None:
    """The mean of the metric `name` over the frames that have it, if any do."""
    if not len(known := scores.having(name)):
        return None
    values, weights = known.weighted(name)
    return mean_interval(values, known["identity"], weights=weights)


def _is_unresolved(scores: Scores) -> bool:
    return bool(np.isnan(scores["nmse"]).mean() > _MOST_UNRESOLVED)


def nmse_interval(scores: Scores) -> Interval | None:
    """The mean NMSE, or None for the true channel and for a bound on unresolved paths."""
    if not np.nansum(scores["nmse"]) or _is_unresolved(scores):
        return None
    return _interval(scores, "nmse")


def ber_interval(scores: Scores) -> Interval | None:
    """The bit error rate, or None for a row without bits."""
    if np.isnan(scores["ber"]).any():
        return None
    return _error_rate(scores, "ber")


def bler_interval(scores: Scores) -> Interval:
    """The block error rate."""
    return _error_rate(scores, "bler", worst=1)


def _decibels(value: float) -> float:
    return round(10 * math.log10(value), 4) if value > 0 else math.nan


def ends_of(column: str) -> list[str]:
    """The columns of a figure and of both ends of its interval."""
    return [column, f"{column}_low", f"{column}_high"]


def _columns(name: str, *ends: float) -> dict[str, float]:
    return {k: float(f"{x:.6g}") + 0.0 for k, x in zip(ends_of(name), ends, strict=True)}


def _delivered(name: str, lost: Interval, most: float) -> dict[str, float]:
    """The columns of what is left of `most` when the share `lost` is gone."""
    return _columns(name, *(np.clip(1 - x, 0, 1) * most for x in (lost.mean, lost.high, lost.low)))


def most_bps_hz(facts: BoardDescription) -> float:
    """The goodput of a coded link that loses no word, in bit/s/Hz."""
    assert facts.code and facts.air and facts.air.expansion  # noqa: PT018
    return facts.code[1] / (facts.air.samples * facts.air.expansion)


def _throughput(scores: Scores, facts: BoardDescription) -> dict[str, float]:
    """The rate and the code's figures, each over the frames that have it."""
    found: dict[str, float] = {}
    if facts.air is None:
        return found
    rated, decoded = scores.having("rate"), scores.having("bler")
    if not rated["failed"].all():
        rates, weights = rated.weighted("rate")
        lost = mean_interval(1 - rates, rated["identity"], weights=weights)
        found |= _delivered("rate", lost, facts.bits / facts.air.samples)
    if facts.code and not decoded["failed"].all():
        blocks, coded = bler_interval(decoded), _error_rate(decoded, "coded_ber")
        found |= _delivered("goodput", blocks, facts.code[1] / facts.air.samples)
        if facts.air.expansion:
            found |= _delivered("goodput_bps_hz", blocks, most_bps_hz(facts))
        found |= _columns("bler", *blocks.ends) | _columns("coded_ber", *coded.ends)
    return found


def _notes(scores: Scores, method: MethodDescription, facts: BoardDescription) -> Iterator[str]:
    """The warnings for one row. Some may be empty."""
    frames, failed, is_ranked = len(scores), int(scores["failed"].sum()), method.kind in RANKED
    unrated = int(np.isnan(scores["rate"]).sum()) if ber_interval(scores) else 0
    is_explained = scores.failure == DECODES
    if unrated and (facts.with_rate or unrated < frames - failed) and not is_explained:
        yield f"{unrated} of {frames} frames were scored without a rate"
    if is_ranked and (outside := int(np.nansum(scores["outside"]))):
        yield f"paths lie outside the spread that it assumes in {outside} of {frames} frames"
    yield f"{failed} of {frames} frames failed ({scores.failure})" if failed else scores.failure
    if not is_ranked and (unresolved := int(np.isnan(scores["nmse"]).sum())):
        yield f"paths cannot be resolved in {unresolved} of {frames} frames"
    for name, cause in _FLOORS.items():
        own = scores.having(name)
        if is_ranked and own[name].sum() > _FLOOR_SHOWS * own["nmse"].sum():
            yield f"{cause} an NMSE of {_decibels(own[name].mean()):.0f} dB"
    if np.nansum(1 - scores["found"]) > _MOST_UNRESOLVED * frames:
        yield "where paths are missed, its RMSE is of the rest, and can lie below the bound"
    if method.training:
        yield from (method.training.note, method.training.setback)
    yield method.note


def _row(cell: Cell, scores: Scores, facts: BoardDescription) -> dict[str, Any]:
    """One row of the results. What does not apply is left out."""
    frames, method = scores.frames, facts.methods[cell.estimator]
    samples, symbols = facts.pilot_offsets
    found: dict[str, Any] = {
        "kind": method.kind,
        "uses": method.uses,
        "told": method.told or None,
        "parameters": method.parameters,
        "training_seconds": method.training and method.training.training_seconds,
        **cell._asdict(),
        "detector": cell.detector or None,
        "frames": len(frames),
        "channels": len(np.unique(frames["identity"])),
        "failed_frames": int(frames["failed"].sum()),
        "note": "; ".join(filter(None, _notes(scores, method, facts))) or None,
        "pilot_peak_snr_db": round(cell.pilot_snr_db + samples, 4),
        "pilot_to_data_db": round(cell.pilot_snr_db + samples - symbols - cell.data_snr_db, 4)
        + 0.0,
    }
    if facts.air:
        energy = facts.air.pilots * 10 ** ((cell.pilot_snr_db + samples) / 10)
        energy += facts.air.data * 10 ** ((cell.data_snr_db + symbols) / 10)
        found["sent_snr_db"] = _decibels(energy * facts.air.energy_factor)
    if method.kind in RANKED:
        found["estimate_ms"] = round(1e3 * float(frames["estimate_seconds"].mean()), 5)
    if nmse := nmse_interval(scores):
        found |= zip(ends_of("nmse_db"), map(_decibels, nmse.ends), strict=True)
    found |= _throughput(scores, facts)
    if ber := ber_interval(scores):
        errors = round(float(scores["ber"].sum()) * facts.bits)
        ser, weights = scores.weighted("ser")
        is_weighted = any(name in scores for name in WEIGHTS)
        found |= _columns("ber", *ber.ends)
        found |= {
            "ber": ber.mean if is_weighted else errors / (len(frames) * facts.bits),
            "ber_reliable": ber.is_reliable,
            "ser": float(np.average(ser, weights=weights)),
            "bit_errors": errors,
            "error_frames": int(np.count_nonzero(scores["ber"])),
        }
    if cell.detector:
        found["detect_ms"] = round(1e3 * float(frames["detect_seconds"].mean()), 5)
    if method.kind not in RANKED and _is_unresolved(scores):
        return found
    for name, metric in facts.metrics.items():
        if mean := _interval(scores, name):
            ends = np.array(mean.ends) ** (0.5 if metric.is_squared else 1)
            found |= _columns(name, *ends)
            if metric.physical:
                found |= _columns(metric.physical[0], *ends * metric.physical[2])
    return found


def metric_columns(name: str) -> list[str]:
    """The columns of the metric `name` that a board was given."""
    return [*ends_of(name), f"{name}_rank"]


def _add_other_paths(rows: Mapping[Cell, dict[str, Any]]) -> None:
    """Set a trained model's NMSE on the other channel family beside that on the main channel."""
    main = next(iter(rows)).test_channel
    other = {
        (cell.estimator, cell.point): row.get("nmse_db")
        for cell, row in rows.items()
        if cell.test_channel != main and row["kind"] == "learned"
    }
    for cell, row in rows.items():
        if cell.test_channel == main:
            row["nmse_db_other_paths"] = other.get((cell.estimator, cell.point))


def by_position(scores: Mapping[Cell, Scores], length: int) -> pd.DataFrame:
    """Each row's NMSE at each frame of a sequence of that `length`."""
    rows = []
    for cell, frames in scores.items():
        positions = frames["frame"] % length
        for position in np.unique(positions).tolist():
            if nmse := nmse_interval(Scores(frames.frames[positions == position])):
                ends = _columns("nmse_db", *map(_decibels, nmse.ends))
                rows.append(cell._asdict() | {"frame": position} | ends)
    return pd.DataFrame(rows, columns=[*Cell._fields, "frame", *ends_of("nmse_db")])


def results_table(scores: Mapping[Cell, Scores], facts: BoardDescription) -> pd.DataFrame:
    """One row for each cell."""
    rows = {cell: _row(cell, scores[cell], facts) for cell in scores}
    for cell, name, rank, gap in ranked_rows(rows, scores, facts):
        rows[cell] |= _columns("nmse_gap_db" if name == "nmse" else f"{name}_gap", *gap.ends)
        rows[cell][f"{name}_rank"] = rank
    _add_other_paths(rows)
    more = [column for name in facts.metrics for column in metric_columns(name)]
    more += [x for name in facts.titles if name not in facts.metrics for x in ends_of(name)]
    paired = (f"{name}_pair_rank" for name in facts.metrics)
    more += [column for column in paired if any(column in row for row in rows.values())]
    results = pd.DataFrame(list(rows.values()), columns=[*COLUMNS, *more])
    counts = [*_COUNTS, *(column for column in results if column.endswith("_rank"))]
    results = results.astype(dict.fromkeys(("training_seconds", "nmse_db_other_paths"), float))
    return results.astype({**dict.fromkeys(counts, "Int64"), "ber_reliable": "boolean"})


def write_csv(results: pd.DataFrame, file: Path) -> None:
    """Write `results`. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    safe = results.astype(object).map(inert).astype(results.dtypes.to_dict()).rename(columns=inert)
    write_text(file, safe.to_csv(index=False, lineterminator="\n"))
