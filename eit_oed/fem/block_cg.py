"""Conjugate gradients for many right-hand sides, which share one Krylov space.

The iteration runs in single precision. Iterative refinement, with residuals in double precision,
takes it to the tolerance.
"""

from typing import Any

import numpy as np
from scipy.linalg.blas import sgemm

from eit_oed.arrays import Floats
from eit_oed.fem.multigrid import Multigrid, Rows
from eit_oed.runtime.parallel import Comm, total

_WIDTH = 16
"""Of a block. The dense products grow with its square."""
_REACH = 3e-5
"""The most by which one round in single precision is asked to lower the residual."""
_ROUNDS, _ITERATIONS = 5, 100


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
            if (left := np.sqrt(gram.diagonal().max())) <= self._tolerance:
                return x * sizes
            # Dependent columns would break the iteration down, so it gets an orthonormal basis.
            reduction = max(_REACH, 0.3 * self._tolerance / left)
            squares, vectors = np.linalg.eigh(gram)
            kept = squares > (0.1 * reduction * left) ** 2
            lengths, vectors = np.sqrt(squares[kept]), vectors[:, kept]
            basis = (residual @ (vectors / lengths)).astype(np.float32)
            x += self._iterate(basis, lengths / left, reduction) @ (vectors * lengths).T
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
