"""Work on several MPI ranks, such that what one rank fails at, every rank raises."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from eit_oed.arrays import Floats
from eit_oed.errors import EitOedError, StoppedError

type Comm = MPI.Intracomm
WORLD: Comm = MPI.COMM_WORLD
SELF: Comm = MPI.COMM_SELF


def on_root[T](comm: Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0. Every rank gets its result, or raises its error."""
    if comm.size == 1:
        return task()
    result, error = comm.bcast(_attempt(task) if comm.rank == 0 else None)
    if error is not None:
        raise error
    return cast(T, result)


def share[S, T](comm: Comm, task: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Deal the items out among the ranks. Every rank gets all results, in order.

    A stop is agreed on when the other ranks have stopped too. Any other error leaves its rank
    at once, so that the job can be aborted while the others still work.
    """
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


def _attempt(task: Callable[[], Any]) -> tuple[Any, Exception | None]:
    try:
        return task(), None
    except (EitOedError, OSError) as error:
        return None, error
