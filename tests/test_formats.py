"""Files of every released format version still open. The samples are never made again."""

import json
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import torch

import otfs_torch as ot
from tests.helpers import ROOT, figures_of

SAMPLES = sorted((ROOT / "tests/samples").glob("v*"))
LINK = "+exp=zak_hybrid grid.delay_bins=8 grid.doppler_bins=4 pilot_snr_db=[10] data_snr_db=[5]"
BOARD = f"{LINK} frames=4 estimators=[hybrid] unseen=false"
MODELS = "checkpoints=[unrolled_sbl.ckpt,unrolled_mmle.ckpt,learned_hybrid.ckpt]"


@pytest.fixture(params=SAMPLES, ids=lambda folder: folder.name)
def sample(request, command):
    """A version's folder holds only the files whose format changed."""
    for folder in SAMPLES[: SAMPLES.index(request.param) + 1]:
        shutil.copytree(folder, ".", dirs_exist_ok=True)


def assert_as_recorded(folder):
    columns = ["estimator", "nmse_db", "nmse_db_low", "ber", "parameters"]
    pd.testing.assert_frame_equal(
        figures_of(folder)[columns], figures_of("run")[columns], atol=2e-3
    )


@pytest.mark.usefixtures("sample")
@pytest.mark.parametrize("frames", ["", "dataset=frames.h5"])
def test_old_checkpoints_give_their_figures_on_the_stream_and_on_old_frames(frames, command):
    command("evaluate", BOARD, MODELS, frames, "out=o")
    assert_as_recorded("o")


@pytest.mark.usefixtures("sample")
@pytest.mark.slow
def test_an_old_run_merges_and_grows(command):
    command("report", "run --out o")
    assert_as_recorded("o")
    command("evaluate", BOARD, MODELS, "frames=6 out=run")
    assert set(figures_of("run").frames) == {6}


@pytest.mark.usefixtures("sample")
def test_a_newer_format_is_refused(command):
    record = json.loads(Path("run/run.json").read_text())
    Path("run/run.json").write_text(json.dumps(record | {"format_version": 99}))
    assert "version 99" in command("report", "run --out o", status=2).err
    torch.save(torch.load("unrolled_sbl.ckpt") | {"format_version": 99}, "new.ckpt")
    assert "version 99" in command("evaluate", BOARD, "checkpoints=[new.ckpt]", status=2).err


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_a_checkpoint_that_holds_code_is_refused_without_running_it(command):
    Path("bad.ckpt").write_bytes(pickle.dumps(Payload(), protocol=2))
    assert "bad.ckpt" in command("evaluate", BOARD, "checkpoints=[bad.ckpt]", status=2).err
    assert not Path("ran").exists()


def test_a_run_of_format_2_keeps_its_rate_and_ranks(command):
    shutil.copytree(ROOT / "tests/samples/v2/run", "run")
    command("report", "run --out o")
    columns = ["estimator", "rate", "rate_low", "nmse_rank", "nmse_gap_db", "ber_rank"]
    assert figures_of("run")[columns].notna().all(axis=None)
    pd.testing.assert_frame_equal(figures_of("o")[columns], figures_of("run")[columns])


def test_a_run_of_format_3_keeps_its_own_metric_and_receiver(command):
    shutil.copytree(ROOT / "tests/samples/v3/own_parts", "run")
    command("report", "run --out o")
    stored, again = (figures_of(out).set_index("estimator") for out in ("run", "o"))
    assert (stored.surplus_rank["newton"] == 1).all()
    assert stored.nmse_db["mine"].isna().all()
    pd.testing.assert_frame_equal(again[stored.columns], stored)


def test_impaired_frames_of_format_2_give_what_they_hold():
    file, words = ROOT / "tests/samples/v3/impaired_frames.h5", "waveform=sampled grid.delay_bins=8"
    words += f" grid.doppler_bins=4 impairments=[amplifier,phase_noise] dataset='{file}'"
    frames = ot.benchmark.Experiment("zak_hybrid", *words.split()).simulator.draw(2)
    with h5py.File(file) as stored:
        seen = frames.observe(stored.attrs["pilot_snr_db"], stored.attrs["data_snr_db"])
        np.testing.assert_allclose(seen.data, stored["received_data"], atol=1e-4)


def test_a_checkpoint_of_format_2_brings_its_pilot():
    source = ot.benchmark.Experiment("pilot_design").simulator
    model = ot.load_model(ROOT / "tests/samples/v3/learned_pilot.ckpt", source.link)
    assert ot.benchmark.sweep(source, [model], pilot_snr_db=20, frames=16).nmse_db[0] < -25


def test_frames_in_time_of_format_2_give_what_they_hold():
    file, words = ROOT / "tests/samples/v3/timed_frames.h5", "grid.delay_bins=8 grid.doppler_bins=4"
    words += f" sequence=2 pilot_lead=1 dataset='{file}'"
    frames = ot.benchmark.Experiment("zak_hybrid", *words.split()).simulator.draw(4)
    with h5py.File(file) as stored:
        for place, (own, _) in enumerate(ot.data.steps(frames)):
            seen = own.observe(stored.attrs["pilot_snr_db"], stored.attrs["data_snr_db"])
            np.testing.assert_allclose(seen.pilot, stored["received"][place::2], atol=1e-3)
