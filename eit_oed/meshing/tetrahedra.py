"""Tetrahedral meshes as plain arrays: volumes, faces, integrals, interpolation and ranks' parts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import factorial

from eit_oed.arrays import Floats, Ints, triple_product
from eit_oed.geometry.regions import Point, Region, ball

FACES = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])
"""Face i lies opposite corner i, as in Basix."""
_BLOCK = 0.008
"""The side of the blocks by which `ordered_part` sorts cells, in metres."""


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """Nodes (n, 3) and cells (k, 4)."""

    nodes: Floats
    cells: Ints

    @cached_property
    def volumes(self) -> Floats:
        """The signed volume of each cell."""
        first, *others = self.nodes.take(self.cells.T, axis=0)
        return triple_product(*(corner - first for corner in others)) / 6

    @property
    def centres(self) -> Floats:
        """The centroid of each cell."""
        return self.nodes.take(self.cells.T, axis=0).mean(axis=0)

    @cached_property
    def node_volumes(self) -> Floats:
        """The integral of each node's hat function."""
        return self.at_nodes(self.volumes)

    def at_nodes(self, integrals: Floats) -> Floats:
        """Share an amount in each cell out among its corners."""
        return np.bincount(self.cells.ravel(), np.repeat(integrals / 4, 4), len(self.nodes))

    def quadrature_points(self, chunk: int = 4000) -> Iterator[tuple[slice, Floats]]:
        """Yield some cells at a time, with their `POINTS`: (cells, points, 3)."""
        for start in range(0, len(self.cells), chunk):
            cells = slice(start, start + chunk)
            yield cells, POINTS @ self.nodes[self.cells[cells]]

    def boundary(self) -> Ints:
        """Return the triangles that belong to one cell only."""
        faces = np.sort(self.cells, axis=1)[:, FACES].reshape(-1, 3)
        order = _triangle_order(faces)
        twin = np.logical_and.reduce([np.diff(corner[order]) == 0 for corner in faces.T])
        return faces[order[~(np.append(twin, False) | np.insert(twin, 0, False))]]

    def is_bounded_by(self, triangles: Ints) -> bool:
        """Tell whether some triangles are the `boundary`, without sorting all faces to find it.

        A face is marked with the product of its corners' random 64-bit labels. In the exclusive or
        of all marks, a face that two cells share cancels.
        """
        labels = np.random.default_rng(0).integers(2**64, size=len(self.nodes), dtype=np.uint64) | 1
        a, b, c, d = labels[self.cells.T]
        marks = a * b * c, a * b * d, a * c * d, b * c * d, labels[triangles.T].prod(axis=0)
        return not np.bitwise_xor.reduce(np.concatenate(marks))

    def in_ball(self, centre: Point, radius: float) -> Floats:
        """Return the part of each cell that lies in a ball."""
        return self.in_region(ball(centre, radius), centre, radius)

    def in_region(self, region: Region, centre: Point, radius: float) -> Floats:
        """Return the part of each cell that lies in a region, which a ball encloses."""
        distance = np.linalg.norm(self.nodes - centre, axis=1)[self.cells]
        edges = np.linalg.norm(
            self.nodes[self.cells[:, 1:]] - self.nodes[self.cells[:, :1]], axis=2
        )
        near, parts = distance[:, 0] < radius + edges.max(axis=1), np.zeros(len(self.cells))
        if near.any():
            weights = Tetrahedra(self.nodes, self.cells[near])._weights(region)
            parts[near] = np.concatenate([w.sum(axis=1) for w in weights])
        return parts

    def mass_matrix(self, region: Region) -> sparse.csr_array:
        """Return ∫ φᵢ φⱼ over the region itself, also where it cuts through cells."""
        products = (POINTS[:, :, None] * POINTS[:, None, :]).reshape(-1, 16)
        entries = np.vstack([weights @ products for weights in self._weights(region)])
        entries *= self.volumes[:, None]
        where = np.repeat(self.cells, 4, axis=1).ravel(), np.tile(self.cells, 4).ravel()
        matrix = sparse.csr_array((entries.ravel(), where), shape=(len(self.nodes),) * 2)
        matrix.eliminate_zeros()
        return matrix

    def squared_distance(
        self, values: Floats, function: Callable[[Floats], Floats], region: Region
    ) -> float:
        """Return ∫ (v − f)² dx over a region, for nodal values v and a function f of points."""
        integral = 0.0
        for cells, x in self.quadrature_points():
            points = x.reshape(-1, 3)
            difference = (values[self.cells[cells]] @ POINTS.T).ravel() - function(points)
            squares = (region(points) * difference**2).reshape(x.shape[:2])
            integral += float(self.volumes[cells] @ squares @ WEIGHTS)
        return integral

    def interpolation(self, x: Floats) -> sparse.csr_array:
        """Return the matrix that takes nodal values to values at points (n, 3).

        A point outside the mesh gets the value at a point of the nearest cells.
        """
        origins, inverse, tree = self._locator
        cell, weights = np.zeros(len(x), dtype=int), np.full((len(x), 4), -np.inf)
        for ranks in (range(1, 5), range(5, 17), range(17, 41)):
            lost = np.flatnonzero(weights.min(axis=1) < -1e-9)
            for near in tree.query(x[lost], k=list(ranks))[1].T % len(self.cells):
                local = np.vecmat(x[lost] - origins[near], inverse[near])
                trial = np.column_stack([1 - local.sum(axis=1), local])
                better = trial.min(axis=1) > weights[lost].min(axis=1)
                cell[lost[better]], weights[lost[better]] = near[better], trial[better]
        weights = np.maximum(weights, 0)
        weights /= weights.sum(axis=1, keepdims=True)
        arrays = weights.ravel(), self.cells[cell].ravel(), 4 * np.arange(len(x) + 1)
        return sparse.csr_array(arrays, shape=(len(x), len(self.nodes)))

    @cached_property
    def _locator(self) -> tuple[Floats, Floats, KDTree]:
        """Each cell's first corner and the inverse of its edges, and a tree of the centres."""
        corners = self.nodes[self.cells]
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        return corners[:, 0].copy(), inverse, KDTree(corners.mean(axis=1))

    def _weights(self, region: Region) -> Iterator[Floats]:
        for _, x in self.quadrature_points():
            yield region(x.reshape(-1, 3)).reshape(x.shape[:2]) * WEIGHTS


def _even_rule(count: int) -> tuple[Floats, Floats]:
    """Return barycentric points that fill a cell evenly, and weights that sum to one.

    Gauss points lie in a few planes, and would misplace a border that is parallel to those by a
    tenth of the cell. These come from a lattice, with the least change of equal weights that
    integrates cubics exactly.
    """
    u, v, w = ((np.arange(count)[:, None] * _LATTICE % count + 0.5) / count).T
    a = np.cbrt(u)
    b = a * np.sqrt(v)
    points = np.column_stack([1 - a, a - b, b * (1 - w), b * w])
    powers = np.array([p for p in np.ndindex(4, 4, 4, 4) if sum(p) == 3])
    cubics = np.prod(points ** powers[:, None], axis=2)
    exact = 6 * factorial(powers).prod(axis=1) / factorial(6)
    return points, 1 / count + np.linalg.lstsq(cubics, exact - cubics.mean(axis=1))[0]


_LATTICE = np.array([1, 43, 52])
POINTS, WEIGHTS = _even_rule(67)
"""The quadrature rule for whatever cuts through cells."""


def ordered_part(mesh: Tetrahedra, parts: int, index: int) -> Ints:
    """Return a `part`, block by block, so that neighbouring cells lie close in memory."""
    centres = mesh.centres
    cells = part(centres, parts, index)
    blocks = np.floor(centres.take(cells, axis=0) / _BLOCK).astype(np.int16)
    return cells[np.lexsort(blocks.T)]


def part(centres: Floats, parts: int, index: int) -> Ints:
    """Return the cells of one of some equal parts, by halving across the longest direction.

    Every rank holds the whole mesh, and so finds its own part without a message.
    """
    cells = np.arange(len(centres))
    while parts > 1:
        x = centres[cells] - centres[cells].mean(axis=0)
        # Rounding gives all ranks the same direction, whatever their processors.
        longest, lower = np.linalg.eigh(x.T @ x)[1][:, -1], parts // 2
        along = np.sum(centres[cells] * np.round(longest * np.sign(longest.sum()), 2), axis=1)
        in_order = cells[np.argsort(along, kind="stable")]
        first, second = np.split(in_order, [len(cells) * lower // parts])
        if index < lower:
            cells, parts = first, lower
        else:
            cells, parts, index = second, parts - lower, index - lower
    return cells


def _triangle_order(triangles: Ints) -> Ints:
    """Return the order that sorts rows of three node numbers."""
    if triangles.max() >= 2**21:
        return np.lexsort(triangles.T[::-1])
    a, b, c = triangles.astype(np.int64).T
    return np.argsort(a << 42 | b << 21 | c)
