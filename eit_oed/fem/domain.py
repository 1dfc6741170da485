"""A head mesh, distributed over the ranks, on which forms are assembled.

Arrays over a rank's unknowns include its ghosts. A *field* holds the same value at a ghost as
its owner does. A *load*, like a matrix from `Domain.matrix`, holds only what the rank's own cells
contribute. The product of a field and a load is therefore summed over the ranks, and no more.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import IntegralType, petsc
from scipy import sparse

from eit_oed.arrays import Floats, Ints
from eit_oed.fem import forms
from eit_oed.fem.compiler import compiled
from eit_oed.meshing import partition
from eit_oed.meshing.layers import HeadMesh
from eit_oed.runtime.parallel import Comm

_BLOCK = 0.008
"""Cells are numbered block by block, of this edge in metres, so neighbours are close in memory."""


class Domain:
    """The function spaces on one mesh, and the maps between their numbering and the mesh's."""

    def __init__(self, mesh: HeadMesh, degree: int, comm: Comm) -> None:
        self.mesh, self.degree, self.comm = mesh, degree, comm
        grid = _distribute(mesh, comm)
        self.potentials = fem.functionspace(grid, ("P", degree))
        nodal = self.potentials if degree == 1 else fem.functionspace(grid, ("P", 1))
        self._nodal = nodal
        self._spaces = {space.ufl_element(): space for space in (self.potentials, nodal)}
        self._values: dict[Any, Any] = {}

        index = self.potentials.dofmap.index_map
        self.owned, self.size = index.size_local, index.size_local + index.num_ghosts
        self.unknowns: int = index.size_global
        self.cells: Ints = np.asarray(grid.topology.original_cell_index)
        """The mesh's number of each of this rank's cells."""
        corners = grid.geometry.input_global_indices[grid.geometry.dofmaps[0]]
        self.nodes: Ints = np.empty(len(grid.geometry.x), dtype=int)
        """The mesh's number of each of this rank's nodal unknowns."""
        self.nodes[nodal.dofmap.list] = corners

        local = np.full(len(mesh.cells), -1)
        local[self.cells] = np.arange(len(self.cells))
        contacts = mesh.contacts[local[mesh.contacts[:, 0]] >= 0]
        cell, self._electrode = local[contacts[:, 0]], contacts[:, 2]
        face = np.argmax(corners[cell] == contacts[:, 1:2], axis=1)
        self._facets = np.column_stack([cell, face]).astype(np.int32)

        on_face = np.array(self.potentials.ufl_element().entity_closure_dofs[2])
        owner = np.full(self.size, -1)
        owner[self.potentials.dofmap.list[cell[:, None], on_face[face]]] = self._electrode[:, None]
        self.contact_dofs: Ints = np.flatnonzero(owner >= 0)
        self.contact_owner: Ints = owner[self.contact_dofs]
        """The electrode that each of `contact_dofs` lies under."""

    def in_layer(self, layer: int) -> Ints:
        """Return this rank's cells in a layer."""
        return np.flatnonzero(self.mesh.layers[self.cells] == layer)

    def on_electrodes(self, values: Floats) -> Floats:
        """Spread a value, or a row, for each electrode over this rank's cells beneath it."""
        spread = np.zeros((len(self.cells), *values.shape[1:]), values.dtype)
        spread[self._facets[:, 0]] = values[self._electrode]
        return spread

    def form(self, form: forms.Form, cells: Ints | None = None, **values: Floats | float) -> Any:
        """Bind a form to the mesh, with its coefficients' values in this rank's numbering.

        It is integrated over `cells`, or all, and over the facets under the electrodes. The
        coefficients belong to the domain, so assemble it before giving them other values.
        """
        code, grid = compiled(form, self.degree), self.potentials.mesh
        self.assign(values)
        chosen = np.arange(len(self.cells)) if cells is None else cells
        entities = {
            IntegralType.cell: chosen.astype(np.int32),
            IntegralType.exterior_facet: self._facets.ravel(),
        }
        kinds = {IntegralType[part.integral_type()] for part in code.ufl_form.integrals()}
        domains = {kind: [(forms.TAG, entities[kind])] for kind in kinds}
        spaces = [self._spaces[argument.ufl_element()] for argument in code.ufl_form.arguments()]
        return fem.create_form(code, spaces, grid, domains, self._values, self._values)

    def assembler(
        self, form: forms.Form, cells: Ints | None = None, **steady: Floats | float
    ) -> Callable[..., sparse.csr_array]:
        """Return a function from coefficient values to this rank's part of a form's matrix.

        Its calls share one bound form, one sparsity pattern and the `steady` coefficients. A
        coefficient in which the form is linear may be complex.
        """
        bound: Any = None
        matrix: Any = None

        def assemble(**values: Floats | float) -> sparse.csr_array:
            nonlocal bound, matrix
            for name, value in values.items():
                if np.iscomplexobj(value):
                    parts: list[Any] = [np.real(value), np.imag(value)]
                    real, imaginary = (assemble(**values | {name: part}) for part in parts)
                    return real + 1j * imaginary
            if bound is None:
                bound = self.form(form, cells, **(real_steady | values))
                matrix = fem.create_matrix(bound)
            else:
                self.assign(values)
                matrix.set_value(0.0)
            fem.assemble_matrix(matrix, bound)
            arrays = matrix.data.copy(), matrix.indices.copy(), matrix.indptr.copy()
            columns = matrix.index_map(1)
            shape = len(matrix.indptr) - 1, columns.size_local + columns.num_ghosts
            part = sparse.csr_array(arrays, shape=shape)
            # The pattern has further ghost columns, for what other ranks would add.
            return part if shape[1] == self.size else part[:, : self.size]

        real_steady = {k: v for k, v in steady.items() if not np.iscomplexobj(v)}
        return partial(assemble, **{k: v for k, v in steady.items() if k not in real_steady})

    def from_linear(self) -> Any:
        """Return the PETSc matrix that takes linear functions to the potentials' space."""
        matrix = petsc.interpolation_matrix(self._nodal, self.potentials)
        matrix.assemble()
        return matrix

    def collect(self, loads: Floats) -> Floats:
        """Add every rank's part of loads (size, k) on the owners: (owned, k)."""
        if self.comm.size == 1:
            return loads
        if np.iscomplexobj(loads):
            return self.collect(loads.real) + 1j * self.collect(loads.imag)
        vector = la.vector(self.potentials.dofmap.index_map, loads.shape[1])
        vector.array[:] = loads.ravel()
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array.reshape(loads.shape)[: self.owned].copy()

    def spread(self, owned: Floats) -> Floats:
        """Copy the owners' values (owned, k) to the ghosts, which gives fields (size, k)."""
        if self.comm.size == 1:
            return owned
        if np.iscomplexobj(owned):
            return self.spread(owned.real) + 1j * self.spread(owned.imag)
        vector = la.vector(self.potentials.dofmap.index_map, owned.shape[1])
        vector.array[: owned.size] = owned.ravel()
        vector.scatter_forward()
        return vector.array.reshape(self.size, -1).copy()

    def assign(self, values: Mapping[str, Floats | float]) -> None:
        """Give coefficients new values, also in the forms that are bound already."""
        grid = self.potentials.mesh
        for name, value in values.items():
            symbol = getattr(forms.symbols(self.degree), name)
            if not isinstance(value, np.ndarray):
                self._values.setdefault(symbol, fem.Constant(grid, 0.0)).value = value
                continue
            element = symbol.ufl_element()
            if element not in self._spaces:
                self._spaces[element] = fem.functionspace(grid, element)
            space = self._spaces[element]
            if symbol not in self._values:
                self._values[symbol] = fem.Function(space)
            where = space.dofmap.list[:, 0] if element.discontinuous else slice(None)
            self._values[symbol].x.array.reshape(value.shape)[where] = value


def _distribute(mesh: HeadMesh, comm: Comm) -> Any:
    """Give each rank its part of the mesh.

    `dolfinx.mesh.create_mesh` always reorders the cells by their dual graph, which takes longer
    than factorising the matrix. These are the two calls that it ends with, as of DOLFINx 0.11.
    """
    centres = np.mean([mesh.nodes[corner] for corner in mesh.cells.T], axis=0)
    mine = partition.part(centres, comm.size, comm.rank)
    mine = mine[np.lexsort(np.floor(centres[mine] / _BLOCK).T)]
    corners = mesh.cells[mine].astype(np.int64).ravel()
    uses = np.bincount(corners, minlength=len(mesh.nodes))
    nodes = np.flatnonzero(uses)
    shared = nodes[uses[nodes] < np.bincount(mesh.cells.ravel())[nodes]]

    element = basix.ufl.element("P", "tetrahedron", 1, shape=(3,))
    shape, cpp = dolfinx.mesh.CellType.tetrahedron, dolfinx.cpp.mesh
    lists: Any = [corners.tolist()], [mine.tolist()], [[]], shared.tolist()
    topology = cpp.create_topology(comm, [shape], *lists, 1)
    cell_map = fem.coordinate_element(element.basix_element)._cpp_object
    geometry = cpp.create_geometry(
        topology, [cell_map], nodes, corners, mesh.nodes[nodes].ravel(), 3
    )
    return dolfinx.mesh.Mesh(cpp.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
