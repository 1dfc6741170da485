"""The entry point. It turns whatever happens on any rank into one message and an exit status."""

import io
import os
import shlex
import signal
import sys
import time
import traceback
from typing import NoReturn

from eit_oed.errors import EitOedError, InputError, StoppedError, printable
from eit_oed.runtime import launcher, machine, signals

_PATIENCE = 3.0
"""Seconds that a failed rank waits for the others to fail too, before it aborts them."""
_RESUMABLE = ("design", "adapt", "reconstruct", "monitor", "fit-drift", "power", "sweep")


def main() -> NoReturn:
    """Run the command line."""
    # Ranks share the cores, and threads would make results depend on their number.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    # PETSc would take a scheduler's SIGTERM for a crash.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"
    machine.keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a batch job's locale may lack √ and Ψ
    if sys.argv[1:2] and sys.argv[1] in _RESUMABLE:
        signals.catch()
    from eit_oed.cli.commands import app

    try:
        _agree_on_arguments()
        app(prog_name="eit-oed")
    except (Exception, KeyboardInterrupt) as error:
        _fail(error)
    sys.exit(0)


def _agree_on_arguments() -> None:
    """Under a launcher, make sure that no rank leaves alone over its command line."""
    if launcher.launched()[0] == 1:
        return
    try:
        rank = launcher.start_mpi()
    except InputError:
        if sys.argv[1:2] == ["doctor"]:  # which reports it as a finding
            return
        raise
    from eit_oed.runtime.parallel import WORLD

    lines = WORLD.allgather(shlex.join(sys.argv[1:]))
    if odd := [r for r, line in enumerate(lines) if line != lines[0]]:
        raise InputError(
            f"Rank 0 was given `{lines[0]}`, but rank {odd[0]} `{lines[odd[0]]}`. "
            "Give every rank the same command line."
        )
    if rank:  # help and usage errors are the same on all, and rank 0 prints them
        sys.stdout = sys.stderr = io.StringIO()


def _fail(error: BaseException) -> NoReturn:
    sys.stderr = sys.__stderr__
    status, words = _describe(error)
    message = printable(words)
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        from eit_oed.runtime import parallel

        # Higher ranks wait longer, so that of several which fail alone only one speaks.
        comm = parallel.WORLD
        if not parallel.all_arrive(_PATIENCE + 2 * comm.rank / comm.size):
            print(f"{message} (on rank {comm.rank})", file=sys.stderr, flush=True)
            time.sleep(0.2)  # lets the launcher pass the message on
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add its own
            comm.Abort(status)
        speaks = comm.rank == 0
    else:
        speaks = launcher.launched()[1] == 0
    if speaks:
        print(message, file=sys.stderr, flush=True)
    sys.exit(status)


def _describe(error: BaseException) -> tuple[int, str]:
    if os.environ.get("EIT_OED_DEBUG"):
        traceback.print_exception(error)
    if isinstance(error, StoppedError):
        return error.exit_status, str(error)
    if isinstance(error, EitOedError):
        return error.exit_status, f"Error: {error}"
    if isinstance(error, KeyboardInterrupt):
        return 128 + signal.SIGINT, "Interrupted."
    if isinstance(error, MemoryError):
        return 1, "Error: out of memory. Use a coarser mesh or fewer electrodes."
    if isinstance(error, ImportError | OSError):
        return 1, f"Error: {error}. `eit-oed doctor` checks the installation."
    return 1, (
        f"Error: unexpected {type(error).__name__}: {error}. "
        "This is a bug; EIT_OED_DEBUG=1 shows where it happened."
    )
