import os
import sys
from pathlib import Path

import pytest
import torch

from otfs_torch.cli import main

# The tests run one process a core.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["WANDB_MODE"] = "offline"


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def _without_rendering(figure, file, **options):
    Path(file).write_bytes(b"")


@pytest.fixture
def command(monkeypatch, capsys, tmp_path, request):
    """Runs a command in this process and in an empty folder. Gives its status and error text."""
    monkeypatch.chdir(tmp_path)
    if not request.node.get_closest_marker("renders"):  # rendering is most of a small run's time
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", _without_rendering)
    monkeypatch.setattr("sys.path", list(sys.path))
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")

    def run(name, *arguments, status=0):
        words = [word for argument in arguments for word in str(argument).split()]
        if name != "report" and not any(word.startswith("wandb.") for word in words):
            words.insert(0, "wandb.mode=disabled")
        monkeypatch.setattr("sys.argv", [name, *words])
        found = 0
        try:
            getattr(main, name)()
        except SystemExit as stop:
            found = stop.code
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run
