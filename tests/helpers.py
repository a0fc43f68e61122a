"""Links and small tools that several test files share."""

import json
import os
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import torch

import otfs_torch as ot
from otfs_torch.config.composing import compose
from otfs_torch.config.setup import Setup
from otfs_torch.waveforms import DZT, Ideal, Multicarrier, Sampled, Zak

ROOT = Path(__file__).resolve().parent.parent
WAVEFORMS = {
    "zak_sinc": Zak,
    "zak_gaussian": lambda grid: Zak(grid, "gaussian"),
    "multicarrier": Multicarrier,
    "dzt_rolloff_0.5": DZT,
    "sampled": Sampled,
    "sampled_squint_5MHz": lambda grid: Sampled(grid, 5e6),
    "ideal": Ideal,
    "ideal_squint_5MHz": lambda grid: Ideal(grid, 5e6),
    "sampled_prolate": lambda grid: Sampled(grid, pulse="prolate"),
    "prefixed_prefix_5": lambda grid: ot.waveforms.Prefixed(grid, min(5, grid.delay_bins)),
}
# OFDM has no delay-Doppler bins, so the tests of taps and point pilots leave it out.
WITH_OFDM = WAVEFORMS | {
    "ofdm_prefix_5": lambda grid: ot.waveforms.OFDM(grid, min(5, grid.delay_bins))
}
RIVALS = {
    "afdm": lambda grid: ot.waveforms.AFDM(grid, 5),
    "ocdm": ot.waveforms.OCDM,
    "oddm": ot.waveforms.ODDM,
    "zak_rrc": lambda grid: Zak(grid, "rrc"),
    "zak_gaussian_sinc": lambda grid: Zak(grid, "gaussian_sinc"),
}
PILOTS = {
    "exclusive": ot.pilots.Exclusive(),
    "embedded": ot.pilots.Embedded(),
    "block": ot.pilots.Block(8),
}
MORE_PILOTS = {"superimposed": ot.pilots.Superimposed(), "scattered": ot.pilots.Scattered()}
ESTIMATORS = [name for name in ot.estimators.__all__ if name not in ("Estimator", "Stateful")]
OTFS_ESTIMATORS = [name for name in ESTIMATORS if name != "Interpolation"]
# Untrained, both give the image of taps. That is smeared where a pilot's echoes are not orthogonal.
MATCHED_FILTERS = {"MatchedFilter", "CNN"}
DETECTORS = [ot.detectors.LMMSE, ot.detectors.TFLMMSE, ot.detectors.MessagePassing, ot.detectors.EP]
# A small, quick board for the tests of the commands.
SMALL = "+exp=zak_hybrid grid.delay_bins=16 grid.doppler_bins=8 pilot_snr_db=[10] data_snr_db=[10]"
# The numbers of the drawn links, from a setting such as "0:300" or "17,42".
_CHOSEN = [[*map(int, part.split(":"))] for part in os.environ.get("SOAK_LINKS", "0:8").split(",")]
SOAK_LINKS = [seed for part in _CHOSEN for seed in (range(*part) if part[1:] else part)]


def simulator(waveform="sampled", pilots="exclusive", shape=(24, 12), channel=None, **options):
    channel = channel or ot.fading.RandomPaths(4.5e-6, 1300.0, paths=3)
    drawing = {
        name: options.pop(name) for name in ("seed", "dtype", "whole_bins") if name in options
    }
    link = ot.Link(
        (WITH_OFDM | RIVALS)[waveform](ot.Grid(*shape, 15e3)),
        (PILOTS | MORE_PILOTS).get(pilots, pilots),
        channel.max_delay,
        channel.max_doppler,
        **options,
    )
    return ot.Simulator(link, channel, **drawing)


def in_bins(grid, gain, delay, doppler, make=ot.Paths):
    gain, delay, doppler = (torch.as_tensor(np.asarray(x)) for x in (gain, delay, doppler))
    return make(
        gain.to(torch.complex128),
        delay.double() * grid.delay_resolution,
        doppler.double() * grid.doppler_resolution,
    )


def random_frames(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def fading_taps(times, fastest=3.0, count=6, seed=0, shape=()):
    """h[..., times, taps] of falling power, each tap a sum of 30 tones."""
    rng = np.random.default_rng(seed)
    doppler = fastest * np.cos(rng.uniform(0, np.pi, (*shape, 30, 1, count)))
    turns = doppler * times[:, None] + rng.uniform(size=doppler.shape)
    return np.exp(2j * np.pi * turns).sum(-3) * 0.6 ** np.arange(count) / 30**0.5


def vector(frames):
    """[..., M, N] on the index doppler · M + delay."""
    return frames.mT.flatten(-2)


def relative_error(found, expected):
    found, expected = torch.as_tensor(found), torch.as_tensor(expected)
    return float((found - expected).norm() / expected.norm())


def decibels(values):
    return float(10 * values.mean().log10())


def figures_of(folder):
    """A run's results without the times, which no two runs share."""
    results = pd.read_csv(Path(folder) / "results.csv")
    results = results.drop(columns=["estimate_ms", "detect_ms", "training_seconds"])
    keys = ["test_channel", "estimator", "detector", "pilot_snr_db", "data_snr_db"]
    return results.sort_values(keys).reset_index(drop=True)


def assert_same_figures(one, other):
    pd.testing.assert_frame_equal(figures_of(one), figures_of(other), rtol=0, atol=2e-4)


def experiment(overrides):
    return Setup(compose(overrides.split()))


def run_notebook(file, folder, monkeypatch):
    """The names that its cells leave behind."""
    monkeypatch.chdir(folder)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "__main__"}
    for cell in json.loads(file.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    return names


class Holding(ot.Receiver):
    """Estimates at each pilot, and predicts between pilots."""

    def receive(self, seen, state):
        if seen.timing.has_pilot:
            channel = ot.estimators.Newton(self.link)(seen).after(seen.timing.pilot_age)
        else:
            channel = state.after(seen.timing.elapsed)
        logits = ot.detectors.LMMSE(self.link)(channel, seen).logits
        return ot.Reception(channel, logits), channel


def save_v73(file, **arrays):
    """A file as MATLAB's -v7.3 writes it, with reversed axes and complex numbers as two fields."""
    with h5py.File(file, "w", userblock_size=512) as store:
        for name, values in arrays.items():
            values = np.atleast_2d(values).T
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            store[name] = values
    with open(file, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
