"""Tetrahedra as DOLFINx holds them, and the binding of compiled forms to them."""

import weakref
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.fem import IntegralType
from mpi4py import MPI
from scipy import sparse

from eit_oed.arrays import Floats, Ints
from eit_oed.fem import forms
from eit_oed.fem.compiler import compiled
from eit_oed.meshing.tetrahedra import Tetrahedra
from eit_oed.runtime.parallel import Comm

_LIVE = 24
"""So many grids on a communicator keep their DOLFINx objects. Those of one grid hold about ten
communicators, of which MPICH has 2,048."""
_BUILT = MPI.Comm.Create_keyval()
SHORTCUT_VERSIONS = ("0.11.",)
"""The releases of DOLFINx whose private functions `_as_given` is written for."""


class _Objects:
    """A DOLFINx mesh, with the spaces and coefficients that have been made on it."""

    def __init__(self, mesh: Any, cells: Ints, degree: int) -> None:
        self.mesh, self.cells, self._symbols = mesh, cells, forms.symbols(degree)
        self.values: dict[Any, Any] = {}
        self._spaces: dict[Any, Any] = {}

    def space(self, symbol: Any) -> Any:
        element = symbol.ufl_element()
        if element not in self._spaces:
            self._spaces[element] = fem.functionspace(self.mesh, element)
        return self._spaces[element]

    def assign(self, values: Mapping[str, Floats | float]) -> None:
        """Give coefficients new values, also in the forms that are bound already."""
        for name, value in values.items():
            symbol = getattr(self._symbols, name)
            if isinstance(symbol, ufl.Constant):
                constant = fem.Constant(self.mesh, np.zeros(symbol.ufl_shape))
                self.values.setdefault(symbol, constant).value = value
                continue
            space = self.space(symbol)
            if symbol not in self.values:
                self.values[symbol] = fem.Function(space)
            where = space.dofmap.list[:, 0] if symbol.ufl_element().discontinuous else slice(None)
            self.values[symbol].x.array.reshape(np.shape(value))[where] = value


class Grid:
    """Some of a mesh's cells on each rank, with the spaces and coefficients of the forms.

    Only the last few grids keep their DOLFINx objects. An older one makes them anew when it is
    used, in the same numbering, so all ranks must call its methods together.
    """

    def __init__(self, mesh: Tetrahedra, cells: Ints, degree: int, comm: Comm) -> None:
        self.degree, self.comm, self._source = degree, comm, (mesh, cells)
        self._held: _Objects | None = None
        built = self._objects.mesh
        self.cells: Ints = self._objects.cells
        """The mesh's number of each of this rank's cells."""
        self.corners: Ints = built.geometry.input_global_indices[built.geometry.dofmaps[0]]
        """The mesh's numbers of their nodes."""
        self.dofs: Ints = np.array(self.potentials.dofmap.list)
        """Their unknowns."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_held": None}

    @property
    def _objects(self) -> _Objects:
        if self._held is None:
            built: Any = self.comm.Get_attr(_BUILT)
            if built is None:
                self.comm.Set_attr(_BUILT, built := deque())
            # Freed grids count too, so that the ranks agree whenever their collectors run.
            built.append(weakref.ref(self))
            if len(built) > _LIVE and (oldest := built.popleft()()) is not None:
                oldest._held = None
            self._held = _Objects(*_distribute(*self._source, self.comm), self.degree)
        return self._held

    @property
    def potentials(self) -> Any:
        """The function space of the potential."""
        return self.space(forms.symbols(self.degree).u)

    def space(self, symbol: Any) -> Any:
        """Return the function space of one of the forms' arguments or coefficients."""
        return self._objects.space(symbol)

    def cells_near(self, x: Floats) -> tuple[Ints, Ints]:
        """Return pairs of one of some points (n, 3) and a cell of this rank whose box holds it."""
        tree = geometry.bb_tree(self._objects.mesh, 3, padding=1e-9)
        found = geometry.compute_collisions_points(tree, np.ascontiguousarray(x))
        return np.repeat(np.arange(len(x)), np.diff(found.offsets)), np.array(found.array)

    def form(self, form: forms.Form, where: Ints | None = None, **values: Floats | float) -> Any:
        """Bind a form, with its coefficients' values in this rank's numbering.

        It is integrated `where` there are cells, or rows of a cell and its face, or else over all
        cells. The coefficients belong to the grid, so assemble it before giving them other values.
        """
        code, objects = compiled(form, self.degree), self._objects
        objects.assign(values)
        entities = np.arange(len(self.cells)) if where is None else where
        kind = IntegralType[code.ufl_form.integrals()[0].integral_type()]
        domains = {kind: [(forms.TAG, entities.astype(np.int32).ravel())]}
        spaces = [objects.space(argument) for argument in code.ufl_form.arguments()]
        return fem.create_form(code, spaces, objects.mesh, domains, objects.values, objects.values)

    def assembler(
        self, form: forms.Form, where: Ints | None = None, **fixed: Floats | float
    ) -> Callable[..., sparse.csr_array]:
        """Return a function from coefficient values to this rank's part of a form's matrix.

        Its calls share one bound form, one sparsity pattern and the `fixed` coefficients. A
        coefficient in which the form is linear may be complex.
        """
        bound: Any = None
        matrix: Any = None
        objects: Any = None

        def assemble(**values: Floats | float) -> sparse.csr_array:
            nonlocal bound, matrix, objects
            if bound is None:
                bound = self.form(form, where, **(real_fixed | values))
                matrix, objects = fem.create_matrix(bound), self._objects
            else:
                objects.assign(values)
                matrix.set_value(0.0)
            fem.assemble_matrix(matrix, bound)
            arrays = matrix.data.copy(), matrix.indices.copy(), matrix.indptr.copy()
            columns = matrix.index_map(1)
            shape = len(matrix.indptr) - 1, columns.size_local + columns.num_ghosts
            part = sparse.csr_array(arrays, shape=shape)
            # The pattern has further ghost columns, for what other ranks would add.
            unknowns = bound.function_spaces[1].dofmap.index_map
            size = unknowns.size_local + unknowns.num_ghosts
            return part if shape[1] == size else part[:, :size]

        real_fixed = {k: v for k, v in fixed.items() if not np.iscomplexobj(v)}
        others = {k: v for k, v in fixed.items() if k not in real_fixed}
        return partial(_by_parts, assemble, **others)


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


def _distribute(mesh: Tetrahedra, mine: Ints, comm: Comm) -> tuple[Any, Ints]:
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
