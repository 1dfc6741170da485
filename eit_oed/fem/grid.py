"""Tetrahedra as DOLFINx holds them, and the binding of compiled forms to them."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import IntegralType
from scipy import sparse

from eit_oed.arrays import Floats, Ints
from eit_oed.fem import forms
from eit_oed.fem.compiler import compiled
from eit_oed.meshing.tetrahedra import Tetrahedra
from eit_oed.runtime.parallel import Comm


class Grid:
    """Some of a mesh's cells on each rank, with the spaces and coefficients of the forms."""

    def __init__(self, mesh: Tetrahedra, cells: Ints, degree: int, comm: Comm) -> None:
        self.degree, self.comm = degree, comm
        self._grid = _distribute(mesh, cells, comm)
        self._spaces: dict[Any, Any] = {}
        self._values: dict[Any, Any] = {}
        self.potentials = self.space(forms.symbols(degree).u)
        self.cells: Ints = np.asarray(self._grid.topology.original_cell_index)
        """The mesh's number of each of this rank's cells."""
        geometry = self._grid.geometry
        self.corners: Ints = geometry.input_global_indices[geometry.dofmaps[0]]
        """The mesh's numbers of their nodes."""

    def space(self, symbol: Any) -> Any:
        """Return the function space of one of the forms' arguments or coefficients."""
        element = symbol.ufl_element()
        if element not in self._spaces:
            self._spaces[element] = fem.functionspace(self._grid, element)
        return self._spaces[element]

    def form(self, form: forms.Form, where: Ints | None = None, **values: Floats | float) -> Any:
        """Bind a form, with its coefficients' values in this rank's numbering.

        It is integrated `where` there are cells, or rows of a cell and its face, or else over all
        cells. The coefficients belong to the grid, so assemble it before giving them other values.
        """
        code = compiled(form, self.degree)
        self.assign(values)
        entities = np.arange(len(self.cells)) if where is None else where
        kind = IntegralType[code.ufl_form.integrals()[0].integral_type()]
        domains = {kind: [(forms.TAG, entities.astype(np.int32).ravel())]}
        spaces = [self.space(argument) for argument in code.ufl_form.arguments()]
        return fem.create_form(code, spaces, self._grid, domains, self._values, self._values)

    def assembler(
        self, form: forms.Form, where: Ints | None = None, **steady: Floats | float
    ) -> Callable[..., sparse.csr_array]:
        """Return a function from coefficient values to this rank's part of a form's matrix.

        Its calls share one bound form, one sparsity pattern and the `steady` coefficients. A
        coefficient in which the form is linear may be complex.
        """
        bound: Any = None
        matrix: Any = None

        def assemble(**values: Floats | float) -> sparse.csr_array:
            nonlocal bound, matrix
            if bound is None:
                bound = self.form(form, where, **(real_steady | values))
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
            own = bound.function_spaces[1].dofmap.index_map
            size = own.size_local + own.num_ghosts
            return part if shape[1] == size else part[:, :size]

        real_steady = {k: v for k, v in steady.items() if not np.iscomplexobj(v)}
        others = {k: v for k, v in steady.items() if k not in real_steady}
        return partial(_by_parts, assemble, **others)

    def assign(self, values: Mapping[str, Floats | float]) -> None:
        """Give coefficients new values, also in the forms that are bound already."""
        for name, value in values.items():
            symbol = getattr(forms.symbols(self.degree), name)
            if isinstance(symbol, ufl.Constant):
                constant = fem.Constant(self._grid, np.zeros(symbol.ufl_shape))
                self._values.setdefault(symbol, constant).value = value
                continue
            space = self.space(symbol)
            if symbol not in self._values:
                self._values[symbol] = fem.Function(space)
            where = space.dofmap.list[:, 0] if symbol.ufl_element().discontinuous else slice(None)
            self._values[symbol].x.array.reshape(np.shape(value))[where] = value


def _by_parts(assemble: Callable[..., sparse.csr_array], **values: Any) -> sparse.csr_array:
    """Assemble for the real and the imaginary part of each complex coefficient.

    As a closure that called itself, this would hold the grid's communicators until Python's next
    collection.
    """
    for name, value in values.items():
        if np.iscomplexobj(value):
            parts = np.real(value), np.imag(value)
            real, imaginary = (_by_parts(assemble, **values | {name: part}) for part in parts)
            return real + 1j * imaginary
    return assemble(**values)


def _distribute(mesh: Tetrahedra, mine: Ints, comm: Comm) -> Any:
    """Give each rank its part of the mesh.

    `dolfinx.mesh.create_mesh` always reorders the cells by their dual graph, which takes longer
    than factorising the matrix. These are the two calls that it ends with, as of DOLFINx 0.11.
    """
    corners = mesh.cells.take(mine, axis=0).astype(np.int64, copy=False).ravel()
    uses = np.bincount(corners, minlength=len(mesh.nodes))
    nodes = np.flatnonzero(uses)
    in_all = np.bincount(mesh.cells.ravel()) if comm.size > 1 else uses
    shared = nodes[uses[nodes] < in_all[nodes]]

    element = basix.ufl.element("P", "tetrahedron", 1, shape=(3,))
    shape, cpp = dolfinx.mesh.CellType.tetrahedron, dolfinx.cpp.mesh
    lists: Any = [corners.tolist()], [mine.tolist()], [[]], shared.tolist()
    topology = cpp.create_topology(comm, [shape], *lists, 1)
    cell_map = fem.coordinate_element(element.basix_element)._cpp_object
    geometry = cpp.create_geometry(
        topology, [cell_map], nodes, corners, mesh.nodes[nodes].ravel(), 3
    )
    return dolfinx.mesh.Mesh(cpp.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
