"""From a method to a ranked entry."""

import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from torch import nn

from otfs_torch.benchmark.suite.entrants import Entrant
from otfs_torch.benchmark.suite.entries import Budget, Entry, check_name, complaint
from otfs_torch.benchmark.suite.matlab import handed_in
from otfs_torch.benchmark.suite.pages import write_pages
from otfs_torch.benchmark.suite.standings import Standings, score
from otfs_torch.benchmark.suite.tasks import TASKS, Task, chosen
from otfs_torch.results.folder import exclusive
from otfs_torch.runtime.checks import NotApplicableError
from otfs_torch.runtime.options import is_built_in
from otfs_torch.runtime.training_record import training_record
from otfs_torch.training.checkpoints import save_model

ENTRY, _UNFINISHED = "entry.json", "unfinished.json"


def _refuse_taken(out: Path) -> None:
    for name in (ENTRY, "report.html"):
        if (out / name).exists():
            raise ValueError(f"out={out} holds {name} already. Choose another out.")


def _served(entrant: Entrant, tasks: Sequence[Task]) -> tuple[dict[str, nn.Module], dict[str, str]]:
    """The untrained model of each task that it serves, and why it does not serve the rest."""
    built, skipped = {}, {}
    for task in tasks:
        task.check_frames()
        try:
            built[task.name] = entrant.built(task)
        except NotApplicableError as reason:
            skipped[task.name] = str(reason)
    return built, skipped


def _require_a_task(served: Mapping[str, Any], skipped: Mapping[str, str]) -> None:
    if not served:
        task, reason = next(iter(skipped.items()))
        raise ValueError(f"The method serves none of the tasks. On {task}: {reason}")


def _resumed(entry: Entry, file: Path) -> Entry:
    if not file.exists():
        return entry
    stored = Entry.read(file)
    if (stored.recipe, stored.provenance.version) != (entry.recipe, entry.provenance.version):
        print(
            "The unfinished run was of other code or options, so it starts anew.", file=sys.stderr
        )
        return entry
    return entry.model_copy(update={"tasks": stored.tasks})


def scored_entry(entrant: Entrant, tasks: Sequence[Task], name: str | None, out: Path) -> Entry:
    """Its frames' scores. `out` keeps each finished task, and any trained weights."""
    models, skipped = _served(entrant, tasks)
    _require_a_task(models, skipped)
    blank = entrant.blank_entry(name, next(iter(models.values())))
    entry = _resumed(blank, out / _UNFINISHED)
    entry.uses = "data" if any(getattr(x, "uses_data", True) for x in models.values()) else "pilot"
    for index, task in enumerate((TASKS[name] for name in models), 1):
        if task.name in entry.tasks:
            continue
        changes = entrant.tuned(task)
        model = entrant.trained(task, changes)
        if entry.training and entry.training.steps and training_record(model):
            label = entrant.label if is_built_in(model) else None
            save_model(model, out / "weights" / f"{task.name}.ckpt", label)
        try:
            entry.tasks[task.name] = entrant.result(task, model, changes)
        except NotApplicableError as reason:
            skipped[task.name] = str(reason)
            continue
        entry.write(out / _UNFINISHED)
        distance = f"{score(entry, [task.name]).value:.1f} dB from the genie"
        print(f"{index:>2} of {len(models)}, {task.name}: {distance}", file=sys.stderr, flush=True)
    entry.skipped = skipped
    entry.tasks = {name: entry.tasks[name] for name in models if name in entry.tasks}
    _require_a_task(entry.tasks, skipped)
    return entry


def _published(entry: Entry, out: Path) -> Entry:
    """Rank it among the built-in rows, and write its files."""
    entry = Standings.beside_built_in(entry).stated(entry)
    write_pages(entry, out)
    entry.write(out / ENTRY)
    (out / _UNFINISHED).unlink(missing_ok=True)
    return entry


def entered(
    method: str | type,
    out: Path,
    name: str | None,
    options: Mapping[str, Any],
    search: Mapping[str, Sequence[Any]] | None,
    training: Mapping[str, Any] | None,
    tasks: str | Sequence[str],
    workers: int | None,
) -> Entry:
    """See `otfs_torch.benchmark.enter`."""
    if not isinstance(method, str | type):
        raise TypeError(
            f"method must be a class or its name, not a {type(method).__name__}: it is built anew "
            "for each task's link."
        )
    if not isinstance(options, Mapping):
        raise TypeError(f"options={options} must name each option, as options.margin=2.")
    try:
        budget = None if training is None else Budget.model_validate(training)
    except ValidationError as error:
        raise ValueError(complaint(error, "training")) from None
    entrant = Entrant(method, dict(options), search, budget, workers)
    check_name(name)
    with exclusive(out):
        _refuse_taken(out)
        return _published(scored_entry(entrant, chosen(tasks), name, out), out)


def entered_estimates(
    file: Path, out: Path, name: str | None = None, uses: str = "data", workers: int | None = None
) -> Entry:
    """The entry of the estimates in `file`. Unless it says otherwise, it may have used the data."""
    check_name(name)
    with exclusive(out):
        _refuse_taken(out)
        label = name or re.sub(r"\W", "_", file.stem)[:40]
        return _published(handed_in(file, label, uses, workers), out)
