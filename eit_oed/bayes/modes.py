"""The modes of the squared exponential correlation, which a large mesh never holds whole."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from eit_oed.arrays import Floats, Ints

MOST = 1200
HELD = 20_000
"""Modes are stored for up to so many nodes. Beyond, they are computed for so many at a time."""
_LEFT_OVER = 1e-8
"""The part of a node's variance that the modes may miss."""


@dataclass(frozen=True, eq=False)
class LazyModes:
    """A matrix (nodes, r) of mixed correlations with some pivots, whose rows are made if asked."""

    nodes: Floats
    pivots: Floats
    """Like `nodes`, in units of the correlation length."""
    mixing: Floats

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, rows: Ints | slice) -> Floats:
        x = self.nodes[rows]
        values = np.empty((len(x), self.mixing.shape[1]))
        for part in chunks(len(x)):
            values[part] = _correlations(x[part], self.pivots) @ self.mixing
        return values

    def __matmul__(self, matrix: Floats) -> "LazyModes":
        return replace(self, mixing=self.mixing @ matrix)


type Modes = Floats | LazyModes


def chunks(count: int) -> Iterator[slice]:
    """Split some nodes into parts whose modes take little memory."""
    return (slice(start, start + HELD) for start in range(0, count, HELD))


def of_correlation(nodes: Floats, length: float) -> Modes | None:
    """Return modes by a pivoted Cholesky factorisation, or None if `MOST` are too few."""
    if len(nodes) > MOST and np.prod(np.ptp(nodes, axis=0) / length) > 300:
        return None
    x = nodes[:: -(-len(nodes) // HELD)] / length
    factored = pivoted_cholesky(np.ones(len(x)), lambda pivot: _correlations(x[[pivot]], x)[0])
    if factored is None:
        return None
    rows, pivots = factored
    if len(x) == len(nodes):
        return rows.T.copy()
    mixing = linalg.solve_triangular(rows[:, pivots], np.eye(len(pivots)))
    return LazyModes(nodes / length, x[pivots], mixing)


def pivoted_cholesky(
    variances: Floats, column: Callable[[int], Floats]
) -> tuple[Floats, list[int]] | None:
    """Return R (r, n) whose RᵀR is a covariance, and its pivots, or None if r exceeds `MOST`."""
    rows, rest, pivots = np.empty((MOST, len(variances))), variances.copy(), list[int]()
    while rest[pivot := int(np.argmax(rest))] >= _LEFT_OVER * variances.max():
        if (rank := len(pivots)) == MOST:
            return None
        rows[rank] = (column(pivot) - rows[:rank, pivot] @ rows[:rank]) / np.sqrt(rest[pivot])
        rest -= rows[rank] ** 2
        pivots.append(pivot)
    return rows[: len(pivots)], pivots


def weighted_gram(modes: Modes, weight: sparse.csr_array) -> Floats:
    """Return modesᵀ W modes."""
    if not isinstance(modes, LazyModes):
        return modes.T @ (weight @ modes)
    upwards, parts = np.argsort(modes.nodes[:, 2]), []  # a slab has few neighbours
    for part in chunks(len(upwards)):
        rows = weight[upwards[part]]
        near = np.unique(rows.indices)
        parts.append(modes[upwards[part]].T @ (rows[:, near] @ modes[near]))
    return np.sum(parts, axis=0)


def _correlations(x: Floats, y: Floats) -> Floats:
    return np.exp(-cdist(x, y, "sqeuclidean") / 2)
