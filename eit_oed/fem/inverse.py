"""Chosen entries of a sparse matrix's inverse, from MUMPS's factors."""

import ctypes
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from eit_oed.errors import ComputationError
from eit_oed.runtime.parallel import Comm

_BLOCK_SIZE, _INVERTING = 27, 30
"""MUMPS's ICNTL for the columns that it works on at once, and that which asks for the inverse."""
_COLUMNS = 64


def entries(factors: Any, pattern: sparse.csr_array, comm: Comm) -> sparse.csr_array:
    """Return the inverse where a symmetric `pattern` has entries, on every rank.

    MUMPS visits only the branches of its tree that an entry needs. petsc4py does not wrap the
    call, so it is made through the handles that petsc4py offers for that purpose.
    """
    size = pattern.shape[0]
    upper = sparse.triu(pattern if comm.rank == 0 else sparse.csr_array((0, size)), format="csr")
    upper.sort_indices()
    csr = *(part.astype(PETSc.IntType) for part in (upper.indptr, upper.indices)), upper.data
    columns = factors.getSizes()[1]
    wanted = PETSc.Mat().createAIJ(
        ((upper.shape[0], size), (size * (comm.rank == 0), columns[1])), csr=csr, comm=comm
    )
    usual = {control: factors.getMumpsIcntl(control) for control in (_BLOCK_SIZE, _INVERTING)}
    factors.setMumpsIcntl(_BLOCK_SIZE, _COLUMNS)
    call = ctypes.CDLL(PETSc.__file__).MatMumpsGetInverseTranspose
    if status := call(ctypes.c_void_p(factors.handle), ctypes.c_void_p(wanted.handle)):
        raise ComputationError(
            f"MUMPS gives no variances (PETSc's error {status}). Use a coarser mesh."
        )
    for control, value in usual.items():  # PETSc leaves them set, and plain solves would fail
        factors.setMumpsIcntl(control, value)
    if comm.rank == 0:
        upper.data = np.array(wanted.getValuesCSR()[2])
    wanted.destroy()
    upper = comm.bcast(upper)
    return sparse.csr_array(upper + sparse.triu(upper, 1).T)
