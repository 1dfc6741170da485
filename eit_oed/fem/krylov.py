"""Block conjugate gradients with algebraic multigrid, for many right-hand sides at once."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import sgemm

from eit_oed.arrays import Floats
from eit_oed.runtime.parallel import Comm, total

_DAMPING = 1.7
"""Of the ℓ¹ Jacobi smoother, which converges for any value below 2."""
_WIDTH = 16
"""Of a block. The dense products grow with its square."""
_REACH = 3e-5
"""The most by which one round in single precision is asked to lower the residual."""
_ROUNDS, _ITERATIONS = 5, 100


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
    """A symmetric V-cycle on the levels of a GAMG preconditioner that is set up.

    A sparse product is bound by reading its matrix. PETSc's own cycle reads it once for each
    vector, and this one once for a block, in single precision.
    """

    def __init__(self, preconditioner: Any, comm: Comm) -> None:
        self._comm, self._levels = comm, list[tuple[Rows, Floats, Rows, Rows]]()
        for level in range(1, preconditioner.getMGLevels()):
            up = preconditioner.getMGInterpolation(level)
            down = up.copy().transpose()
            operator = preconditioner.getMGSmoother(level).getOperators()[0]
            matrix, *transfers = (Rows(part, np.float32, comm) for part in (operator, down, up))
            weights = _DAMPING / abs(matrix.local).sum(axis=1)[:, None]
            self._levels.append((matrix, weights, transfers[0], transfers[1]))
            for part in (up, down, operator):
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


class BlockCg:
    """Solves with a symmetric positive definite PETSc matrix, given its GAMG preconditioner."""

    def __init__(self, matrix: Any, preconditioner: Any, tolerance: float) -> None:
        self._comm: Comm = matrix.comm.tompi4py()
        self._matrix, self._tolerance = Rows(matrix, np.float64, self._comm), tolerance
        self._cycle = Multigrid(preconditioner, self._comm)

    def solve(self, loads: Floats) -> Floats | None:
        """Return a solution for each column, or None if single precision does not get there."""
        solution = np.empty(loads.shape)
        for part in np.array_split(np.arange(loads.shape[1]), -(-loads.shape[1] // _WIDTH)):
            try:
                solution[:, part] = self._refined(loads.take(part, axis=1))
            except np.linalg.LinAlgError:  # on all ranks, which hold the same small matrices
                return None
        return solution

    def _refined(self, loads: Floats) -> Floats:
        sizes = np.sqrt(self._gram(loads, loads).diagonal())
        loads = loads / np.where(sizes > 0, sizes, 1)
        x, residual = np.zeros_like(loads), loads
        for _ in range(_ROUNDS):
            gram = self._gram(residual, residual)
            if (worst := np.sqrt(gram.diagonal().max())) <= self._tolerance:
                return x * sizes
            # Dependent columns would break the iteration down, so it gets an orthonormal basis.
            reduction = max(_REACH, 0.3 * self._tolerance / worst)
            squares, vectors = np.linalg.eigh(gram)
            kept = squares > (0.1 * reduction * worst) ** 2
            lengths, vectors = np.sqrt(squares[kept]), vectors[:, kept]
            basis = (residual @ (vectors / lengths)).astype(np.float32)
            x += self._iterate(basis, lengths / worst, reduction) @ (vectors * lengths).T
            residual = loads - self._matrix @ x
        raise np.linalg.LinAlgError

    def _iterate(self, q: Floats, weights: Floats, reduction: float) -> Floats:
        """Run Dubrulle's form of block CG, whose residual q·σ has an orthonormal factor q."""
        x, s, sigma, first = np.zeros_like(q), np.zeros_like(q), np.eye(q.shape[1]), 0.0
        for _ in range(_ITERATIONS):
            z = self._cycle(q)
            zeta = np.linalg.cholesky(self._gram(q, z)).T
            sigma = zeta @ sigma
            size = float(np.linalg.norm(sigma * weights))
            if not size > reduction * (first := first or size):
                return x
            inverse = np.linalg.inv(zeta).astype(np.float32)
            q, s = q @ inverse, _added(z @ inverse, s, zeta.T)
            product = self._cycle.matrix @ s
            step = np.linalg.inv(self._gram(s, product))
            x, q = _added(x, s, step @ sigma), _added(q, product, -step)
        raise np.linalg.LinAlgError

    def _gram(self, a: Floats, b: Floats) -> Floats:
        return total(self._comm, (a.T @ b).astype(float))


def _added(target: Floats, block: Floats, small: Floats) -> Floats:
    """Return target + block @ small, in the target's memory."""
    return sgemm(1.0, small.T, block.T, 1.0, target.T, overwrite_c=True).T
