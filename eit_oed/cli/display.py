"""Showing progress: a bar with the time remaining on a terminal, and plain lines in a log."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TaskID,
    TextColumn,
    TimeRemainingColumn,
)

from eit_oed.errors import printable


class _Lines(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._start = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        seconds = time.monotonic() - self._start
        print(f"[{seconds:7.1f} s] {_text(record)}", file=sys.stderr, flush=True)


class _Bars(logging.Handler):
    def __init__(self, bars: Progress) -> None:
        super().__init__()
        self._bars, self._tasks = bars, dict[str, TaskID]()
        self._waiting = bars.add_task("working", total=None, note="")

    def emit(self, record: logging.LogRecord) -> None:
        if not hasattr(record, "progress"):
            style = "yellow" if record.levelno >= logging.WARNING else None
            self._bars.console.print(_text(record), style=style, markup=False, highlight=False)
            return
        stage, done, total, note = record.progress
        if stage not in self._tasks:
            self._tasks[stage] = self._bars.add_task(stage, total=total, note=note)
        self._bars.update(self._tasks[stage], completed=done, total=total, note=note)
        self._bars.update(self._waiting, visible=done == total)


@contextmanager
def showing(rank: int) -> Iterator[None]:
    """Show the package's log on standard error. Ranks other than 0 are silent."""
    logger, console = logging.getLogger("eit_oed"), Console(stderr=True)
    bars = Progress(
        SpinnerColumn(),
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.fields[note]}"),
        console=console,
        transient=True,
        speed_estimate_period=600,
    )
    on_terminal = rank == 0 and console.is_terminal
    handler = logging.NullHandler() if rank else _Bars(bars) if on_terminal else _Lines()
    handler.addFilter(partial(_is_news, set()))
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it minds a read-only home
    logger.addHandler(handler)
    if on_terminal:
        bars.start()
    try:
        yield
    finally:
        if on_terminal:
            bars.stop()
        logger.removeHandler(handler)


def _is_news(warned: set[str], record: logging.LogRecord) -> bool:
    """Show each warning once, however many rows or stays meet it."""
    if record.levelno < logging.WARNING:
        return True
    known = record.getMessage() in warned
    warned.add(record.getMessage())
    return not known


def _text(record: logging.LogRecord) -> str:
    prefix = "Warning: " if record.levelno >= logging.WARNING else ""
    return prefix + printable(record.getMessage())
