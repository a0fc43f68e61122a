"""The ranked tables in the terminal."""

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from otfs_torch.report import tables
from otfs_torch.report.links import rivals_table, run_names
from otfs_torch.report.page import notes
from otfs_torch.report.views import View
from otfs_torch.results.merge import Outcome


def _print(console: Console, table: tables.Table) -> None:
    console.print(table.title, style="bold")
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for place, heading in enumerate(table.headings):
        shown.add_column(heading, justify="right" if place else "left")
    for row in table.rows:
        shown.add_row(*(Text(value, "italic" * (len(row) == 1)) for value, _ in row))
    console.print(shown)


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 160
    return console


def show_tables(shown: Sequence[tables.Table], lines: Sequence[str]) -> None:
    """Print the tables, and then the lines."""
    console = _console()
    for table in shown:
        _print(console, table)
    for line in lines:
        console.print(line, soft_wrap=True)


def show(outcomes: Sequence[Outcome]) -> None:
    """Print each outcome's tables and notes."""
    console = _console()
    for name, outcome in zip(run_names(outcomes), outcomes, strict=True):
        view = View(outcome)
        console.print(name)
        for table in (*view.tables(), *view.unseen_tables()):
            _print(console, table)
        console.print("[n] is the rank: one plus the number of rows that are significantly better.")
        if not view.main["ber_reliable"].all():
            console.print(
                "* Few frames hold this point's errors, so it is uncertain. Raise frames."
            )
        for note in notes(outcome):
            console.print(note, soft_wrap=True)
    if (rivals := rivals_table(outcomes)).rows:
        _print(console, rivals)
