"""PETSc's algebraic multigrid hierarchy, applied to a block of vectors at once.

A sparse product is bound by reading its matrix. PETSc's own cycle reads it once for each vector,
and this one once for a block, in single precision.
"""

from typing import Any

import numpy as np
from scipy import sparse

from eit_oed.arrays import Floats
from eit_oed.runtime.parallel import Comm

_DAMPING = 1.7
"""Of the ℓ¹ Jacobi smoother, which converges for any value below 2."""


class Rows:
    """This rank's rows of a PETSc matrix, as an operator on its rows of a block (n, k)."""

    def __init__(self, matrix: Any, dtype: type[np.floating], comm: Comm) -> None:
        starts, columns, values = matrix.getValuesCSR()
        self._comm, width = comm, matrix.getLocalSize()[1]
        if comm.size > 1:
            bounds = matrix.getOwnershipRangesColumn()
            first = bounds[comm.rank]
            foreign = (columns < first) | (columns >= first + width)
            ghosts, places = np.unique(columns[foreign], return_inverse=True)
            columns = columns - first
            columns[foreign] = width + places
            wanted = np.split(ghosts, np.searchsorted(ghosts, bounds[1:-1]))
            asked = comm.alltoall(wanted)
            self._sent = np.concatenate(asked) - first
            self._counts = np.array([[len(part) for part in side] for side in (asked, wanted)])
            width += len(ghosts)
        shape = len(starts) - 1, width
        self.local = sparse.csr_array((values.astype(dtype, copy=False), columns, starts), shape)

    def __matmul__(self, block: Floats) -> Floats:
        if self._comm.size > 1:
            whole = np.empty((self.local.shape[1], block.shape[1]), block.dtype)
            whole[: len(block)] = block
            sent, received = self._counts * block.shape[1]
            self._comm.Alltoallv([block[self._sent], sent], [whole[len(block) :], received])
            block = whole
        return self.local @ block


class Multigrid:
    """A symmetric V-cycle on the levels of a GAMG preconditioner that is set up."""

    def __init__(self, preconditioner: Any, comm: Comm) -> None:
        self._comm, self._levels = comm, list[tuple[Rows, Floats, Rows, Rows]]()
        for level in range(1, preconditioner.getMGLevels()):
            up = preconditioner.getMGInterpolation(level)
            down = up.copy().transpose()
            own = preconditioner.getMGSmoother(level).getOperators()[0]
            matrix, *transfers = (Rows(part, np.float32, comm) for part in (own, down, up))
            weights = _DAMPING / abs(matrix.local).sum(axis=1)[:, None]
            self._levels.append((matrix, weights, transfers[0], transfers[1]))
            for part in (up, down, own):
                part.destroy()
        coarsest = preconditioner.getMGCoarseSolve().getOperators()[0]
        starts, columns, values = coarsest.getValuesCSR()
        rows = sparse.csr_array((values, columns, starts), (len(starts) - 1, coarsest.size[1]))
        inverse = np.linalg.inv(np.vstack(comm.allgather(rows.toarray())))
        self._inverse = inverse[slice(*coarsest.getOwnershipRange())]
        coarsest.destroy()

    @property
    def matrix(self) -> Rows:
        """That of the finest level, in single precision."""
        return self._levels[-1][0]

    def __call__(self, loads: Floats) -> Floats:
        """Return an approximate solution for each column."""
        return self._cycle(len(self._levels), loads)

    def _cycle(self, level: int, loads: Floats) -> Floats:
        if level == 0:
            return (self._inverse @ np.vstack(self._comm.allgather(loads))).astype(loads.dtype)
        matrix, weights, down, up = self._levels[level - 1]
        x = weights * loads
        residual = matrix @ x
        x += up @ self._cycle(level - 1, down @ np.subtract(loads, residual, out=residual))
        residual = matrix @ x
        np.subtract(loads, residual, out=residual)
        x += np.multiply(weights, residual, out=residual)
        return x
