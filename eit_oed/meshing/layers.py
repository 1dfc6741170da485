"""A brain that is meshed once, and scalp and skull around it for each layout."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from eit_oed.arrays import Floats, Ints
from eit_oed.errors import MeshingError
from eit_oed.geometry.head import BRAIN, SCALP, SKULL, Head
from eit_oed.meshing import process
from eit_oed.meshing.clouds import NO_ELECTRODES, Footprint, buried_nodes
from eit_oed.meshing.sizes import Resolution
from eit_oed.meshing.surfaces import Dome, dome, enclose
from eit_oed.meshing.tetrahedra import FACES, Tetrahedra, triangle_order

logger = logging.getLogger(__name__)

_DELAUNAY, _HXT = 1, 10
_ATTEMPTS = ((_HXT, 1), (_DELAUNAY, 1), (_DELAUNAY, 2))
"""gmsh's algorithm and seed, in the order in which they are tried."""


@dataclass(frozen=True, eq=False)
class BrainMesh(Tetrahedra):
    """The part of the mesh that never changes. Its first nodes are those of `surface`."""

    surface: Dome


@dataclass(frozen=True, eq=False)
class HeadMesh(Tetrahedra):
    """All three layers. The brain's nodes and cells come first, in the brain mesh's order."""

    layers: Ints
    """The layer of each cell."""
    scalp: Ints
    """The triangles (n, 3) of the scalp's dome."""
    contacts: Ints
    """A row for each triangle under an electrode: its cell, the opposite node, the electrode."""

    def contact_triangles(self) -> Ints:
        """Return the nodes (n, 3) of the triangles in `contacts`."""
        cells = self.cells[self.contacts[:, 0]]
        return cells[cells != self.contacts[:, 1:2]].reshape(-1, 3)


def mesh_brain(head: Head, resolution: Resolution) -> BrainMesh:
    """Mesh the brain."""
    surface = dome(head, BRAIN, NO_ELECTRODES, resolution)
    solid = _fill(*enclose(surface, None, resolution.size), resolution.size)
    return BrainMesh(solid.nodes, solid.cells, surface)


def mesh_head(head: Head, brain: BrainMesh, pads: Footprint, resolution: Resolution) -> HeadMesh:
    """Mesh skull and scalp around the brain, refined at the electrodes."""
    nodes, cells = [brain.nodes], [brain.cells]
    inner, inner_start = brain.surface, 0
    for layer in (SKULL, SCALP):
        outer = dome(head, layer, pads, resolution)
        shell, triangles = enclose(outer, inner, resolution.size)
        if layer == SCALP:
            shell = np.vstack([shell, buried_nodes(head, pads, resolution)])
        solid = _fill(shell, triangles, resolution.size)
        shared, start = len(inner.nodes), sum(map(len, nodes))
        nodes.append(solid.nodes[shared:])
        cells.append(solid.cells + np.where(solid.cells < shared, inner_start, start - shared))
        inner, inner_start = outer, start

    all_nodes, all_cells = np.vstack(nodes), np.vstack(cells)
    layers = np.repeat([BRAIN, SKULL, SCALP], [len(part) for part in cells])
    scalp = inner.triangles + inner_start
    contacts = _contacts(head, pads, Tetrahedra(all_nodes, all_cells), scalp)
    return HeadMesh(all_nodes, all_cells, layers, scalp, contacts)


def _fill(nodes: Floats, triangles: Ints, size: float) -> Tetrahedra:
    """Fill a closed surface, with other settings if gmsh fails or its mesh is unsound."""
    for algorithm, seed in _ATTEMPTS:
        try:
            solid = Tetrahedra(*process.fill(nodes, triangles, size, algorithm, seed))
            return _checked(solid, nodes, triangles)
        except MeshingError as error:
            logger.info("Meshing with algorithm %d and seed %d: %s", algorithm, seed, error)
            reason = error
    raise MeshingError(f"{reason}, in all {len(_ATTEMPTS)} attempts. Try another mesh.size.")


def _checked(solid: Tetrahedra, nodes: Floats, triangles: Ints) -> Tetrahedra:
    """Make sure that the cells fill exactly the given surface, and drop unused nodes."""
    if not len(solid.cells) or solid.volumes.min() <= 1e-9 * solid.volumes.mean():
        raise MeshingError("gmsh left a flat or inverted cell")
    wanted = np.sort(triangles, axis=1)
    kept = np.array_equal(solid.nodes[: triangles.max() + 1], nodes[: triangles.max() + 1])
    if not (kept and np.array_equal(solid.boundary(), wanted[triangle_order(wanted)])):
        raise MeshingError("gmsh changed a surface")
    used = np.bincount(solid.cells.ravel(), minlength=len(solid.nodes)) > 0
    return Tetrahedra(solid.nodes[used], (np.cumsum(used) - 1)[solid.cells])


def _contacts(head: Head, pads: Footprint, mesh: Tetrahedra, scalp: Ints) -> Ints:
    """Find the scalp triangles that have a corner inside an electrode's rim."""
    if not len(pads.points):
        return np.empty((0, 3), dtype=int)
    centres, axes = head.surface(pads.points), head.normals(pads.points)
    surface = np.unique(scalp)
    nearest = KDTree(centres).query(mesh.nodes[surface])[1]
    offset = mesh.nodes[surface] - centres[nearest]
    from_axis = np.linalg.norm(np.cross(offset, axes[nearest]), axis=1)
    inside = (from_axis < 0.999 * pads.radius) & (np.linalg.norm(offset, axis=1) < 2 * pads.radius)
    owner = np.full(len(mesh.nodes), -1)
    owner[surface[inside]] = nearest[inside]

    def keys(triangles: Ints) -> Ints:
        return np.ravel_multi_index(np.sort(triangles - surface[0]).T, (len(surface),) * 3)

    near = np.flatnonzero(owner[mesh.cells].max(axis=1) >= 0)
    faces = mesh.cells[near][:, FACES]
    on_dome = np.all((faces >= surface[0]) & (faces <= surface[-1]), axis=2)
    on_dome[on_dome] = np.isin(keys(faces[on_dome]), keys(scalp))
    cell, face = np.nonzero(on_dome & (owner[faces].max(axis=2) >= 0))
    triangles = faces[cell, face]
    electrode = owner[triangles].max(axis=1)
    owner[triangles] = electrode[:, None]
    if np.any(owner[triangles] != electrode[:, None]):
        raise MeshingError("Two electrodes share a node. Lower mesh.rim_size or widen the gap.")
    return np.column_stack([near[cell], mesh.cells[near[cell], face], electrode])
