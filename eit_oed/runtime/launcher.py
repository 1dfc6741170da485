"""Noticing an MPI launcher that belongs to another MPI library. This module loads no MPI."""

import os

from eit_oed.errors import InputError

# The size and the rank, as Open MPI, MVAPICH, MPICH or Intel MPI, and srun announce them.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched() -> tuple[int, int]:
    """Return how many copies the launcher says that it started, and which of them this is."""
    for size, rank in _VARIABLES:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "0").isdigit():
            return int(os.environ[size]), int(os.environ.get(rank, "0"))
    return 1, 0


def check(world_size: int) -> None:
    """Refuse to run as one of several copies that each believe they are alone."""
    copies, _ = launched()
    if copies > 1 and world_size == 1:
        raise InputError(
            f"The launcher started {copies} copies, but each believes that it is rank 0 of 1: the "
            "launcher does not belong to the MPI library in use. Use the mpiexec that lies beside "
            "eit-oed (.venv/bin/mpiexec), or with Slurm `srun --mpi=pmi2`."
        )
