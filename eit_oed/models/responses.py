"""The head's response to one electrode, as a smooth function of where that electrode sits.

One mesh without electrodes is solved for a bump of current at each point of a grid in the
chart. A bicubic spline through the solutions then gives the response, and its exact
derivatives, anywhere on the scalp.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from eit_oed.arrays import Floats, Ints
from eit_oed.fem.insulated import Insulated
from eit_oed.geometry.head import SCALP, Head
from eit_oed.meshing.clouds import NO_ELECTRODES
from eit_oed.meshing.layers import HeadMesh, mesh_brain, mesh_head
from eit_oed.meshing.sizes import Resolution
from eit_oed.models.problem import Body, Nuisance

GRID = 43
_REACH = 1.05
_STEP = 2 * _REACH / (GRID - 1)
_SCALP_NODES = 1250
"""Sets the mesh size: 7 mm on an adult."""

# The four cubic B-splines on a knot interval, as coefficients of 1, t, t² and t³.
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_DERIVATIVE = np.diag([1.0, 2.0, 3.0], 1) / _STEP
_CUBICS = np.stack([_CUBIC, _DERIVATIVE @ _CUBIC, _DERIVATIVE @ _DERIVATIVE @ _CUBIC])
_ORDERS = np.array([[0, 0], [1, 0], [0, 1], [2, 0], [1, 1], [0, 2]])


@dataclass(frozen=True, eq=False)
class Stencil:
    """The 16 spline coefficients that act at each of M points."""

    index: Ints
    """(M, 16)."""
    weights: Floats
    """(M, 6, 16): for the value, ∂₁, ∂₂, ∂₁₁, ∂₁₂ and ∂₂₂."""

    def of_one(self, table: Floats) -> Floats:
        """Evaluate a table (grid², k) with its first derivatives: (M, 3, k)."""
        weights = self.weights[:, :3].astype(table.dtype)
        values = np.empty((len(weights), 3, table.shape[1]), table.dtype)
        for electrode, rows in enumerate(self.index):
            np.matmul(weights[electrode], table[rows], out=values[electrode])
        return values

    def of_two(self, table: Floats) -> Floats:
        """Evaluate a table (grid², grid²) between different points: (M, M, 6, 6)."""
        blocks = table[self.index[:, None, :, None], self.index[None, :, None, :]]
        values = self.weights[:, None] @ blocks @ self.weights.mT
        values[np.diag_indices(len(values))] = 0
        return values


def stencil(points: Floats) -> Stencil:
    """Return the stencil of chart points."""
    place = (points + _REACH) / _STEP
    cell = np.clip(np.floor(place).astype(int), 1, GRID - 3)
    along = np.einsum("map,dpk->madk", (place - cell)[:, :, None] ** np.arange(4), _CUBICS)
    weights = along[:, 0, _ORDERS[:, 0], :, None] * along[:, 1, _ORDERS[:, 1], None, :]
    i, j = (cell[:, axis, None] + np.arange(-1, 3) for axis in (0, 1))
    index = i[:, :, None] * GRID + j[:, None, :]
    return Stencil(index.reshape(-1, 16), weights.reshape(-1, 6, 16))


@dataclass(frozen=True, eq=False)
class Responses:
    """Spline coefficients, for a unit current that returns evenly through the whole scalp."""

    nodes: Floats
    volumes: Floats
    """With `nodes`, a quadrature rule of Q points for the brain."""
    gradient: Floats
    """(grid², 3Q): ∇u at those points."""
    transfer: Floats | None
    """(grid², grid²): the potential under one bump for the current of another."""
    scalp: list[tuple[Floats, Floats]]
    """For each change δ of the scalp, −∫δ∇u·∇u′ between two bumps, and for one with itself."""


def tabulate(body: Body, nuisance: Nuisance, dtype: type[np.floating] = np.float32) -> Responses:
    """Solve for all bumps on this rank. Those for nuisance parameters are made if needed."""
    size = float(np.sqrt(body.head.area() / (np.sqrt(3) / 2 * _SCALP_NODES)))
    resolution = Resolution(size, size)
    brain = mesh_brain(body.head, resolution)
    mesh = mesh_head(body.head, brain, NO_ELECTRODES, resolution)
    model = Insulated(mesh)
    # As wide as a disc's current, which crowds at the rim, if the mesh resolves that.
    currents = _bumps(body.head, mesh, max(0.52 * body.radius, 0.55 * size))
    at_grid = model.potentials(body.conductivity[mesh.layers], currents).astype(dtype)
    u = _coefficients(at_grid.T)

    count, volumes = len(brain.nodes), brain.node_volumes
    recovery = sparse.vstack([g[:count, :count] / volumes[:, None] for g in model.brain_gradient()])
    gradient = np.ascontiguousarray((recovery.astype(dtype) @ u[:, :count].T).T)
    transfer = None
    if nuisance.shift:
        transfer = _coefficients(currents[:, :-1].T @ u.T - currents[:, [-1]].T @ u.T)
    scalp = []
    if nuisance.scalp:
        changes = nuisance.scalp_changes(mesh.nodes[mesh.cells].mean(axis=1))
        for change in changes.T * body.conductivity[SCALP] * (mesh.layers == SCALP):
            stiffness = model.stiffness(-change)[count:, count:].astype(dtype)
            own = np.sum(at_grid[count:] * (stiffness @ at_grid[count:]), axis=0)
            scalp.append((u[:, count:] @ (stiffness @ u[:, count:].T), _coefficients(own[:, None])))
    return Responses(brain.nodes, volumes, gradient, transfer, scalp)


def _bumps(head: Head, mesh: HeadMesh, width: float) -> sparse.csc_array:
    """Return a unit current about each grid point as a column, and last the even return."""
    points = np.mgrid[:GRID, :GRID].reshape(2, -1).T * _STEP - _REACH
    points /= np.maximum(np.sum(points**2, axis=1, keepdims=True), 1)  # the bottom is a mirror
    a, b, c = mesh.nodes[mesh.scalp.T]
    triangles = np.linalg.norm(np.cross(b - a, c - a), axis=1)
    area = np.bincount(mesh.scalp.ravel(), np.repeat(triangles, 3), len(mesh.nodes))
    surface = np.flatnonzero(area)
    distance, near = KDTree(mesh.nodes[surface]).query(head.surface(points), k=120)
    density = area[surface[near]] * np.exp(-(distance**2) / (2 * width**2))
    density /= density.sum(axis=1, keepdims=True)
    arrays = density.ravel(), surface[near].ravel(), near.shape[1] * np.arange(len(points) + 1)
    bumps = sparse.csc_array(arrays, shape=(len(mesh.nodes), len(points)))
    return sparse.hstack([bumps, sparse.csc_array(area[:, None] / area.sum())], format="csc")


def _coefficients(values: Floats) -> Floats:
    """Return the coefficients of the splines through values (grid², k) at the grid points."""
    collocation = (4 * np.eye(GRID) + np.eye(GRID, k=1) + np.eye(GRID, k=-1)) / 6
    collocation[0, 0] = collocation[-1, -1] = 5 / 6
    inverse = np.linalg.inv(collocation).astype(values.dtype)
    across = (inverse @ values.reshape(GRID, -1)).reshape(GRID, GRID, -1)
    return (inverse @ across).reshape(values.shape)
