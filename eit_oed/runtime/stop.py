"""Stopping at the next checkpoint, when the user or a scheduler has asked."""

from eit_oed.errors import StoppedError
from eit_oed.runtime import signals
from eit_oed.runtime.parallel import SELF, Comm


def check(comm: Comm = SELF) -> None:
    """Raise `StoppedError` on all ranks of `comm` if any was asked to stop."""
    asked = signals.requested.is_set()
    if comm.allreduce(int(asked)) if comm.size > 1 else asked:
        raise StoppedError("Stopped on request. Run the same command again to resume.")
