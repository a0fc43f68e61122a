"""From settings to a finished leaderboard in `out`: what `train` and `evaluate` share."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import yaml
from rich.console import Console
from rich.progress import Progress
from torch import nn

from otfs_torch.benchmark.board import PILOT_SETTINGS, Board
from otfs_torch.benchmark.folder import SCORES, Record, claim, exclusive
from otfs_torch.benchmark.merge import read_runs
from otfs_torch.benchmark.report.about import about_link
from otfs_torch.benchmark.results import board_facts
from otfs_torch.benchmark.runner import Runner
from otfs_torch.benchmark.store import Store
from otfs_torch.benchmark.tracking import MODES, Tracker
from otfs_torch.benchmark.unseen import unseen_boards, unseen_snrs
from otfs_torch.cli.components import identity
from otfs_torch.cli.errors import FailedFramesError, checking
from otfs_torch.cli.experiment import Experiment
from otfs_torch.cli.methods import checkpoints, methods
from otfs_torch.core import checks
from otfs_torch.core.records import write_text


class Leaderboard:
    """An experiment's boards. Building one checks every setting and does no work."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, settings = experiment, experiment.settings
        self._frames = checks.whole("frames", settings["frames"])
        pieces = checks.whole("pieces", settings["pieces"])
        checks.number("pieces", pieces, 1, self._frames)
        piece = checks.whole("piece", settings["piece"], 0)
        checks.number("piece", piece, 0, pieces - 1)
        self._piece = range(self._frames * piece // pieces, self._frames * (piece + 1) // pieces)
        self._precision = settings["precision"]
        if self._precision is not None:
            precision = checks.positive("precision", self._precision)
            if pieces > 1:
                raise ValueError(
                    f"precision={precision} needs all frames in one run. Use pieces=1."
                )
        self._split = checks.choice("split", settings["split"], ("test", "validation"))
        checks.choice("wandb.mode", settings["wandb.mode"], MODES)
        checks.flag("unseen", settings["unseen"])
        experiment.source.draw(1, self._frames - 1, self._split)  # a saved file may be too short
        self.estimators = methods(experiment, "estimators")
        self._detectors = methods(experiment, "detectors")
        self._models: dict[str, dict[str, Any]] = {}
        for checkpoint, file, model in checkpoints(experiment):
            facts = {"note": checkpoint.other_spread(experiment.link), "file": str(file)}
            recorded = identity(type(model), checkpoint.options) | {"weights": checkpoint.digest}
            self.add_model(checkpoint.name, model, checkpoint.training | facts, recorded)

    def add_model(
        self, name: str, model: nn.Module, facts: dict[str, Any], recorded: dict[str, Any]
    ) -> None:
        """Put a model on the board under `name`, numbered if taken. `recorded` identifies it."""
        label, copy = name, 1
        while label in self.estimators.built:
            copy += 1
            label = f"{name}_{copy}"
        self.estimators.built[label], self._models[label] = model, facts
        self.estimators.identities[f"estimators.{label}"] = recorded

    def _boards(self) -> tuple[list[Board], list[float]]:
        """The main board, then those that test models outside their training, and their SNRs."""
        experiment, rows = self.experiment, self.estimators.built
        main = Board(experiment.source, rows, self._detectors.built, experiment.points, self._split)
        if not self._models or not experiment.settings["unseen"]:
            return [main], []
        others = unseen_boards(main, self._models, experiment.simulator)
        return [main, *others], unseen_snrs(main, self._models)

    def _record(self, is_finished: bool) -> Record:
        experiment, settings = self.experiment, self.experiment.settings
        boards, unseen = self._boards()
        facts = board_facts(boards[0])
        for label, model in self._models.items():
            facts["methods"][label] |= model
        given = (name for name in PILOT_SETTINGS if settings[name] is not None)
        return Record(
            str(settings["name"]),
            experiment.frame_identity() | {"split": self._split, "precision": self._precision},
            self.estimators.identities | self._detectors.identities,
            [cell for board in boards for cell in board.cells()],
            self._frames,
            [self._piece.start, self._piece.stop],
            facts,
            {
                "link": about_link(experiment.link, experiment.source.name),
                "embedded": experiment.link._layout.shares_frame,
                "pilot_setting": next(given, "pilot_snr_db"),
                "picture_point": list(boards[0].picture_point),
                "unseen_snrs": unseen,
                "skipped": self.estimators.skipped | self._detectors.skipped,
                "finished": is_finished,
            },
        )

    @contextmanager
    def claimed(self) -> Iterator[Tracker]:
        """Hold `out` for this run, record the run there, and open its W&B run."""
        out, settings = self.experiment.out, self.experiment.settings
        with ExitStack() as stack:
            with checking():
                if not self.estimators.built:
                    reasons = " ".join(f"{k}: {v}" for k, v in self.estimators.skipped.items())
                    raise ValueError(f"No estimator can run. {reasons or 'Set estimators=[…].'}")
                record = self._record(is_finished=False)
                stack.enter_context(exclusive(out))
                claim(out, record)
            write_text(out / "config.yaml", yaml.safe_dump(settings.values, sort_keys=False))
            print(f"Writing to {out}", flush=True)
            for label, reason in record.about["skipped"].items():
                print(f"Skipping {label}: {reason}", file=sys.stderr)
            tracker = Tracker(settings["wandb"], out, record.name, settings.values)
            yield stack.enter_context(closing(tracker))

    def score(self) -> None:
        """Score whatever the folder does not hold yet."""
        out, (boards, _) = self.experiment.out, self._boards()
        cells = [cell for board in boards for cell in board.cells()]
        bar = Progress(console=Console(stderr=True), transient=True)
        with closing(Store(out / SCORES)) as store, bar:
            total = sum(len(gap) for cell in cells for gap in store.missing(cell, self._piece))
            task = bar.add_task("Scoring", total=total)
            for board in boards:
                runner = Runner(
                    board, store, self.experiment.effort, lambda n: bar.advance(task, n)
                )
                runner.run(self._piece, self._precision)
        claim(out, self._record(is_finished=True))

    def publish(self, tracker: Tracker) -> None:
        """Write the table and the page, show the ranking, and send both to W&B."""
        from otfs_torch.benchmark.report import page, terminal  # matplotlib is slow to import

        out = self.experiment.out
        outcomes = read_runs([out], is_whole=False)
        page.write_report(outcomes, out)
        terminal.show(outcomes)
        results = outcomes[0].results
        tracker.log_board(results, out / "figures")
        print(f"Report: {out / 'report.html'}")
        if failed := ", ".join(results[results["failed_frames"] > 0]["estimator"].unique()):
            raise FailedFramesError(f"{failed} failed on some frames: see {out / 'results.csv'}.")
