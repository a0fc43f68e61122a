"""Times this checkout against another, such as a release's, and checks that the answers agree.

Each side runs this file's `work` in a process of its own, in turns, with one thread.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import otfs_torch as ot

_HERE = Path(__file__).resolve().parent.parent
_ROWS = "model_free,model_dependent,hybrid,mmle,wiener,sbl,newton,fusion,unrolled_newton,"
_ROWS += "perfect,genie,crlb"


@torch.no_grad()
def work() -> dict[str, list[float]]:
    """Milliseconds a frame, and a figure in dB to compare, from what release 0.2 exports."""
    torch.set_num_threads(1)
    waveform, found = ot.waveforms.Zak(ot.Grid(64, 24, 15e3)), {}

    def timed(call: Callable[[], Any], frames: int, rounds: int) -> tuple[float, Any]:
        times = []
        for _ in range(1 + rounds):
            start, result = time.perf_counter(), call()
            times.append(time.perf_counter() - start)
        return 1e3 * min(times[1:]) / frames, result

    veh_a = ot.fading.DelayProfile("veh_a", 815.0)
    link = ot.Link(waveform, ot.pilots.Superimposed(), veh_a.max_delay, 815.0)
    frames = ot.Simulator(link, veh_a).draw(32)
    # As each side runs it in zak_superimposed. Release 0.2 did not tune the estimator inside.
    inner = None if ot.__version__ < "0.3" else ot.estimators.RGBL(link, noise_scale=3.0)
    turbo, times, levels = ot.estimators.Turbo(link, inner), [], []
    for snr in (5, 10, 15, 20):
        milliseconds, estimate = timed(partial(turbo, frames.observe(snr - 13.0103, snr)), 32, 1)
        times.append(milliseconds)
        levels.append(float(10 * frames.nmse(estimate).mean().log10()))
    found["turbo on zak_superimposed"] = [sum(times) / 4, sum(levels) / 4]

    rays = ot.fading.DelayProfile("tdl_c", 1850.0, delay_spread=300e-9, rays=16)
    frames = ot.Simulator(ot.Link(waveform, ot.pilots.Exclusive(), 3e-6, 1850.0), rays).draw(32)
    sent, grid, kinds = frames.symbols[:, 0], waveform.grid, ot.waveforms
    plain = [
        kind(grid)
        for kind in (kinds.Zak, kinds.Sampled, kinds.DZT, kinds.Ideal, kinds.Multicarrier)
    ]
    for own in (*plain, kinds.Prefixed(grid, 3), kinds.OFDM(grid, 3)):
        milliseconds, echo = timed(partial(own, sent, frames.paths), 32, 2)
        level = float(20 * (echo * sent).sum().abs().log10())
        found[f"TDL-C with 16 rays a tap on {type(own).__name__}"] = [milliseconds, level]
    return found


def _run(checkout: Path, *words: str, **environment: str) -> tuple[float, str]:
    start, own = time.perf_counter(), os.environ | {"PYTHONPATH": str(checkout)} | environment
    done = subprocess.run(
        [sys.executable, *words], cwd=checkout, env=own, check=True, capture_output=True, text=True
    )
    return time.perf_counter() - start, done.stdout


def _board(checkout: Path, *settings: str) -> list[float]:
    with tempfile.TemporaryDirectory() as out:
        words = "evaluate.py", "+exp=zak_hybrid", f"estimators=[{_ROWS}]", f"out={out}", *settings
        seconds, _ = _run(checkout, *words)
        return [seconds, 10 * math.log10(pd.read_csv(f"{out}/results.csv")["ber"].mean())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, nargs="?", help="the other checkout")
    parser.add_argument("--frames", type=int, nargs="*", default=[512], help="of the boards")
    arguments = parser.parse_args()
    if arguments.other is None:
        print(json.dumps(work()))
        return
    memory = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**29)}
    sides = arguments.other.resolve(), _HERE
    theirs, ours = (json.loads(_run(side, __file__, **memory)[1]) for side in sides)
    for frames in arguments.frames:
        name = f"the board of {frames} frames"
        theirs[name], ours[name] = (_board(side, f"frames={frames}") for side in sides)
    for name, (own, figure) in ours.items():
        other, expected = theirs[name]
        verdict = "" if figure < expected + 0.1 else ": WORSE"
        print(
            f"{name}: {own:.3g} against {other:.3g}, {other / own:.1f}×; "
            f"{figure - expected:+.2f} dB{verdict}"
        )


if __name__ == "__main__":
    main()
