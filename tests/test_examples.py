"""The files in `examples/`, used as their docstrings say."""

import runpy
from pathlib import Path

import pytest

import otfs_torch as ot
from tests.helpers import ROOT, SMALL, figures_of, run_notebook

EXAMPLES = ROOT / "examples"


@pytest.fixture
def _importable(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)


@pytest.mark.parametrize("name", ["ista", "lista", "my_detector", "my_pilots"])
def test_an_example_is_short_and_imports_nothing_private(name):
    text = (EXAMPLES / f"{name}.py").read_text("utf-8")
    assert len(text.splitlines()) < 40
    assert "otfs_torch." not in text


@pytest.mark.usefixtures("_importable")
@pytest.mark.slow
def test_lista_trained_from_python_beats_ista_and_its_checkpoint_ranks(command):
    found = runpy.run_path(str(EXAMPLES / "lista.py"), run_name="__main__")
    nmse = found["board"].set_index(["estimator", "pilot_snr_db"]).nmse_db
    assert (nmse["lista"] < nmse["ista"] - 2).all()
    board = "+exp=zak_hybrid estimators=[] detectors=[] unseen=false pilot_snr_db=[20] frames=64"
    model = f"model._target_={EXAMPLES}/lista.py:LISTA checkpoints=[runs/lista.ckpt]"
    command("evaluate", board, model, "data_snr_db=[15] out=o")
    assert figures_of("o").nmse_db.item() == pytest.approx(nmse["lista", 20], abs=0.01)


@pytest.mark.usefixtures("_importable")
def test_the_example_estimators_keep_the_contract():
    ot.testing.check_estimator(runpy.run_path(str(EXAMPLES / "lista.py"))["LISTA"], depth=2)


def test_the_example_detector_nears_lmmse(command):
    mine = f"detectors.mine._target_={EXAMPLES}/my_detector.py:Landweber"
    command("evaluate", SMALL, "frames=16 estimators=[perfect]", mine, "out=o")
    ber = figures_of("o").set_index("detector").ber
    assert ber["mine"] == pytest.approx(ber["lmmse"], rel=0.1)


def test_the_example_layout_serves_path_based_estimators(command):
    mine = f"+exp=zak_embedded pilots._target_={EXAMPLES}/my_pilots.py:ChirpRow"
    printed = command("evaluate", mine, "frames=8 estimators=[hybrid,sbl] data_snr_db=[20] out=o")
    assert "Skipping hybrid" in printed.err
    assert figures_of("o").nmse_db.item() < -25
    assert figures_of("o").ber.item() < 0.01


@pytest.mark.slow
def test_the_notebook_runs_to_its_figure(tmp_path, monkeypatch):
    names = run_notebook(EXAMPLES / "new_estimator.ipynb", tmp_path, monkeypatch)
    assert (names["nmse"].learned_prior < names["nmse"].wiener).all()
    assert Path("runs/notebook/nmse.png").exists()


@pytest.mark.usefixtures("_importable")
@pytest.mark.slow
def test_a_receiver_gains_from_learning_its_pilot_too(tmp_path, monkeypatch):
    ber = run_notebook(EXAMPLES / "pilot_and_receiver.ipynb", tmp_path, monkeypatch)["board"].ber
    assert ber["together"] < 0.9 * ber["alone"]
