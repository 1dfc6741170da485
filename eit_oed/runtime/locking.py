"""Sharing a process with the program that calls the library: its threads, and its forks.

PETSc, the forms' coefficients and the pipe to gmsh serve one caller at a time, so threads take
turns.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from eit_oed.errors import InputError
from eit_oed.runtime import build, machine
from eit_oed.runtime.parallel import WORLD, Comm


class _Turns:
    """The lock for which threads wait, and what a fork has made of it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.ranks = WORLD.size
        self.unsafe: str | None = None
        """Why this process, which is a fork, cannot solve."""

    def after_fork(self) -> None:
        if not self.lock.acquire(blocking=False):
            self.unsafe = "another thread was using eit-oed"
        else:
            self.lock.release()
            if self.ranks > 1:
                self.unsafe = f"it was one of {self.ranks} MPI ranks"
            elif device := machine.fabric():
                self.unsafe = f"MPI had {device} open"


_turns = _Turns()
os.register_at_fork(after_in_child=_turns.after_fork)


@contextmanager
def exclusive(comm: Comm) -> Iterator[None]:
    """Wait until no other thread is in such a block, and keep BLAS to one thread during it."""
    if _turns.unsafe:
        raise InputError(
            f"This process was forked from another while {_turns.unsafe}, which is unsafe. "
            'Give the pool mp_context=multiprocessing.get_context("spawn").'
        )
    if comm.size > 1 and threading.current_thread() is not threading.main_thread():
        raise InputError(
            f"Threads cannot share {comm.size} MPI ranks, whose calls must come in the same "
            "order. Call from the main thread, or give comm=MPI.COMM_SELF."
        )
    with _turns.lock, build.thread_pools().limit(limits=1):
        yield


def pause(seconds: float) -> None:
    """Sleep, and let other threads take their turns meanwhile."""
    with (free := threading.Condition(_turns.lock)):
        free.wait(seconds)
