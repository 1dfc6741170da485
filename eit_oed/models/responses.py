"""The head's response to one electrode, as a smooth function of where that electrode sits.

One mesh without electrodes is solved for a current into each node of its scalp. An electrode is
a smooth bump of such currents, so its response, with exact derivatives, is a weighted mean of
a dozen of those solutions. Bumps are laid out over the directions from the origin, where the
nodes are evenly spread on any head.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from eit_oed.arrays import Floats, Ints, Mask, unit
from eit_oed.fem.insulated import InsulatedHead
from eit_oed.meshing.layers import mesh_head
from eit_oed.meshing.node_placement import NO_ELECTRODES
from eit_oed.meshing.sizes import Resolution
from eit_oed.meshing.tetrahedra import Tetrahedra
from eit_oed.models.conductor import VolumeConductor
from eit_oed.runtime import threads

_SCALP_NODES = 1100
"""On the upper half of the scalp. This sets the mesh size: 7.5 mm on an adult."""
_LEAST_REACH = 2.2
"""Of a bump, in node spacings. A narrower one would ripple as it passes over the nodes."""
_DISC_REACH = 1.8
"""Of a bump with the spread of a disc's current, which crowds at the rim, in radii of the disc."""
_BLOCKS = {"brain": 0.009, "csf": 0.013, "skull": 0.013, "scalp": 0.013}
"""The edge, in metres, of the cubes over which each tissue's field is averaged."""
_POOL, _POOL_AROUND = 0.0135, 0.018
"""That of the brain's cubes for exploring, and the same if those that matter most stay small."""
_SLIVER = 0.25


class CurrentBumps:
    """Bumps (1 − chord²/reach²)⁴ of unit current over the scalp's nodes."""

    def __init__(self, directions: Floats, areas: Floats, reach: float) -> None:
        self._directions, self._areas, self._reach = directions, areas, reach
        self._tree = KDTree(directions)
        self._count = int(self._tree.query_ball_point(directions, reach, return_length=True).max())

    def nodes(self, directions: Floats) -> Ints:
        """Return the nodes (M, k) under a bump in each direction, the nearest first."""
        return self._tree.query(directions, k=self._count + 3)[1]

    def weights(self, directions: Floats, nodes: Ints) -> tuple[Floats, Floats]:
        """Return the currents (M, k) into `nodes`, and their gradients (M, 3, k) by direction."""
        chords = self._directions[nodes] - directions[:, None]
        profile = np.maximum(1 - np.vecdot(chords, chords) / self._reach**2, 0)
        values = self._areas[nodes] * profile**4
        slopes = (8 / self._reach**2 * self._areas[nodes] * profile**3)[:, None] * chords.mT
        slopes -= directions[:, :, None] * (directions[:, None] @ slopes)
        values[:, 0] += 1e-20  # an optimiser may try a place far below a dome
        total = values.sum(axis=1, keepdims=True)
        values /= total
        slopes -= values[:, None] * slopes.sum(axis=2, keepdims=True)
        return values, slopes / total[:, None]


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A rule for integrals over one tissue, with a point for each block of its cells."""

    points: Floats
    weights: Floats
    """∫ S dx over each block."""
    columns: slice
    """Its place among the Q points of all tissues."""


@dataclass(frozen=True, eq=False)
class Responses:
    """Solutions for a unit current into each of S scalp nodes, which returns through all."""

    bumps: CurrentBumps
    quadratures: dict[str, Quadrature]
    """By tissue. The brain's comes first."""
    gradient: Floats
    """(S, 3Q): the electric field at their points."""
    transfer: Floats
    """(S, S): the potential at one node for the current into another."""


def tabulate(
    conductor: VolumeConductor, tissues: Collection[str], dtype: type[np.floating] = np.float32
) -> Responses:
    """Solve for all nodes on this rank. Keep the fields in the brain, and in further `tissues`."""
    size = float(np.sqrt(conductor.head.upper_area() / (np.sqrt(3) / 2 * _SCALP_NODES)))
    conductor = conductor.remeshed(Resolution(size, size, flips=conductor.resolution.flips))
    mesh = mesh_head(conductor.head, conductor.brain, NO_ELECTRODES, conductor.resolution)
    model = InsulatedHead(mesh, medium := conductor.medium(mesh))

    scalp_nodes = np.unique(mesh.scalp)
    a, b, c = unit(mesh.nodes[mesh.scalp.T])
    solid_angles = np.repeat(np.linalg.norm(np.cross(b - a, c - a), axis=1), 3)
    areas = np.bincount(mesh.scalp.ravel(), solid_angles, len(mesh.nodes)) / solid_angles.sum()
    reach = max(_DISC_REACH * conductor.radius, _LEAST_REACH * size)
    reach /= np.sqrt(conductor.head.upper_area() / (2 * np.pi))
    bumps = CurrentBumps(unit(mesh.nodes[scalp_nodes]), areas[scalp_nodes], reach)

    quadratures, axes, count = {}, [], 0
    for tissue in ["brain", *sorted(set(tissues) - {"brain"})]:
        share = conductor.acting_on(tissue, mesh, medium, conductor.conductivity).share
        if share.any():
            groups, points, weights = _blocks(mesh, share[:, 0], _BLOCKS[tissue])
            quadratures[tissue] = Quadrature(points, weights, slice(count, count + len(points)))
            count += len(points)
            axes.append([axis / weights[:, None] for axis in model.mean_fields(share, groups)])
    recovery = sparse.vstack([own[k] for k in range(3) for own in axes], "csr", dtype)
    on_scalp = sparse.eye_array(len(mesh.nodes), dtype=dtype, format="csr")[scalp_nodes]
    gradient, transfer = model.responses(scalp_nodes, areas, [recovery, on_scalp], dtype)
    return Responses(bumps, quadratures, gradient, transfer)


def pooled(tables: Responses, apart: Mask) -> tuple[Responses, sparse.csr_array]:
    """Return tables in which the brain's blocks are joined to larger ones, but for those `apart`.

    Also returns the matrix that sums values at the old blocks of the brain over the new.
    """
    brain = tables.quadratures["brain"]
    groups = _grouped(brain.points, brain.weights, _POOL_AROUND if apart.any() else _POOL)
    groups[apart] = groups.max() + 1 + np.arange(np.count_nonzero(apart))
    groups = np.unique(groups, return_inverse=True)[1]
    sums = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    weights, fewer = sums @ brain.weights, len(groups) - sums.shape[0]
    means = sums * brain.weights / weights[:, None]
    quadratures = {"brain": Quadrature(means @ brain.points, weights, slice(0, len(weights)))}
    for tissue, rule in list(tables.quadratures.items())[1:]:
        columns = slice(rule.columns.start - fewer, rule.columns.stop - fewer)
        quadratures[tissue] = replace(rule, columns=columns)
    old = tables.gradient.reshape(3 * len(tables.gradient), -1)
    new, means = np.empty((len(old), old.shape[1] - fewer), old.dtype), means.astype(old.dtype)
    for rows in threads.pieces(len(old), 64):
        new[rows, : len(weights)] = (means @ old[rows, brain.columns].T).T
    new[:, len(weights) :] = old[:, brain.columns.stop :]
    gradient = new.reshape(len(tables.gradient), -1)
    return replace(tables, quadratures=quadratures, gradient=gradient), sums


def _blocks(mesh: Tetrahedra, share: Floats, size: float) -> tuple[Ints, Floats, Floats]:
    """Group a tissue's cells into cubes. Return each cell's group, their centres and weights."""
    cells, groups = np.flatnonzero(share > 0), np.full(len(share), -1)
    x, weights = mesh.centres[cells], (mesh.volumes * share)[cells]
    groups[cells] = _grouped(x, weights, size)
    sums = np.bincount(groups[cells], weights)
    moments = [np.bincount(groups[cells], weights * axis) for axis in x.T]
    return groups, np.column_stack(moments) / sums[:, None], sums


def _grouped(x: Floats, weights: Floats, size: float) -> Ints:
    """Number the cubes that hold some points. A sliver at the edge joins its nearest neighbour."""
    cube = np.unique(np.floor(x / size) @ [1, 1e3, 1e6], return_inverse=True)[1]
    sums = np.bincount(cube, weights)
    centres = np.column_stack([np.bincount(cube, weights * axis) for axis in x.T]) / sums[:, None]
    whole = np.flatnonzero(sums > _SLIVER * np.percentile(sums, 75))
    return KDTree(centres[whole]).query(centres)[1][cube]
