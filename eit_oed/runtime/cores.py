"""Using the machine's other cores, when a process runs alone.

Tasks are shared with forked copies of the process, which start at no cost and see all its data.
A task's result never depends on which copy ran it.
"""

import ctypes
import logging
import multiprocessing
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from logging.handlers import BufferingHandler
from multiprocessing.connection import Connection
from typing import Any

from eit_oed.errors import InputError
from eit_oed.runtime import build, launcher, machine

VARIABLE = "EIT_OED_CORES"
_MOST = 8
"""By default. Each copy may hold a factorised model, and few steps have more tasks."""
# A variable that marks a job of Slurm, PBS, Grid Engine or LSF, and that with a task's cores.
_SCHEDULERS = (
    ("SLURM_JOB_ID", "SLURM_CPUS_PER_TASK"),
    ("PBS_JOBID", "NCPUS"),
    ("SGE_TASK_ID", "NSLOTS"),
    ("LSB_JOBID", "LSB_DJOB_NUMPROC"),
)
_PATIENCE, _SLOWER = 120.0, 10
"""A copy counts as hung once it has been waited for so many seconds, and for so many times as long
as this process took over its own share."""
_TICK = 0.5
_DIE_WITH_PARENT = 1
"""Linux's PR_SET_PDEATHSIG."""
_FORK = multiprocessing.get_context("fork")
_MOST_RECEIVED = 4
"""So many of the objects that other processes have sent are kept."""

logger = logging.getLogger("eit_oed")
_received: dict[str, Any] = {}


def allowed() -> int:
    """Return how many cores this process may use: what its scheduler and its cgroups give it.

    It has one if it must not fork: as one of several ranks, or with a cluster's fabric open.
    """
    mpi = sys.modules.get("mpi4py.MPI")
    ranks = mpi.COMM_WORLD.size if mpi and mpi.Is_initialized() else launcher.launched()[0]
    if sys.platform != "linux" or ranks > 1 or multiprocessing.parent_process() is not None:
        return 1
    if (chosen := os.environ.get(VARIABLE)) and not (chosen.isdecimal() and int(chosen) > 0):
        raise InputError(f"{VARIABLE} is {chosen!r}. Set it to a number of cores, such as 2.")
    if machine.fabric():
        return 1
    if chosen:
        return int(chosen)
    limits = [_MOST, len(os.sched_getaffinity(0)), machine.quota()]
    for job, cores in _SCHEDULERS:
        if job in os.environ:
            limits.append(int(given) if (given := os.environ.get(cores, "")).isdecimal() else 1)
    return max(int(min(limits)), 1)


def free() -> int:
    """Return how many of the allowed cores are not busy with a copy."""
    return max(allowed() - sum(copy.working.value for copy in _copies), 1)


def parallel_map[S, T](task: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Return each item's result. This process does the first, and each core then takes the next.

    A core that an enclosing call keeps busy joins in when it comes free.
    """
    cores = allowed()
    if min(cores, len(items)) < 2:
        return [task(item) for item in items]
    taken, lock = _FORK.RawValue("i", 1), _FORK.Lock()
    results, copies = dict[int, T](), list[_Copy]()
    started = time.monotonic()

    def claims() -> Iterator[int]:
        while lock.acquire(timeout=_PATIENCE):  # a copy may have been killed while it held this
            index, taken.value = taken.value, taken.value + 1
            lock.release()
            if index >= len(items):
                return
            yield index

    try:
        for index in chain([0], claims()):
            idle = cores - 1 - sum(copy.working.value for copy in _copies)
            for _ in range(min(idle, len(items) - taken.value)):
                with suppress(OSError):  # no memory or no processes left: fewer cores will do
                    copies.append(_Copy(lambda: {i: task(items[i]) for i in claims()}))
            results[index] = task(items[index])
        patience = _PATIENCE + _SLOWER * (time.monotonic() - started)
        for copy in copies:
            results |= copy.results(patience)
    finally:
        for copy in copies:
            copy.close()
    # What a copy failed at is done again here, where its error reaches the user.
    return [results[i] if i in results else task(items[i]) for i in range(len(items))]


def run_both[S, T](ours: Callable[[], S], other: Callable[[], T]) -> tuple[S, T]:
    """Return two results. Only `ours` is sure to run here, and to leave its effects behind."""
    tasks: list[Callable[[], Any]] = [ours, other]
    first, second = parallel_map(lambda task: task(), tasks)
    return first, second


def received[T](token: str, fresh: T) -> T:
    """Return the object that came under this token before, with all that it has computed since."""
    _received[token] = known = _received.pop(token, fresh)
    while len(_received) > _MOST_RECEIVED:
        del _received[next(iter(_received))]
    return known


class _Copy:
    """A forked process, which sends its results and warnings back, and never outlives this one."""

    def __init__(self, work: Callable[[], dict[int, Any]]) -> None:
        self.working = _FORK.RawValue("b", 1)
        self._answers, theirs = _FORK.Pipe(duplex=False)
        self._process = _FORK.Process(target=self._run, args=(work, theirs), daemon=True)
        with theirs, warnings.catch_warnings(action="ignore"):
            self._process.start()  # Python warns of threads, whose locks a copy never takes
        _copies.append(self)

    def results(self, seconds: float) -> dict[int, Any]:
        """Wait for the results, of which there are none if the copy failed or hangs."""
        # Ticks are counted, since the clock runs on while a scheduler has the job suspended.
        if not any(self._answers.poll(_TICK) for _ in range(1 + int(seconds / _TICK))):
            logger.warning(
                "A forked worker gave no answer in %.0f s, so its work is done again. "
                "If that recurs, set %s=1.",
                seconds,
                VARIABLE,
            )
            return {}
        try:
            done, records = self._answers.recv()
        except (EOFError, OSError):
            return {}
        for level, message in records:
            logger.log(level, "%s", message)
        return dict(done)

    def close(self) -> None:
        _copies.remove(self)
        self._process.kill()
        self._process.join()
        self._answers.close()

    def _run(self, work: Callable[[], dict[int, Any]], answers: Connection) -> None:
        ctypes.CDLL(None).prctl(_DIE_WITH_PARENT, signal.SIGKILL)
        build.keep_openmp_to_one()
        log = BufferingHandler(10**6)
        log.setLevel(logging.WARNING)
        logger.handlers, logger.propagate = [log], False
        try:
            done = work()
            self.working.value = 0
            answers.send((done, [(record.levelno, record.getMessage()) for record in log.buffer]))
        finally:
            os._exit(0)


_copies: list[_Copy] = []
