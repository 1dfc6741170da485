"""Work on several MPI ranks, such that what one rank fails at, every rank raises."""

import time
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from eit_oed.arrays import Floats, Ints
from eit_oed.errors import EitOedError, StoppedError
from eit_oed.runtime import build, cores, signals

build.choose_network()
with signals.preserved():
    from mpi4py import MPI

type Comm = MPI.Intracomm
WORLD: Comm = MPI.COMM_WORLD
SELF: Comm = MPI.COMM_SELF
_LAST_TAG = 32_767
_SPIN, _LONGEST_NAP = 0.005, 0.1


def on_root[T](comm: Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0. Every rank gets its result, or raises its error."""
    if comm.size == 1:
        return task()
    outcome = _attempt(task) if comm.rank == 0 else None
    _wait(comm.Ibarrier())
    result, error = comm.bcast(outcome)
    if error is not None:
        raise error
    return cast(T, result)


def share[S, T](comm: Comm, task: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Deal the items out among the ranks, or a lone rank's cores. All get all results, in order.

    A stop is agreed on when the other ranks have stopped too. Any other error leaves its rank
    at once, so that the job can be aborted while the others still work.
    """
    if comm.size == 1:
        return cores.parallel_map(task, items)
    try:
        mine = [task(item) for item in items[comm.rank :: comm.size]]
    except StoppedError as stop:
        parts = comm.allgather(stop)
    else:
        parts = comm.allgather(mine)
    for part in parts:
        if isinstance(part, StoppedError):
            raise part
    return [parts[i % comm.size][i // comm.size] for i in range(len(items))]


def total(comm: Comm, part: Floats) -> Floats:
    """Sum an array over the ranks."""
    if comm.size == 1:
        return part
    result = np.array(part, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


class Ownership:
    """Which of an array's rows each rank holds. On a lone rank they are all, in order."""

    def __init__(self, comm: Comm, own: Ints) -> None:
        self.comm, self.own = comm, own
        parts = comm.allgather(own)
        self.order: Ints = np.concatenate(parts)
        """The rows of all ranks, one rank after the other."""
        self._counts = np.array([len(part) for part in parts])

    def whole(self, part: Floats) -> Floats:
        """Return the array (n, ...) of which each rank gives its own rows."""
        if self.comm.size == 1:
            return part
        gathered = np.empty((len(self.order), *part.shape[1:]))
        counts = self._counts * np.prod(part.shape[1:], dtype=int)
        self.comm.Allgatherv(np.ascontiguousarray(part), [gathered, counts])
        result = np.empty_like(gathered)
        result[self.order] = gathered
        return result


def all_arrive(seconds: float) -> bool:
    """Tell whether every rank of the world makes this call in time.

    It uses messages, not a barrier, which the other ranks' collective calls would answer.
    """
    others = [rank for rank in range(WORLD.size) if rank != WORLD.rank]
    requests = [
        call(bytearray(), r, _LAST_TAG) for r in others for call in (WORLD.Isend, WORLD.Irecv)
    ]
    deadline = time.monotonic() + seconds
    while not MPI.Request.Testall(requests):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _wait(request: MPI.Request) -> None:
    """Wait without holding a core, as MPI's own calls do. That adds a fiftieth to the wait."""
    began = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - began) > _SPIN:
            time.sleep(min(waited / 50, _LONGEST_NAP))


def _attempt(task: Callable[[], Any]) -> tuple[Any, Exception | None]:
    try:
        return task(), None
    except (EitOedError, OSError) as error:
        return None, error
