"""Runs every estimator on every experiment, and writes `docs/leaderboard.md`."""

import argparse
from pathlib import Path

import pandas as pd

from benchmarks.jobs import DOCS, Job, run_all
from benchmarks.pages import markdown_table, render
from otfs_torch.cli.catalog import options
from otfs_torch.cli.experiment import Experiment
from otfs_torch.cli.launch import compose
from otfs_torch.cli.methods import method
from otfs_torch.core.checks import NotApplicableError

# Each experiment's frames, and the one pair of SNRs at which it is ranked.
POINTS = {
    "zak_hybrid": (512, "pilot_snr_db=[20] data_snr_db=[20]"),
    "zak_embedded": (256, "pilot_to_data_db=[0] data_snr_db=[20]"),
    "zak_tdl": (128, "pilot_snr_db=[20] data_snr_db=[20]"),
    "aero_mmle": (128, "pilot_snr_db=[20] data_snr_db=[10]"),
    "dzt_data_aided": (128, "pilot_snr_db=[20] data_snr_db=[20]"),
    "squint": (8, "pilot_peak_snr_db=[45] data_snr_db=[30]"),
    "mimo_rg": (128, "pilot_snr_db=[4] data_snr_db=[12]"),
    "mimo_embedded": (128, "pilot_peak_snr_db=[28.08] data_snr_db=[12]"),
    "mimo_mmwave": (16, "pilot_snr_db=[-4] data_snr_db=[4]"),
}
_LEFT_OUT = {"perfect", "ignore_squint", "closed_form", "true_support"}


def _jobs(root: Path, experiment: str) -> list[Job]:
    """One job for all classical estimators, and one to train each model that applies."""
    frames, point = POINTS[experiment]
    common = (f"+exp={experiment}", *point.split(), "detectors=[]", "unseen=false")
    classical = ",".join(name for name in options("estimators") if name not in _LEFT_OUT)
    jobs = [Job(root, (*common, f"estimators=[{classical}]"), frames)]
    for model in options("model"):
        overrides = (*common, "estimators=[]", f"model={model}")
        built = Experiment(compose(overrides))
        try:
            method(built, "model", {"_target_": built.settings["model._target_"]})
        except NotApplicableError:
            continue
        jobs.append(Job(root, overrides, frames, trains=True))
    return jobs


def _cells(results: pd.DataFrame) -> dict[str, str]:
    best = results[results["kind"] != "bound"]["nmse_db"].min()
    cells = {}
    for _, row in results.iterrows():
        nmse = row["nmse_db"]
        if row["failed_frames"]:
            text = "failed"
        elif row["kind"] == "bound":
            text = "unresolved" if pd.isna(nmse) else f"{nmse:.1f}"
        else:
            text = f"**{nmse:.1f}**" if nmse == best else f"{nmse:.1f} (+{nmse - best:.1f})"
            text += f"<br>{float(f'{row.estimate_ms:.2g}'):g} ms"
        cells[row["estimator"]] = text
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/leaderboard"))
    parser.add_argument("--processes", type=int, help="by default one a core")
    arguments = parser.parse_args()
    jobs = {name: _jobs(arguments.out, name) for name in POINTS}
    run_all((job for own in jobs.values() for job in own), arguments.processes)
    results = {name: pd.concat([job.results() for job in own]) for name, own in jobs.items()}
    columns = {name: _cells(rows) for name, rows in results.items()}
    everything = pd.concat(results, names=["experiment"])
    order = everything.sort_values(["kind", "estimator"], key=lambda x: x.replace("bound", "z"))
    rows = [
        [f"`{label}`", *(cells.get(label, "–") for cells in columns.values())]
        for label in order["estimator"].unique()
    ]
    widths = {
        name: (own["nmse_db_high"] - own["nmse_db_low"]).median() / 2
        for name, own in results.items()
    }
    settings = [
        [f"`{name}`", f"`{point}`", str(frames), f"±{widths[name]:.1f}"]
        for name, (frames, point) in POINTS.items()
    ]
    page = render(
        "leaderboard.md",
        board=markdown_table(["Estimator", *(f"`{name}`" for name in POINTS)], rows),
        settings=markdown_table(["Experiment", "SNRs", "Frames", "Typical interval, dB"], settings),
    )
    (DOCS / "leaderboard.md").write_text(page, "utf-8")


if __name__ == "__main__":
    main()
