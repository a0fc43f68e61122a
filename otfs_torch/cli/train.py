"""`otfs-train`."""

import os
from dataclasses import asdict
from typing import Any

import pandas as pd
from torch import nn

from otfs_torch.benchmark.results import write_csv
from otfs_torch.benchmark.runner import frame_bytes, label_of
from otfs_torch.cli.catalog import options
from otfs_torch.cli.components import construct, shipped
from otfs_torch.cli.errors import checking
from otfs_torch.cli.experiment import Experiment, check_memory
from otfs_torch.cli.leaderboard import Leaderboard
from otfs_torch.cli.methods import method
from otfs_torch.cli.settings import Settings
from otfs_torch.training.checkpoints import Checkpoint
from otfs_torch.training.settings import Training

_STATE = "training_state.ckpt"


def _launched_rank(training: Training) -> int | None:
    """This process's rank, if torchrun or srun started all the ranks."""
    processes = training.devices * training.nodes
    for rank, count in (("RANK", "WORLD_SIZE"), ("SLURM_PROCID", "SLURM_NTASKS")):
        if processes > 1 and rank in os.environ and os.environ.get(count) == str(processes):
            return int(os.environ[rank])
    if training.nodes > 1:
        raise ValueError(
            f"training.nodes={training.nodes} needs {processes} processes from torchrun or srun."
        )
    return None


def _model(experiment: Experiment) -> tuple[str, nn.Module, dict[str, Any]]:
    """The model's label, the untrained model, and what identifies it."""
    entry = experiment.settings["model"]
    name = entry.pop("name", None)
    model, recorded = method(experiment, "model", entry)
    if not isinstance(model, nn.Module) or not list(model.parameters()):
        raise ValueError(
            f"model._target_={entry['_target_']} has nothing to train. Rank it with otfs-evaluate."
        )
    if "assume" in entry:
        raise ValueError("model.assume is not supported: a model is trained for the true waveform.")
    # A shipped model's name does not carry over to another class.
    is_stale = name in options("model") and not experiment.settings.was_typed("model.name")
    if name is None or (
        is_stale and shipped("model", name, "model")["_target_"] != entry["_target_"]
    ):
        name = label_of(type(model))
    entry["name"] = str(name)
    return str(name), model, recorded


def train(settings: Settings) -> None:
    """Train the model of `settings`, save it, and rank it against the baselines."""
    with checking():
        experiment = Experiment(settings, is_learning=True)
        training = construct("training", Training, **settings["training"])
        rank, link, out = _launched_rank(training), experiment.link, experiment.out
        if rank is not None and not settings.was_typed("out"):
            raise ValueError("Ranks that start apart must share a folder. Set out=DIR.")
        pairs = link.rx_antennas * link.tx_antennas
        needed = training.batch_size * frame_bytes(link.grid.size, pairs)
        check_memory(needed, f"training.batch_size={training.batch_size}")
        experiment.source.draw(1, training.frames - 1, "train")  # a saved file may be too short
        experiment.source.draw(1, training.validation_frames - 1, "validation")
        board = Leaderboard(experiment)
        name, model, recorded = _model(experiment)
    facts = {"trained_on": experiment.source.name, "trained_snr_db": list(training.pilot_snr_db)}
    board.add_model(name, model, facts, recorded)
    decisive = {key: value for key, value in asdict(training).items() if key != "loader_workers"}
    # These two keys hold the folder to one model, also before any of its rows is scored.
    board.estimators.identities |= {
        "model": recorded,
        "training": decisive | {"seed": experiment.seed},
    }

    def fit(report: Any = None) -> tuple[list[dict[str, float]], float]:
        from otfs_torch.training import fit  # Lightning is slow to import

        launch = {"device": settings["device"], "is_launched": rank is not None, "report": report}
        return fit.fit(
            model, experiment.source, training, out / _STATE, seed=experiment.seed, **launch
        )

    if rank:
        fit()
        return
    with board.claimed() as tracker:
        file = out / "model.ckpt"
        if not file.exists():
            history, seconds = fit(tracker.log_training)
            write_csv(pd.DataFrame(history), out / "training.csv")
            named = {k: v for k, v in settings["model"].items() if k not in ("_target_", "name")}
            Checkpoint.of(name, model, named, link, **facts, training_seconds=seconds).save(file)
        (out / _STATE).unlink(missing_ok=True)
        checkpoint = Checkpoint.read(file)
        model.load_state_dict(checkpoint.state_dict)
        facts |= checkpoint.training
        board.score()
        board.publish(tracker)
