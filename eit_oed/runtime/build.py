"""Which build of the numerical libraries this process runs on, and what that build needs."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from pathlib import Path

from threadpoolctl import ThreadpoolController


def name() -> str:
    """Say where DOLFINx comes from."""
    if _from_conda("fenics-dolfinx"):
        return "the official build from conda-forge"
    if any(metadata.distributions(name="dolfinx-solver-real")):
        return "the community wheel"
    return "this system's own build"


@contextmanager
def compiler_on_path() -> Iterator[None]:
    """Let the block find a conda environment's compiler, though that has not been activated."""
    before = os.environ.get("PATH")
    if Path(sys.prefix, "conda-meta").is_dir():
        os.environ["PATH"] = os.pathsep.join([str(Path(sys.prefix, "bin")), before or os.defpath])
    try:
        yield
    finally:
        os.environ.pop("PATH", None)
        os.environ |= {} if before is None else {"PATH": before}


@cache
def thread_pools() -> ThreadpoolController:
    """Find the libraries that have threads. All are loaded before the first call."""
    return ThreadpoolController()


def keep_openmp_to_one() -> None:
    """Limit a new thread or a forked process, neither of which inherits OpenMP's limit.

    conda's BLAS is built on OpenMP, and crashes if it starts threads in a fork.
    """
    thread_pools().select(user_api="openmp").limit(limits=1)


def choose_network() -> None:
    """Before MPI starts, keep conda's MPICH from UCX between nodes that have only TCP.

    With MPICH 5.0.1 and UCX 1.20, PETSc hangs there as it assembles a matrix. With OFI it does not.
    """
    ranks, here = (os.environ.get(name) for name in ("PMI_SIZE", "MPI_LOCALNRANKS"))
    spread = os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1" or here not in (None, ranks)
    if spread and _from_conda("mpich") and not Path("/dev/infiniband").exists():
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def _from_conda(package: str) -> bool:
    return any(Path(sys.prefix, "conda-meta").glob(f"{package}-[0-9]*.json"))
