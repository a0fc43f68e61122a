"""Runs every estimator on every experiment, and writes `docs/leaderboard.*`."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import headline
from benchmarks.jobs import DOCS, Job, run_all
from benchmarks.pages import machine, markdown_table, render
from otfs_torch.benchmark.experiments.composing import compose
from otfs_torch.benchmark.experiments.methods import method
from otfs_torch.benchmark.experiments.setup import Setup
from otfs_torch.results.merge import Outcome
from otfs_torch.results.table import RANKED, results_table
from otfs_torch.runtime.catalog import options
from otfs_torch.runtime.checks import NotApplicableError
from otfs_torch.runtime.records import write_text

# Each experiment's frames, and the one pair of SNRs at which it is ranked.
POINTS = {
    "zak_hybrid": (512, "pilot_snr_db=[20] data_snr_db=[20]"),
    "zak_embedded": (256, "pilot_to_data_db=[0] data_snr_db=[20]"),
    "zak_tdl": (128, "pilot_snr_db=[20] data_snr_db=[20]"),
    "zak_jakes": (256, "pilot_snr_db=[20] data_snr_db=[20]"),
    "zak_tdl_c": (128, "pilot_snr_db=[20] data_snr_db=[20]"),
    "zak_superimposed": (128, "pilot_to_data_db=[-13.0103] data_snr_db=[15]"),
    "zak_coded": (128, "pilot_to_data_db=[-10] data_snr_db=[16]"),
    "otfs_vs_ofdm": (128, "pilot_to_data_db=[-10] data_snr_db=[16]"),
    "aero_mmle": (128, "pilot_snr_db=[20] data_snr_db=[10]"),
    "dzt_data_aided": (128, "pilot_snr_db=[20] data_snr_db=[20]"),
    "squint": (32, "pilot_peak_snr_db=[45] data_snr_db=[30]"),
    "mimo_rg": (128, "pilot_snr_db=[4] data_snr_db=[12]"),
    "mimo_random": (128, "pilot_snr_db=[4] data_snr_db=[12]"),
    "mimo_embedded": (128, "pilot_peak_snr_db=[28.08] data_snr_db=[12]"),
    "mimo_mmwave": (32, "pilot_snr_db=[-4] data_snr_db=[4]"),
}
# These compare links, radios and more than the NMSE, and have pages of their own.
OFF_THE_BOARD = (
    "waveforms",
    "zak_pulses",
    "zak_impaired",
    "robustness",
    "zak_ageing",
    "zak_tracking",
    "radar",
    "zak_cnn",
    "pilot_design",
)
_LEFT_OUT = {"perfect", "ignore_squint", "closed_form", "true_support", "crlb_pilot", "crlb_data"}
_LEFT_OUT |= {"rg_bl_paper"}
# On frames of over 16,000 bins these take many seconds each.
TOO_SLOW = {
    "squint": {"turbo", "data_aided", "data_aided_tuned", "data_aided_newton", "offgrid_sbl"},
    "mimo_mmwave": {"turbo", "data_aided_newton"},
}
# Its few parameters settle early: on Veh-A, going from 1,600 to 9,600 frames gains 0.01 dB.
_ENOUGH_FRAMES = {"unrolled_newton": 2400}
_GROUPS = ("pilot", "data")
_COLUMNS = ["estimator", "kind", "uses", "told", "frames", "failed_frames", "nmse_rank"]
_COLUMNS += [f"{x}{end}" for x in ("nmse_db", "nmse_gap_db") for end in ("", "_low", "_high")]
_COLUMNS += ["nmse_db_other_paths", "estimate_ms", "machine"]


def _applies(overrides: Sequence[str]) -> bool:
    built = Setup(compose(overrides))
    try:
        method(built, "model", {"_target_": built.settings["model._target_"]})
    except NotApplicableError:
        return False
    return True


def _jobs(root: Path, experiment: str) -> list[Job]:
    """One job for all the classical estimators, and one for each model that applies."""
    frames, point = POINTS[experiment]
    common = (f"+exp={experiment}", *point.split(), "detectors=[]")
    built = Setup(compose(common))
    left_out = _LEFT_OUT | {"genie_data" if built.link.layout.shares_frame else "genie_pilot"}
    left_out |= set() if built.settings["antenna_gains"] == "array" else {"genie_angles"}
    left_out |= TOO_SLOW.get(experiment, set())
    left_out |= options("model").keys()
    ready = ",".join(name for name in options("estimators") if name not in left_out)
    steps, batch = built.settings["training.steps"], built.settings["training.batch_size"]
    fewer = {model: min(steps, enough // batch) for model, enough in _ENOUGH_FRAMES.items()}
    models = (
        (*common, "estimators=[]", f"model={model}", f"training.steps={fewer.get(model, steps)}")
        for model in options("model")
        if model != "fusion"  # it stands as shipped
    )
    return [
        *(
            Job(root, (*common, f"estimators=[{x}]", "unseen=false"), frames)
            for x in (ready, "fusion")
        ),
        *(Job(root, overrides, frames, trains=True) for overrides in models if _applies(overrides)),
    ]


def joined(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    """The rows of runs on the same frames, ranked together."""
    first = outcomes[0].record
    methods = {k: v for outcome in outcomes for k, v in outcome.record.facts.methods.items()}
    scores = {cell: own for outcome in outcomes for cell, own in outcome.scores.items()}
    scores = {cell: own for cell, own in scores.items() if cell.point == first.cells[0].point}
    results = results_table(scores, replace(first.facts, methods=methods))
    results = results[results["test_channel"] == first.main_channel]
    records = [outcome.record for outcome in outcomes]
    machines = {label: machine(x.provenance) for x in records for label in x.facts.methods}
    return results.assign(machine=results["estimator"].map(machines))


def updated(file: Path, results: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Every experiment's rows in the table `file`, after `results` have replaced theirs in it."""
    held = {}
    if file.exists():
        held = dict(iter(pd.read_csv(file, dtype={"nmse_rank": "Int64"}).groupby("experiment")))
    merged = {**held, **results}
    rows = {name: merged[name][_COLUMNS] for name in POINTS if name in merged}
    table = pd.concat(rows, names=["experiment"]).droplevel(1)
    write_text(file, table.to_csv(float_format="%.6g", lineterminator="\n"))
    return rows


def _cell(row: Any) -> str:
    if row.failed_frames:
        return "failed"
    if row.kind not in RANKED:
        return (
            "unresolved"
            if pd.isna(row.nmse_db)
            else f"{row.nmse_db:.1f}" + "‡" * (row.kind != "bound")
        )
    text = f"**{row.nmse_db:.1f}**" if row.nmse_rank == 1 else f"{row.nmse_db:.1f}"
    text += f" [{row.nmse_rank}]" + "†" * (not pd.isna(row.told))
    if not pd.isna(row.nmse_db_other_paths):
        text += f"<br>↳ {row.nmse_db_other_paths:.1f}"
    return text


def _board(rows: pd.DataFrame) -> str:
    experiments = rows["experiment"].unique()
    rows = rows.assign(
        is_oracle=~rows["kind"].isin(RANKED), text=list(map(_cell, rows.itertuples()))
    )
    lines = [
        [f"`{label}`", *own.set_index("experiment")["text"].reindex(experiments).fillna("–")]
        for (_, label), own in rows.groupby(["is_oracle", "estimator"])
    ]
    return markdown_table(["Estimator", *(f"`{name}`" for name in experiments)], lines)


def summary(rows: pd.DataFrame) -> list[list[str]]:
    """Each ranked method's distances from the best, those that run most widely first."""
    ranked = rows[rows["kind"].isin(RANKED)].reset_index(drop=True)
    lines = []
    for label, own in ranked.groupby("estimator"):
        gap = own["nmse_gap_db"]
        worst = own.loc[gap.idxmax()]
        other = own["nmse_db_other_paths"] - own["nmse_db"]
        cells = [
            f"`{label}`",
            str(len(own)),
            str((own["nmse_rank"] == 1).sum()),
            f"{gap.mean():.1f}",
            f"{gap.max():.1f} on `{worst['experiment']}`",
            f"{other.max():.1f}" if other.notna().any() else "",
            f"{float(f'{own.estimate_ms.median():.2g}'):g}",
        ]
        lines.append((-len(own), gap.max(), cells))
    return [cells for *_, cells in sorted(lines)]


def page(results: Mapping[str, pd.DataFrame]) -> str:
    """`docs/leaderboard.md`, from each experiment's rows."""
    rows = pd.concat(own.assign(experiment=name) for name, own in results.items())
    groups = {uses: rows[rows["uses"] == uses] for uses in _GROUPS}
    headings = ["Method", "Experiments", "First in", "Mean gap, dB", "Worst gap, dB"]
    headings += ["Worst loss on other paths, dB", "Median ms a frame"]
    settings = [
        [
            f"`{name}`",
            f"`{POINTS[name][1]}`",
            str(own["frames"].min()),
            f"±{(own['nmse_db_high'] - own['nmse_db_low']).median() / 2:.1f}",
            f"±{(own['nmse_gap_db_high'] - own['nmse_gap_db_low']).median() / 2:.1f}",
        ]
        for name, own in results.items()
    ]
    return render(
        "leaderboard.md",
        machines="; ".join(rows["machine"].unique()),
        missing=", ".join(f"`{name}`" for name in POINTS if name not in results),
        summaries={uses: markdown_table(headings, summary(own)) for uses, own in groups.items()},
        boards={uses: _board(own) for uses, own in groups.items()},
        settings=markdown_table(
            ["Setup", "SNRs", "Frames", "A figure's interval, dB", "A gap's, dB"], settings
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", nargs="+", choices=POINTS, help="only print these")
    parser.add_argument("--update", action="store_true", help="put those into the page instead")
    parser.add_argument("--out", type=Path, default=Path("runs/leaderboard"))
    parser.add_argument("--processes", type=int, help="by default one a core")
    arguments = parser.parse_args()
    jobs = {name: _jobs(arguments.out, name) for name in arguments.experiments or POINTS}
    run_all((job for own in jobs.values() for job in own), arguments.processes)
    results = {name: joined([job.outcome() for job in own]) for name, own in jobs.items()}
    if arguments.experiments and not arguments.update:
        print(page(results))
        return
    write_text(DOCS / "leaderboard.md", page(updated(DOCS / "leaderboard.csv", results)))
    if results.keys() & headline.PANELS.keys():
        panels = headline.jobs(arguments.out)
        run_all(panels.values(), arguments.processes)
        headline.draw(panels, DOCS / "leaderboard.png")


if __name__ == "__main__":
    main()
