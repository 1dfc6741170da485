"""The application that the commands belong to, and what they share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import eit_oed
from eit_oed.cli import display, summaries
from eit_oed.errors import printable
from eit_oed.runtime import launcher

app = typer.Typer(
    help="Where to put EIT electrodes on a head. Research software, not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Force = Annotated[bool, Option("--force", help="Overwrite what is there.")]


def run(out: Path | None, task: Callable[[], "eit_oed.Result"]) -> None:
    """Do a command's work with its progress shown, and print its summary."""
    rank = launcher.start_mpi()
    with display.showing(rank):
        result = task()
    if rank == 0:
        lines = [*summaries.lines(result), *([f"Report: {out / 'report.html'}"] if out else [])]
        print(printable("\n".join(lines)))
