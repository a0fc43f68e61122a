"""Several runs in the same axes: links that differ in waveform, pilots, speed or any setting."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from otfs_torch.report import figures
from otfs_torch.report.views import View
from otfs_torch.results.merge import Outcome
from otfs_torch.results.table import RANKED

_PARTS = ("waveform", "pilots", "channel.class", "code", "qam")
_DERIVED = ("max_delay", "max_doppler", "min_doppler")  # they follow from the channel's settings


def _telling(outcomes: Sequence[Outcome]) -> list[str]:
    """The fewest of the differing settings that tell the runs apart, whole parts first."""
    names = sorted(outcomes[0].differs, key=lambda x: (x not in _PARTS, x in _DERIVED))
    chosen: list[str] = []

    def kinds(settings: list[str]) -> int:
        return len({repr([outcome.differs[x] for x in settings]) for outcome in outcomes})

    for name in names:
        if name in _PARTS or kinds([*chosen, name]) > kinds(chosen):
            chosen.append(name)
    return chosen


def _name(outcome: Outcome, settings: Sequence[str]) -> str:
    values = ((name, outcome.differs[name]) for name in settings)
    return ", ".join(figures.named(name, value) for name, value in values if value is not None)


def run_names(outcomes: Sequence[Outcome]) -> list[str]:
    """A short name for each run, from what differs between them."""
    settings = _telling(outcomes)
    return [_name(outcome, settings) for outcome in outcomes]


def _best_receiver(view: View, y: str) -> pd.DataFrame:
    """The rows of the estimator and detector with the best mean `y`, at the highest pilot level."""
    rows = view.main.dropna(subset=[y, "sent_snr_db"])
    if rows["data_snr_db"].nunique() > 1:
        rows = rows[rows[view.pilot] == rows[view.pilot].max()]
    ranked = rows[rows["kind"].isin(RANKED)]
    rows = ranked if len(ranked) else rows
    if rows.empty:
        return rows
    receiver = rows["estimator"] + (" + " + rows["detector"].astype("string")).fillna("")
    means = rows[y].groupby(receiver).mean()
    best = means.idxmax() if y in ("rate", "goodput") else means.idxmin()
    return rows[receiver == best].assign(receiver=best)


def _at_energy(rows: pd.DataFrame, y: str, level: float) -> pd.Series:
    """One run's `y` and its interval at the sent energy `level`, by linear interpolation."""
    rows = rows.sort_values("sent_snr_db")
    columns = (y, f"{y}_low", f"{y}_high")
    found = rows.iloc[0].copy()
    for column in columns:
        found[column] = np.interp(level, rows["sent_snr_db"], rows[column].astype(float))
    return found


def _throughputs(outcomes: Sequence[Outcome], swept: str | None) -> Iterator[tuple[str, Figure]]:
    settings = _telling(outcomes)
    for y in ("goodput", "bler", "rate", "ber"):
        runs = [(x, rows) for x in outcomes if len(rows := _best_receiver(View(x), y))]
        if len(runs) < 2:
            continue
        links = pd.concat(rows.assign(link=_name(x, settings)) for x, rows in runs)
        links["estimator"] = links["link"] + ": " + links["receiver"]
        title = "Each link with its best receiver"
        yield f"{y}_by_sent_energy", figures.curves(links, "sent_snr_db", y, title, look_by="link")
        low = max(rows["sent_snr_db"].min() for _, rows in runs)
        high = min(rows["sent_snr_db"].max() for _, rows in runs)
        if swept and y in ("goodput", "rate") and low <= high:
            others, level = [name for name in settings if name != swept], (low + high) / 2
            points = pd.DataFrame([_at_energy(rows, y, level) for _, rows in runs])
            points["estimator"] = [_name(x, others) or "best receiver" for x, _ in runs]
            title = f"At a sent energy of {level:.1f} dB, interpolated"
            yield f"{y}_by_setting", figures.curves(points, swept, y, title)


def across_runs(outcomes: Sequence[Outcome]) -> Iterator[tuple[str, Figure]]:
    """What gets through against the sent energy, and the figures against a number that differs."""
    if len(outcomes) < 2:
        return
    rows, settings = pd.concat([View(outcome).main for outcome in outcomes]), _telling(outcomes)
    numeric = (name for name in settings if pd.api.types.is_numeric_dtype(rows[name]))
    swept = next(
        (name for name in numeric if name not in _PARTS and rows[name].notna().all()), None
    )
    yield from _throughputs(outcomes, swept)
    if swept and len(settings) == 1:
        pilot = View(outcomes[0]).pilot
        for axis in (pilot, "data_snr_db"):
            rows = rows[rows[axis] == rows[axis].max()]
        if rows["nmse_db"].notna().any():
            title = f"At {pilot} = {rows[pilot].max():g}"
            index = list(outcomes[0].differs).index(swept)
            yield f"nmse_by_setting_{index}", figures.curves(rows, swept, "nmse_db", title)
