"""A folder never gives old scores for new code, and a damaged one names the way out."""

import re
import shutil
import sqlite3
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import otfs_torch as ot
from otfs_torch.results.corrections import CORRECTIONS
from otfs_torch.results.record import Record
from otfs_torch.results.store import Store
from tests.helpers import ROOT, SMALL, assert_same_figures, figures_of, simulator

BOARD = f"{SMALL} estimators=[wiener] frames=4 out=o"
BRIEF = "training.steps=2 training.validation_frames=2 unseen=false model.steps=1 model.width=2"
PARTS = """
import otfs_torch as ot
from dataclasses import replace
import knob

class Waveform(ot.waveforms.Sampled):
    def operator(self, paths):
        return super().operator(replace(paths, delay=knob.VALUE * paths.delay))

class Pilots(ot.pilots.Pilots):
    def lay_out(self, waveform, spread, tx):
        return ot.pilots.Block(2 * knob.VALUE).lay_out(waveform, spread, tx)

class Estimator(ot.estimators.Wiener):
    def forward(self, seen):
        return super().forward(replace(seen, pilot=knob.VALUE * seen.pilot))

class Detector(ot.detectors.LMMSE):
    def detect(self, estimate, frames, noise_var):
        return super().detect(estimate, frames * 1j ** (knob.VALUE - 1), noise_var)
"""


@pytest.mark.parametrize(
    "part", ["waveform", "pilots", "estimators.estimator", "detectors.detector"]
)
@pytest.mark.slow
def test_an_edit_to_an_imported_module_is_refused(part, command, monkeypatch):
    for name in ("knob", "knob_parts"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    Path("knob.py").write_text("VALUE = 1\n")
    Path("knob_parts.py").write_text(PARTS)
    mine = f"{part}._target_=knob_parts.{part.rpartition('.')[2].title()}"
    command("evaluate", BOARD, mine)
    command("evaluate", BOARD, mine, "frames=5")
    before = Path("o/run.json").read_text()
    sys.modules["knob"].VALUE = 2
    assert "no longer gives" in command("evaluate", BOARD, mine, "frames=6", status=2).err
    assert Path("o/run.json").read_text() == before


def test_an_option_changed_after_construction_is_refused(tmp_path):
    source = simulator()
    sbl, settings = ot.estimators.SBL(source.link), {"pilot_snr_db": 20, "out": tmp_path}
    ot.benchmark.sweep(source, {7: sbl}, frames=4, **settings)
    ot.benchmark.sweep(source, {7: sbl}, frames=5, batch_size=2, **settings)
    sbl.iterations = 1
    with pytest.raises(ValueError, match="scores that 7 no longer gives"):
        ot.benchmark.sweep(source, {7: sbl}, frames=5, **settings)


def test_a_random_method_goes_on(tmp_path):
    class Random(ot.estimators.Wiener):
        def forward(self, seen):
            paths = super().forward(seen).paths
            gain = paths.gain * torch.rand(paths.gain.shape)
            return self.link.waveform.channel(ot.Paths(gain, paths.delay, paths.doppler))

    source = simulator()
    for frames in (4, 6):
        rows = ot.benchmark.sweep(
            source, [Random(source.link)], pilot_snr_db=20, frames=frames, out=tmp_path
        )
    assert rows.frames.item() == 6


def test_an_earlier_versions_other_scores_are_made_again_with_a_notice(command, monkeypatch):
    shutil.copytree(ROOT / "tests/release/0.2.0/folders/ofdm", "o")
    line = "+exp=zak_hybrid waveform=ofdm pilots=scattered grid.delay_bins=16 grid.doppler_bins=8"
    line += " pilot_snr_db=[10] data_snr_db=[10] estimators=[ls,sbl,data_aided_newton,perfect]"
    monkeypatch.setattr(ot.estimators.SBL, "_variances", ot.estimators.Wiener._variances)
    printed = command("evaluate", line, "detectors=[tf_lmmse,lmmse] frames=4 out=o").err
    assert printed.count("scored again") == 1
    assert "sbl is scored again from its first frame: version 0.2.0 gave other" in printed


def test_a_replaced_or_cut_off_model_is_refused_and_a_removed_one_is_trained_anew(command):
    command("train", BOARD, BRIEF, "training.learning_rate=0.03")
    shutil.copytree("o", "first")
    stored = torch.load("o/model.ckpt")
    stored["state_dict"]["prior"][::2] += 1
    torch.save(stored, "o/model.ckpt")
    again = "train", BOARD, BRIEF, "training.learning_rate=0.03"
    assert "unrolled_sbl with lmmse no longer" in command(*again, status=2).err
    Path("o/model.ckpt").write_bytes(Path("first/model.ckpt").read_bytes()[:999])
    assert "model.ckpt is cut off" in command(*again, status=2).err
    Path("o/model.ckpt").rename("o/training_state.ckpt")
    assert "training_state.ckpt is cut off. Remove it" in command(*again, status=2).err
    Path("o/training_state.ckpt").unlink()
    command(*again)
    assert_same_figures("first", "o")


def test_a_training_state_of_another_channel_is_refused(tmp_path):
    source = simulator(shape=(16, 8))
    model = ot.estimators.UnrolledSBL(source.link, steps=1, width=2)
    settings = {"batch_size": 2, "validation_frames": 4, "state": tmp_path / "state.ckpt"}
    ot.training.train(model, source, 2, **settings)
    other = ot.Simulator(source.link, ot.fading.DelayProfile("veh_a", 815.0))
    with pytest.raises(ValueError, match="another model, link, channel"):
        ot.training.train(model, other, 2, **settings)
    assert model.training_record.trained_on == "random_delays"
    assert ot.training.train(model, source, 3, **settings).step.tolist()[-1] == 3


@pytest.mark.parametrize("kept", [0.001, 0.5, 0.99])
def test_a_cut_off_store_is_named_with_the_way_out(kept, command):
    command("evaluate", BOARD)
    file = Path("o/scores.sqlite")
    whole = file.read_bytes()
    file.write_bytes(whole[: int(kept * len(whole))])
    for words in (("evaluate", BOARD), ("report", "o --out merged")):
        assert "scores.sqlite is cut off or damaged. Copy" in command(*words, status=2).err
    file.unlink()
    command("evaluate", BOARD)


def test_the_store_takes_no_lock_of_its_own(tmp_path):
    Store(tmp_path / "a ?#.sqlite").close()
    with closing(sqlite3.connect(tmp_path / "a ?#.sqlite")) as holder:
        holder.execute("BEGIN EXCLUSIVE")
        with closing(Store(tmp_path / "a ?#.sqlite")) as store:
            assert store.extents() == {}


def test_a_rate_that_is_asked_for_late_has_a_note(command):
    command("evaluate", BOARD, "rate=false")
    assert figures_of("o").note.isna().all()
    command("evaluate", BOARD, "rate=true")
    assert figures_of("o").note.item() == "4 of 4 frames were scored without a rate"


def test_a_table_under_the_home_folder_is_recorded_as_it_was_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    table = "frame,delay_ns,doppler_hz,gain_re,gain_im\n0,{},100,1,0\n"

    def sweep(channel):
        source = simulator(channel=ot.fading.RandomPaths(4e-6, 500.0))
        rows, source = [ot.estimators.Wiener(source.link)], ot.Simulator(source.link, channel)
        return ot.benchmark.sweep(source, rows, pilot_snr_db=10, frames=2, out="~/o")

    (tmp_path / "t.csv").write_text(table.format(500))
    loaded = ot.fading.PathList("~/t.csv")
    (tmp_path / "t.csv").write_text(table.format(900))
    sweep(loaded)
    with pytest.raises(ValueError, match=r"channel\.file"):
        sweep(ot.fading.PathList("~/t.csv"))


def outdated_since_0_3():
    known = Record.read(ROOT / "tests/release/0.3.0/folders/timed").corrections
    return " ".join(replace(Record.read(Path("o")), corrections=known).outdated().values())


@pytest.mark.parametrize("parent", ["receivers.Coherent", "estimators.Wiener"])
def test_only_a_subclass_of_coherent_gets_its_correction(parent, command, monkeypatch):
    Path("mine.py").write_text(f"import otfs_torch as ot\nclass Mine(ot.{parent}): pass\n")
    command("evaluate", BOARD, "unseen=false pilot_lead=1 estimators.mine._target_=mine.py:Mine")
    assert "its rounds" in outdated_since_0_3()  # any class of a user's may be built on turbo
    others = [x for x in CORRECTIONS if not re.search("one instant|its rounds ended", x.reason)]
    monkeypatch.setattr("otfs_torch.results.record.CORRECTIONS", others)
    reasons = outdated_since_0_3()
    assert "Coherent" in reasons if "Coherent" in parent else not reasons


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ("pilots=superimposed receiver.noise=estimated", "taken for noise"),
        ("pilots=embedded receiver.noise=estimated", None),
        ("receiver.noise=estimated", None),
        ("receiver.noise=estimated +estimators.wiener.learned_pilot=true", "the learned one"),
        ("pilots=embedded sequence=3 pilot_every=3", "last sequence"),
        ("pilots=embedded sequence=2 pilot_every=2", None),
        ("screening=2", "screened frames"),
        ("sequence=2 channel.shared_doppler=50 channel.lifetime=0.01", "shared Doppler"),
        ("sequence=2 channel.lifetime=0.01", None),
        ("data_snr_db=[40]", "nulls"),
        ("waveform=afdm grid.delay_bins=32 grid.doppler_bins=2", "on chirps"),
        ("waveform=afdm", None),
        ("grid.delay_bins=260 grid.doppler_bins=1", "one column"),
        ("pilot_lead=1 estimators.mine._target_=data_aided", "one instant"),
        ("sequence=2 pilot_every=2 estimators.mine._target_=data_aided", "without a pilot"),
        ("estimators.mine._target_=data_aided", None),
        ("pilot_lead=1 estimators.mine._target_=genie", None),
        ("pilot_lead=1 estimators.mine._target_=genie_data", "the known data"),
        ("pilots=zero_padded sequence=2 pilot_every=2", "padding"),
    ],
)
def test_a_folder_of_release_0_3_is_scored_again_only_where_it_was_wrong(settings, reason, command):
    command("evaluate", BOARD, "unseen=false", settings)
    reasons = outdated_since_0_3()
    assert reason in reasons if reason else not reasons
