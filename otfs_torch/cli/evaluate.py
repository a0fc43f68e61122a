"""`otfs-evaluate`."""

from otfs_torch.cli.errors import checking
from otfs_torch.cli.experiment import Experiment
from otfs_torch.cli.leaderboard import Leaderboard
from otfs_torch.cli.settings import Settings


def evaluate(settings: Settings) -> None:
    """Rank the estimators and checkpoints of `settings`."""
    with checking():
        board = Leaderboard(Experiment(settings, is_learning=bool(settings["checkpoints"])))
    with board.claimed() as tracker:
        board.score()
        board.publish(tracker)
