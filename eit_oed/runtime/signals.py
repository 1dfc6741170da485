"""Who handles signals. This module is light, so that a stop is caught from the very start."""

import ctypes
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
_SIGACTION_BYTES = 256
"""More than any platform's `struct sigaction` has."""
requested = threading.Event()


def catch() -> None:
    """Make Ctrl-C, SIGTERM and SIGUSR1 set `requested`, instead of ending the process."""
    for number in _SIGNALS:
        signal.signal(number, _request)


@contextmanager
def preserved() -> Iterator[None]:
    """Put back every handler that the block replaces, as MPI and PETSc do when they start.

    Python's `signal` module does not see what C code installs, and serves only the main thread.
    """
    sigaction = ctypes.CDLL(None).sigaction
    saved = {n: ctypes.create_string_buffer(_SIGACTION_BYTES) for n in signal.valid_signals()}
    known = [number for number, action in saved.items() if sigaction(number, None, action) == 0]
    try:
        yield
    finally:
        for number in known:
            sigaction(number, saved[number], None)


def _request(*_: object) -> None:
    requested.set()
