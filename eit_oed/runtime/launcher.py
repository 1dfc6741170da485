"""Noticing an MPI launcher that belongs to another MPI library."""

import os

from eit_oed.errors import InputError
from eit_oed.runtime import build, signals

# The size and the rank, as Open MPI, MVAPICH, MPICH or Intel MPI, and srun announce them.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched() -> tuple[int, int]:
    """Return how many copies the launcher says that it started, and which of them this is."""
    for size, rank in _VARIABLES[: -1 if _in_slurm_shell() else None]:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "0").isdigit():
            return int(os.environ[size]), int(os.environ.get(rank, "0"))
    return 1, 0


@signals.preserved()
def start_mpi() -> int:
    """Start MPI and return this process's rank, unless the launcher is another library's."""
    build.choose_network()
    foreign = False
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        # Under Open MPI's launcher MPICH aborts as it starts, so its name is asked first.
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI

        foreign = "MPICH" in MPI.Get_library_version()
        if not (foreign or MPI.Is_initialized()):
            MPI.Init_thread()
    from mpi4py import MPI

    copies, _ = launched()
    if foreign or MPI.COMM_WORLD.size == 1 < copies:
        raise InputError(
            f"The launcher does not belong to the MPI library in use, so each of its {copies} "
            "copies would believe that it is rank 0 of 1. Use the mpiexec that lies beside "
            "eit-oed (.venv/bin/mpiexec), or with Slurm `srun --mpi=pmi2`."
        )
    return MPI.COMM_WORLD.rank


def _in_slurm_shell() -> bool:
    """Tell whether this process was typed into `srun --pty`, whose tasks are shells, not copies."""
    own_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    return not own_task and ("SLURM_PTY_PORT" in os.environ or os.isatty(0))
