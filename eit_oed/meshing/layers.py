"""A brain that is meshed once, and scalp and skull around it for each layout."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from eit_oed.arrays import Floats, Ints, unit
from eit_oed.errors import MeshingError
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN, BRAIN_TISSUES, SCALP, SKULL
from eit_oed.meshing import process
from eit_oed.meshing.mixture import Mixture, mixture
from eit_oed.meshing.node_placement import NO_ELECTRODES, Footprint, buried_nodes
from eit_oed.meshing.sizes import Resolution
from eit_oed.meshing.surfaces import Boundary, Surface, enclose, surface
from eit_oed.meshing.tetrahedra import FACES, Tetrahedra

logger = logging.getLogger(__name__)

_DELAUNAY, _HXT = 1, 10
_ATTEMPTS = ((_HXT, 1), (_DELAUNAY, 1), (_DELAUNAY, 2))
"""gmsh's algorithm and seed, in the order in which they are tried."""
_COARSE_NECK = 2.0
"""Deep in face and neck, where little current flows, cells are so much larger."""
_THINNEST_CSF, _THICKEST_CSF, _CSF_STEP = 0.001, 0.008, 1e-4
"""The film's bounds along a ray, and the step in which its floor is sought, in metres."""


@dataclass(frozen=True, eq=False)
class BrainMesh(Tetrahedra):
    """All inside the skull, which never changes. Its first nodes are those of `surface`."""

    surface: Surface
    mixture: Mixture

    @cached_property
    def tissue_volumes(self) -> Floats:
        """The integral of each node's hat function over brain tissue, which leaves out CSF."""
        return self.at_nodes(self.volumes * self.mixture.brain)

    def tissue_conductivity(self, conductivity: Floats) -> Floats:
        """Return the mean conductivity of the brain tissue at each node, given each kind's."""
        kinds = list(BRAIN_TISSUES)
        in_cells = self.mixture.fractions[:, kinds] @ conductivity[kinds]
        sums = self.at_nodes(self.volumes * in_cells)
        return (sums + 1e-15 * conductivity[BRAIN]) / (self.tissue_volumes + 1e-15)


@dataclass(frozen=True, eq=False)
class HeadMesh(Tetrahedra):
    """All three layers. The brain's nodes and cells come first, in the brain mesh's order."""

    layers: Ints
    """The layer of each cell."""
    scalp: Ints
    """The triangles (n, 3) of the scalp."""
    contacts: Ints
    """A row for each triangle under an electrode: its cell, the opposite node, the electrode."""

    def contact_triangles(self) -> Ints:
        """Return the nodes (n, 3) of the triangles in `contacts`."""
        cells = self.cells[self.contacts[:, 0]]
        return cells[cells != self.contacts[:, 1:2]].reshape(-1, 3)


def mesh_brain(head: Head, resolution: Resolution) -> BrainMesh:
    """Mesh all inside the skull, and find the tissues in each cell."""
    outer = surface(head, BRAIN, NO_ELECTRODES, resolution)
    inner = outer if head.interior is None else _csf_floor(head, outer)
    solid = _fill(enclose(inner, None, resolution), resolution.size)
    solid = solid if inner is outer else _lined(outer, solid)
    return BrainMesh(solid.nodes, solid.cells, outer, mixture(head, solid))


def mesh_head(head: Head, brain: BrainMesh, pads: Footprint, resolution: Resolution) -> HeadMesh:
    """Mesh skull and scalp around the brain, refined at the electrodes."""
    nodes, cells = [brain.nodes], [brain.cells]
    inner, inner_start = brain.surface, 0
    for layer in (SKULL, SCALP):
        outer = surface(head, layer, pads, resolution)
        shell = enclose(outer, inner, resolution)
        if layer == SCALP:
            buried = buried_nodes(head, pads, resolution)
            shell = replace(shell, nodes=np.vstack([shell.nodes, buried]))
        solid = _fill(shell, resolution.size * (_COARSE_NECK if head.closed else 1))
        shared, start = len(inner.nodes), sum(map(len, nodes))
        nodes.append(solid.nodes[shared:])
        cells.append(solid.cells + np.where(solid.cells < shared, inner_start, start - shared))
        inner, inner_start = outer, start

    all_nodes, all_cells = np.vstack(nodes), np.vstack(cells)
    layers = np.repeat([BRAIN, SKULL, SCALP], [len(part) for part in cells])
    scalp = inner.triangles + inner_start
    contacts = _contacts(head, pads, Tetrahedra(all_nodes, all_cells), scalp)
    return HeadMesh(all_nodes, all_cells, layers, scalp, contacts)


def _fill(boundary: Boundary, size: float) -> Tetrahedra:
    """Fill a closed surface, with other settings if gmsh fails or its mesh is unsound."""
    failures: list[MeshingError] = []
    for algorithm, seed in _ATTEMPTS:
        try:
            solid = Tetrahedra(*process.fill(boundary, size, algorithm, seed))
            solid = _checked(solid, boundary.nodes, boundary.triangles)
        except MeshingError as error:
            failures.append(error)
            continue
        if failures:
            logger.warning(
                "A mesh was made with other settings, because %s. √Ψ may differ from another "
                "run's by the mesh's own error.",
                failures[0],
            )
        return solid
    raise MeshingError(f"{failures[-1]}, in all {len(_ATTEMPTS)} attempts. Try another mesh.size.")


def _checked(solid: Tetrahedra, nodes: Floats, triangles: Ints) -> Tetrahedra:
    """Make sure that the cells fill exactly the given surface, and drop unused nodes."""
    if not len(solid.cells) or solid.volumes.min() <= 1e-9 * solid.volumes.mean():
        raise MeshingError("gmsh left a flat or inverted cell")
    kept = np.array_equal(solid.nodes[: triangles.max() + 1], nodes[: triangles.max() + 1])
    if not (kept and solid.is_bounded_by(triangles)):
        raise MeshingError("gmsh changed a surface")
    used = np.bincount(solid.cells.ravel(), minlength=len(solid.nodes)) > 0
    if used.all():
        return solid
    return Tetrahedra(solid.nodes[used], (np.cumsum(used) - 1)[solid.cells])


def _contacts(head: Head, pads: Footprint, mesh: Tetrahedra, scalp: Ints) -> Ints:
    """Find the scalp triangles that have a corner inside an electrode's rim."""
    if not len(pads.points):
        return np.empty((0, 3), dtype=int)
    centres, axes = head.surface(pads.points), head.normals(pads.points)
    outside = np.unique(scalp)
    nearest = KDTree(centres).query(mesh.nodes[outside])[1]
    offset = mesh.nodes[outside] - centres[nearest]
    from_axis = np.linalg.norm(np.cross(offset, axes[nearest]), axis=1)
    inside = (from_axis < 0.999 * pads.radius) & (np.linalg.norm(offset, axis=1) < 2 * pads.radius)
    owner = np.full(len(mesh.nodes), -1)
    owner[outside[inside]] = nearest[inside]

    def keys(triangles: Ints) -> Ints:
        return np.ravel_multi_index(np.sort(triangles - outside[0]).T, (len(outside),) * 3)

    near = np.flatnonzero(np.logical_or.reduce((owner >= 0)[mesh.cells.T]))
    faces = mesh.cells[near][:, FACES]
    on_scalp = np.all((faces >= outside[0]) & (faces <= outside[-1]), axis=2)
    on_scalp[on_scalp] = np.isin(keys(faces[on_scalp]), keys(scalp))
    cell, face = np.nonzero(on_scalp & (owner[faces].max(axis=2) >= 0))
    triangles = faces[cell, face]
    electrode = owner[triangles].max(axis=1)
    owner[triangles] = electrode[:, None]
    if np.any(owner[triangles] != electrode[:, None]):
        raise MeshingError("Two electrodes share a node. Lower mesh.rim_size or widen the gap.")
    return np.column_stack([near[cell], mesh.cells[near[cell], face], electrode])


def _csf_floor(head: Head, lining: Surface) -> Surface:
    """Return the skull's inner surface, moved inwards to where the brain begins.

    The CSF between the two gets thin cells of its own. Much of the current that crosses the skull
    turns aside in this film. A cell that mixed it with brain would make √Ψ up to 7 % too low.
    """
    rays, depths = unit(lining.nodes), np.arange(_CSF_STEP / 2, _THICKEST_CSF, _CSF_STEP)
    x = lining.nodes[:, None] - depths[:, None] * rays[:, None]
    fluid = ~head.is_brain(x.reshape(-1, 3)).reshape(x.shape[:2])
    depth = _CSF_STEP * np.cumprod(fluid, axis=1).sum(axis=1)
    # One ray may run down a sulcus, so each node takes the mean of its triangles.
    corners = lining.triangles.ravel()
    means = np.repeat(depth[lining.triangles].mean(axis=1), 3)
    depth = np.bincount(corners, means) / np.bincount(corners)
    depth = np.clip(depth, _THINNEST_CSF, np.linalg.norm(lining.nodes, axis=1) / 4)
    return replace(lining, nodes=lining.nodes - depth[:, None] * rays)


def _lined(lining: Surface, inside: Tetrahedra) -> Tetrahedra:
    """Join a surface by prisms to a mesh whose first nodes are those of its `_csf_floor`."""
    count, top = len(lining.nodes), np.sort(lining.triangles, axis=1)
    # Sorted corners make neighbouring prisms split their common face alike.
    prisms = np.hstack([top, top + count])[:, [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]]
    nodes: Floats = np.vstack([lining.nodes, inside.nodes])
    cells: Ints = np.vstack([prisms.reshape(-1, 4), inside.cells + count])
    inverted = Tetrahedra(nodes, cells).volumes < 0
    cells[inverted] = cells[inverted][:, [1, 0, 2, 3]]
    return Tetrahedra(nodes, cells)
