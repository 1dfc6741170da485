"""From a mesh's arrays to DOLFINx's mesh, with the cells that each rank is given."""

from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from eit_oed.arrays import Ints
from eit_oed.meshing.tetrahedra import Tetrahedra
from eit_oed.runtime.parallel import Comm

SHORTCUT_VERSIONS = ("0.11.",)
"""The releases of DOLFINx whose private functions `_as_given` is written for."""


def distribute(mesh: Tetrahedra, mine: Ints, comm: Comm) -> tuple[Any, Ints]:
    """Return a mesh in which this rank has the cells `mine`, and those in the order they now have.

    Its `input_global_indices` are the nodes' numbers in `mesh`.
    """
    element = basix.ufl.element("P", "tetrahedron", 1, shape=(3,))
    corners = mesh.cells.take(mine, axis=0).astype(np.int64, copy=False)
    if dolfinx.__version__.startswith(SHORTCUT_VERSIONS):
        built = _as_given(mesh, corners, comm, element)
        return built, mine[built.topology.original_cell_index]
    built, before = _reordered(mesh, corners, comm, element), comm.exscan(len(mine)) or 0
    return built, mine[built.topology.original_cell_index - before]


def _reordered(mesh: Tetrahedra, corners: Ints, comm: Comm, element: Any) -> Any:
    """Use the public `create_mesh`, with a partitioner that leaves each cell where it is."""

    def stay(*_: object) -> Any:
        ranks = np.full((len(corners), 1), comm.rank, np.int32)
        return dolfinx.graph.adjacencylist(ranks)._cpp_object

    nodes = np.array_split(mesh.nodes, comm.size)[comm.rank]
    return dolfinx.mesh.create_mesh(
        comm, corners, ufl.Mesh(element), nodes, stay if comm.size > 1 else None
    )


def _as_given(mesh: Tetrahedra, corners: Ints, comm: Comm, element: Any) -> Any:
    """Make the two calls that `create_mesh` ends with.

    Before those it reorders the cells by their dual graph, which takes longer than factorising.
    """
    corners = corners.ravel()
    uses = np.bincount(corners, minlength=len(mesh.nodes))
    nodes = np.flatnonzero(uses)
    in_all = np.bincount(mesh.cells.ravel()) if comm.size > 1 else uses
    shared = nodes[uses[nodes] < in_all[nodes]]

    shape, cpp = dolfinx.mesh.CellType.tetrahedron, dolfinx.cpp.mesh
    lists: Any = [corners.tolist()], [list(range(len(corners) // 4))], [[]], shared.tolist()
    topology = cpp.create_topology(comm, [shape], *lists, 1)
    cell_map = dolfinx.fem.coordinate_element(element.basix_element)._cpp_object
    geometry = cpp.create_geometry(
        topology, [cell_map], nodes, corners, mesh.nodes[nodes].ravel(), 3
    )
    return dolfinx.mesh.Mesh(cpp.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
