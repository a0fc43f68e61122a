"""Trains the models that ship for `zak_hybrid`, with that experiment's own settings."""

import argparse
import shutil
from pathlib import Path

from benchmarks.jobs import Job, run_all
from otfs_torch.runtime.shipped import WEIGHTS

MODELS = ("unrolled_newton", "unrolled_sbl", "unrolled_mmle", "learned_hybrid")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/shipped"))
    parser.add_argument("--processes", type=int, help="by default one a core")
    arguments = parser.parse_args()
    common = ("+exp=zak_hybrid", "estimators=[]", "detectors=[]")
    jobs = {
        name: Job(arguments.out, (*common, f"model={name}"), 512, trains=True) for name in MODELS
    }
    run_all(jobs.values(), arguments.processes)
    for name, job in jobs.items():
        shutil.copy(job.out / "model.ckpt", WEIGHTS / f"{name}.ckpt")
        table = job.results().pivot_table("nmse_db", "test_channel", "pilot_snr_db")
        print(f"{name}\n{table.round(1)}")


if __name__ == "__main__":
    main()
