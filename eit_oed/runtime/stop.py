"""Stopping at the next checkpoint, when the user or a scheduler asks."""

import signal
import threading

from eit_oed.errors import StoppedError
from eit_oed.runtime.parallel import SELF, Comm

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
requested = threading.Event()


def on_signals() -> None:
    """Make Ctrl-C, SIGTERM and SIGUSR1 ask for a stop, instead of ending the process."""
    for number in SIGNALS:
        signal.signal(number, lambda *_: requested.set())


def check(comm: Comm = SELF) -> None:
    """Raise `StoppedError` on all ranks of `comm` if any was asked to stop."""
    if comm.allreduce(int(requested.is_set())):
        raise StoppedError("Stopped on request. Run the same command again to resume.")
