"""Stopping at the next checkpoint, when the user or a scheduler has asked."""

import os
from pathlib import Path

from eit_oed.errors import StoppedError
from eit_oed.runtime import signals
from eit_oed.runtime.parallel import SELF, Comm

VARIABLE = "EIT_OED_STOP_FILE"
"""Names a file whose appearance asks for a stop. Launchers differ in the signals they pass on."""


def check(comm: Comm = SELF) -> None:
    """Raise `StoppedError` on all ranks of `comm` if any was asked to stop."""
    file = os.environ.get(VARIABLE)
    asked = signals.requested.is_set() or bool(file and Path(file).exists())
    if comm.allreduce(int(asked)) if comm.size > 1 else asked:
        raise StoppedError("Stopped on request. Run the same command again to resume.")
