"""Signals that ask for a stop. This module is light, so they are caught from the very start."""

import signal
import threading

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
requested = threading.Event()


def catch() -> None:
    """Make Ctrl-C, SIGTERM and SIGUSR1 set `requested`, instead of ending the process."""
    for number in _SIGNALS:
        signal.signal(number, _request)


def reclaim() -> None:
    """Catch the signals again, if we did before: MPI and PETSc may install their own handlers."""
    if signal.getsignal(signal.SIGTERM) is _request:
        catch()


def _request(*_: object) -> None:
    requested.set()
