"""Chosen entries of a sparse matrix's inverse, from MUMPS's factors."""

import ctypes
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from eit_oed.arrays import Ints
from eit_oed.errors import ComputationError
from eit_oed.fem.solver import Solver, SolverOptions
from eit_oed.runtime import cores
from eit_oed.runtime.parallel import Comm

_BLOCK_SIZE, _INVERTING = 27, 30
"""MUMPS's ICNTL for the columns that it works on at once, and that which asks for the inverse."""
_COLUMNS = 64
_SHARES = 8
"""The rows are dealt out in so many shares, and the ranks hold at most so many factorisations."""


def entries(solver: Solver, pattern: sparse.csr_array, comm: Comm) -> sparse.csr_array:
    """Return the inverse of a solver's matrix where a symmetric `pattern` has entries.

    Most of the work lies at the root of MUMPS's tree, where further ranks gain it nothing. So teams
    of ranks factorise a copy each, and share the rows. A lone rank shares them among its cores.
    """
    upper = sparse.triu(pattern, format="csr")
    rows = np.flatnonzero(np.diff(upper.indptr))
    if comm.size == 1:
        shares = [_rows_of(upper, part) for part in np.array_split(rows, _SHARES) if part.size]
        parts = cores.parallel_map(lambda share: _ask(solver.factors, share), shares)
    else:
        teams = min(comm.size, _SHARES, len(rows))
        index = comm.rank * teams // comm.size
        team = comm.Split(index)
        share = _rows_of(upper, np.array_split(rows, teams)[index])
        copy = solver.matrix.getRedundantMatrix(teams, team)
        with Solver(copy, SolverOptions("direct")) as team_solver:
            parts = comm.allgather(_ask(team_solver.factors, share))
        team.Free()
    upper = sum(parts[1:], start=parts[0])
    return sparse.csr_array(upper + sparse.triu(upper, 1).T)


def _rows_of(matrix: sparse.csr_array, rows: Ints) -> sparse.csr_array:
    """Return the matrix with all other rows emptied."""
    chosen = np.bincount(rows, minlength=matrix.shape[0]).astype(float)
    return sparse.csr_array(sparse.diags_array(chosen) @ matrix)


def _ask(factors: Any, pattern: sparse.csr_array) -> sparse.csr_array:
    """Return the inverse on a pattern to the factors' first rank, and zeros to the others.

    MUMPS visits only the branches of its tree that an entry needs. petsc4py does not wrap the
    call, so it is made through the handles that petsc4py offers for that purpose.
    """
    size, first = pattern.shape[0], factors.comm.rank == 0
    asked = pattern.sorted_indices() if first else sparse.csr_array((0, size))
    csr = *(part.astype(PETSc.IntType) for part in (asked.indptr, asked.indices)), asked.data
    shape = (asked.shape[0], size), (asked.shape[0], size)
    wanted = PETSc.Mat().createAIJ(shape, csr=csr, comm=factors.comm)
    usual = {control: factors.getMumpsIcntl(control) for control in (_BLOCK_SIZE, _INVERTING)}
    factors.setMumpsIcntl(_BLOCK_SIZE, _COLUMNS)
    call = ctypes.CDLL(PETSc.__file__).MatMumpsGetInverseTranspose
    if status := call(ctypes.c_void_p(factors.handle), ctypes.c_void_p(wanted.handle)):
        raise ComputationError(
            f"MUMPS gives no variances (PETSc's error {status}). Use a coarser mesh."
        )
    for control, value in usual.items():  # PETSc leaves them set, and plain solves would fail
        factors.setMumpsIcntl(control, value)
    asked.data = np.array(wanted.getValuesCSR()[2])
    wanted.destroy()
    return asked if first else sparse.csr_array(pattern.shape)
