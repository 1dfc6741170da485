"""Tetrahedral meshes as plain arrays: volumes, faces, integrals and interpolation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import roots_jacobi

from eit_oed.arrays import Floats, Ints
from eit_oed.geometry.regions import Region

FACES = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])
"""Face i lies opposite corner i, as in Basix."""


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """Nodes (n, 3) and cells (k, 4)."""

    nodes: Floats
    cells: Ints

    @cached_property
    def volumes(self) -> Floats:
        """The signed volume of each cell."""
        a, b, c = (self.nodes[self.cells[:, i]] - self.nodes[self.cells[:, 0]] for i in (1, 2, 3))
        return np.vecdot(a, np.cross(b, c)) / 6

    @cached_property
    def node_volumes(self) -> Floats:
        """The integral of each node's hat function."""
        return np.bincount(self.cells.ravel(), np.repeat(self.volumes / 4, 4), len(self.nodes))

    def boundary(self) -> Ints:
        """Return the triangles that belong to one cell only."""
        faces = np.sort(self.cells, axis=1)[:, FACES].reshape(-1, 3)
        order = triangle_order(faces)
        twin = np.logical_and.reduce([np.diff(corner[order]) == 0 for corner in faces.T])
        return faces[order[~(np.append(twin, False) | np.insert(twin, 0, False))]]

    def fractions(self, region: Region) -> Floats:
        """Return the part of each cell that lies in a region."""
        return np.concatenate([weights.sum(axis=1) for weights in self._weights(region)])

    def mass_matrix(self, region: Region) -> sparse.csr_array:
        """Return ∫ φᵢ φⱼ over the region itself, also where it cuts through cells."""
        products = (_POINTS[:, :, None] * _POINTS[:, None, :]).reshape(-1, 16)
        entries = np.vstack([weights @ products for weights in self._weights(region)])
        entries *= self.volumes[:, None]
        where = np.repeat(self.cells, 4, axis=1).ravel(), np.tile(self.cells, 4).ravel()
        matrix = sparse.csr_array((entries.ravel(), where), shape=(len(self.nodes),) * 2)
        matrix.eliminate_zeros()
        return matrix

    def squared_distance(self, values: Floats, function: Callable[[Floats], Floats]) -> float:
        """Return ∫ (v − f)² dx, for nodal values v and a function f of points (n, 3)."""
        exact = function((_POINTS @ self.nodes[self.cells]).reshape(-1, 3))
        difference = values[self.cells] @ _POINTS.T - exact.reshape(len(self.cells), -1)
        return float(self.volumes @ difference**2 @ _WEIGHTS)

    def interpolation(self, x: Floats) -> sparse.csr_array:
        """Return the matrix that takes nodal values to values at points (n, 3).

        A point outside the mesh gets the value at a point of the nearest cells.
        """
        corners = self.nodes[self.cells]
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        tree = KDTree(corners.mean(axis=1))
        cell, weights = np.zeros(len(x), dtype=int), np.full((len(x), 4), -np.inf)
        for ranks in (range(1, 5), range(5, 17), range(17, 41)):
            lost = np.flatnonzero(weights.min(axis=1) < -1e-9)
            for near in tree.query(x[lost], k=list(ranks))[1].T % len(self.cells):
                local = np.vecmat(x[lost] - corners[near, 0], inverse[near])
                trial = np.column_stack([1 - local.sum(axis=1), local])
                better = trial.min(axis=1) > weights[lost].min(axis=1)
                cell[lost[better]], weights[lost[better]] = near[better], trial[better]
        weights = np.maximum(weights, 0)
        weights /= weights.sum(axis=1, keepdims=True)
        arrays = weights.ravel(), self.cells[cell].ravel(), 4 * np.arange(len(x) + 1)
        return sparse.csr_array(arrays, shape=(len(x), len(self.nodes)))

    def _weights(self, region: Region, chunk: int = 20_000) -> Iterator[Floats]:
        for start in range(0, len(self.cells), chunk):
            x = _POINTS @ self.nodes[self.cells[start : start + chunk]]
            yield region(x.reshape(-1, 3)).reshape(x.shape[:2]) * _WEIGHTS


def triangle_order(triangles: Ints) -> Ints:
    """Return the order that sorts rows of three node numbers."""
    if triangles.max() >= 2**21:
        return np.lexsort(triangles.T[::-1])
    a, b, c = triangles.astype(np.int64).T
    return np.argsort(a << 42 | b << 21 | c)


def _conical_rule(order: int) -> tuple[Floats, Floats]:
    """Return barycentric points and weights, summing to one, of Stroud's conical product rule."""
    (a, wa), (b, wb), (c, wc) = (roots_jacobi(order, alpha, 0) for alpha in (2, 1, 0))
    u, v, w = (t.ravel() for t in np.meshgrid((1 + a) / 2, (1 + b) / 2, (1 + c) / 2, indexing="ij"))
    points = np.column_stack([u, (1 - u) * v, (1 - u) * (1 - v) * w, (1 - u) * (1 - v) * (1 - w)])
    weights = np.einsum("i,j,k->ijk", wa, wb, wc).ravel()
    return points, weights / weights.sum()


_POINTS, _WEIGHTS = _conical_rule(4)
