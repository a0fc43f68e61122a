"""Programs written against release 0.1.0 keep working, and its run folders go on."""

import json
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from otfs_torch.cli.catalog import options
from otfs_torch.cli.experiment import Experiment
from otfs_torch.cli.launch import compose
from otfs_torch.cli.settings import defaults
from otfs_torch.core.records import flattened
from tests.helpers import ROOT, SMALL, figures_of
from tests.release import surface

RELEASE = ROOT / "tests/release"
CORRECTED_DEFAULTS = {("detectors.MessagePassing", "taps"): "None"}  # 32 floored the error rate


def recorded(name):
    return json.loads((RELEASE / f"{name}.json").read_text("utf-8"))


def test_every_exported_name_takes_the_calls_that_it_took():
    today = surface.exported()
    for name, old in recorded("names").items():
        assert name in today
        if old is None:
            continue
        old, new = [p for p in old if not p[0].startswith("_")], today[name]
        old = [[*p[:2], CORRECTED_DEFAULTS.get((name, p[0]), p[2])] for p in old]
        positional = [p for p in old if p[1] != "KEYWORD_ONLY"]
        assert new[: len(positional)] == positional, name
        assert all(p in new for p in old), name
        assert all(p[2] is not None for p in new if p not in old), name


def test_every_setting_and_config_is_still_there():
    old = recorded("settings")
    assert set(old.pop("settings")) <= set(flattened(defaults()))
    for group, names in old.items():
        assert set(names) <= set(options(group))


@pytest.mark.parametrize(("name", "old"), recorded("experiments").items())
def test_every_experiment_keeps_its_frames_points_and_rows(name, old):
    settings = compose([f"+exp={name}"])
    experiment = Experiment(settings)
    assert flattened(old["frames"]).items() <= flattened(experiment.frame_identity()).items()
    assert [list(point) for point in experiment.points] == old["points"]
    assert settings["model.name"] == old["model"]
    for group in ("estimators", "detectors"):
        assert set(old[group]) <= set(settings[group])


@pytest.mark.parametrize("settings", surface.DRAWS)
def test_a_seed_gives_the_frames_that_it_gave(settings):
    expected = np.load(RELEASE / "frames.npz")[settings]
    np.testing.assert_allclose(surface.drawn(settings), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "file",
    [*sorted(RELEASE.glob("manual/*.py")), RELEASE / "examples/tour.py"],
    ids=lambda file: file.name,
)
def test_the_manuals_code_and_the_tour_run(file, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    runpy.run_path(str(file))
    assert "nan" not in capsys.readouterr().out


def test_the_manuals_commands_name_settings_that_exist():
    lines = (RELEASE / "manual/commands.sh").read_text().replace("\\\n", " ").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if "+exp=" in line]
    commands = [words for words in commands if words[0] != "make" and "--multirun" not in words]
    assert len(commands) > 10
    for words in commands:
        assert compose([word for word in words if "=" in word])["name"] != "otfs"


def test_the_example_estimators_rank_and_train(command):
    file = RELEASE / "examples/my_estimators.py"
    rows = f"estimators=[] estimators.mine._target_={file}:Strongest"
    brief = "frames=4 unseen=false training.steps=2 training.validation_frames=4"
    command("train", SMALL, brief, rows, f"model._target_={file}:LearnedShrinkage out=o")
    assert (
        figures_of("o").set_index("estimator").nmse_db[["mine", "learned_shrinkage"]] < -5
    ).all()


@pytest.mark.parametrize(("name", "line"), recorded("runs").items())
def test_a_run_opens_with_its_figures_and_goes_on(name, line, command):
    shutil.copytree(RELEASE / "folders" / name, "run")
    old = figures_of("run")
    command("report", "run --out merged")
    kept = old.columns.drop("note")
    pd.testing.assert_frame_equal(figures_of("merged")[kept], old[kept])
    methods = json.loads(Path("run/run.json").read_text())["methods"]
    for frames in (4, 5):
        command(*line.split(), f"frames={frames} out=run")
        assert set(figures_of("run").frames) == {frames}
    assert set(old.estimator) <= set(figures_of("run").estimator)
    now = json.loads(Path("run/run.json").read_text())["methods"]
    assert flattened(methods).items() <= flattened(now).items()


def test_a_resumed_row_keeps_its_stored_options_over_a_new_tuning(command):
    shutil.copytree(RELEASE / "folders/antennas", "run")
    Path("mine/exp").mkdir(parents=True)
    Path("mine/exp/retuned.yaml").write_text(
        "# @package _global_\ndefaults: [mimo_rg, _self_]\nestimators: {sbl: {noise_scale: 77}}\n"
    )
    line = recorded("runs")["antennas"].replace("mimo_rg", "retuned").split()
    printed = command(*line, "frames=4 out=run --config-dir mine")
    assert "estimators.sbl.noise_scale=4.0" in printed.err
    typed = "estimators.sbl.noise_scale=77 frames=4 out=run --config-dir mine"
    assert "noise_scale=4.0, not 77" in command(*line, typed, status=2).err
