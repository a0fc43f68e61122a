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
_ROWS = "model_free,model_dependent,hybrid,mmle,wiener,sbl,newton,perfect,genie,crlb"


@torch.no_grad()
def work() -> dict[str, list[float]]:
    """Milliseconds a frame, and a figure in dB to compare, from what release 0.1 exports."""
    torch.set_num_threads(1)
    waveform, found = ot.waveforms.Zak(ot.Grid(64, 24, 15e3)), {}

    def timed(call: Callable[[], Any], frames: int, rounds: int) -> tuple[float, Any]:
        times = []
        for _ in range(1 + rounds):
            start, result = time.perf_counter(), call()
            times.append(time.perf_counter() - start)
        return 1e3 * min(times[1:]) / frames, result

    def estimated(
        channel: ot.fading.ChannelModel, count: int, is_aided: bool, rounds: int, snr: int = 20
    ) -> list[float]:
        link = ot.Link(waveform, ot.pilots.Exclusive(), channel.max_delay, channel.max_doppler)
        frames, newton = ot.Simulator(link, channel).draw(count), ot.estimators.Newton(link)
        estimator = ot.estimators.DataAided(link, newton) if is_aided else newton
        milliseconds, estimate = timed(partial(estimator, frames.observe(snr, 15)), count, rounds)
        return [milliseconds, float(10 * frames.nmse(estimate).mean().log10())]

    veh_a = ot.fading.DelayProfile("veh_a", 815.0)
    found["newton on zak_hybrid"] = estimated(veh_a, 64, False, 5)
    tdl_a = ot.fading.DelayProfile("tdl_a", 3000.0, delay_spread=302e-9)
    found["newton on zak_tdl"] = estimated(tdl_a, 64, False, 1)
    rays = ot.fading.RandomPaths(veh_a.max_delay, 815.0, paths=96)
    found["newton on 96 paths at 30 dB"] = estimated(rays, 64, False, 1, 30)
    found["data_aided around newton"] = estimated(veh_a, 32, True, 1)
    torch.manual_seed(0)
    delay = torch.tensor([0, 310, 710, 1090, 1730, 2510]).double().repeat_interleave(16) / 1e9
    doppler = 815 * (torch.pi * torch.rand(32, 96, dtype=torch.float64)).cos()
    paths = ot.Paths(torch.randn(32, 96, dtype=torch.complex64), delay.repeat(32, 1), doppler)
    sent = torch.randn(32, 64, 24, dtype=torch.complex64)
    milliseconds, echo = timed(lambda: waveform(sent, paths), 32, 3)
    found["Veh-A with 16 rays a tap"] = [
        milliseconds,
        float(20 * (echo * sent).sum().abs().log10()),
    ]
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
    parser.add_argument("--frames", type=int, nargs="*", default=[8, 512], help="of the boards")
    arguments = parser.parse_args()
    if arguments.other is None:
        print(json.dumps(work()))
        return
    memory = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**29)}
    sides = arguments.other.resolve(), _HERE
    theirs, ours = (json.loads(_run(side, __file__, **memory)[1]) for side in sides)
    for frames in arguments.frames:
        before = _board(sides[0], f"frames={frames}")
        for rate in ("false", "true"):
            name = f"the board of {frames} frames, rate={rate}"
            theirs[name], ours[name] = before, _board(_HERE, f"frames={frames}", f"rate={rate}")
    for name, (own, figure) in ours.items():
        other, expected = theirs[name]
        verdict = "" if figure < expected + 0.1 else ": WORSE"
        print(
            f"{name}: {own:.3g} against {other:.3g}, {other / own:.1f}×; "
            f"{figure - expected:+.2f} dB{verdict}"
        )


if __name__ == "__main__":
    main()
