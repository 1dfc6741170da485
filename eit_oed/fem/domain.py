"""A head mesh, distributed over the ranks, on which forms are assembled.

Arrays over a rank's unknowns include its ghosts. A *field* holds the same value at a ghost as
its owner does. A *load*, like a matrix from `assembler`, holds only what the rank's own cells
contribute. The product of a field and a load is therefore summed over the ranks, and no more.
"""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import la
from dolfinx.fem import petsc
from scipy import sparse

from eit_oed.arrays import Floats, Ints
from eit_oed.fem import forms
from eit_oed.fem.grid import Grid
from eit_oed.meshing import tetrahedra
from eit_oed.meshing.layers import HeadMesh
from eit_oed.runtime.parallel import SELF, Comm


class Domain(Grid):
    """A whole mesh, and the maps between its numbering and that of the unknowns."""

    def __init__(self, mesh: HeadMesh, degree: int, comm: Comm) -> None:
        super().__init__(mesh, tetrahedra.ordered_part(mesh, comm.size, comm.rank), degree, comm)
        self.mesh, nodal = mesh, self.space(forms.symbols(degree).kappa).dofmap.list
        index = self.potentials.dofmap.index_map
        self.owned, self.size = index.size_local, index.size_local + index.num_ghosts
        self.unknowns: int = index.size_global
        self.nodes: Ints = np.empty(nodal.max() + 1, dtype=int)
        """The mesh's number of each of this rank's nodal unknowns."""
        self.nodes[nodal] = self.corners

        local = np.full(len(mesh.cells), -1)
        local[self.cells] = np.arange(len(self.cells))
        contacts = mesh.contacts[local[mesh.contacts[:, 0]] >= 0]
        cell, self._electrode = local[contacts[:, 0]], contacts[:, 2]
        face = np.argmax(self.corners[cell] == contacts[:, 1:2], axis=1)
        self._facets = np.column_stack([cell, face])

        on_face = np.array(self.potentials.ufl_element().entity_closure_dofs[2])
        owner = np.full(self.size, -1)
        owner[self.dofs[cell[:, None], on_face[face]]] = self._electrode[:, None]
        self.contact_dofs: Ints = np.flatnonzero(owner >= 0)
        self.contact_owner: Ints = owner[self.contact_dofs]
        """The electrode that each of `contact_dofs` lies under."""

    def in_layer(self, layer: int) -> Ints:
        """Return this rank's cells in a layer."""
        return np.flatnonzero(self.mesh.layers[self.cells] == layer)

    def on_contacts(self, form: forms.Form, radius: float, **values: Floats) -> sparse.csr_array:
        """Assemble this rank's part of a surface form, between `contact_dofs`.

        Each coefficient has a value, or a row, for each electrode.
        """
        if not len(self._facets):
            return sparse.csr_array((0, 0), dtype=np.result_type(*values.values()))
        grid, facets, dofs = self._under_electrodes
        electrode = np.empty(len(grid.cells), dtype=int)
        electrode[facets[:, 0]] = self._electrode
        by_cell = {name: rows[electrode] for name, rows in values.items()}
        return grid.assembler(form, facets)(radius=radius, **by_cell)[dofs][:, dofs]

    @cached_property
    def _under_electrodes(self) -> tuple[Grid, Ints, Ints]:
        """The cells there as a grid of their own, with its contact facets and `contact_dofs`.

        For a surface form DOLFINx numbers every face of a grid, which is slow on the whole.
        """
        cells, place = np.unique(self._facets[:, 0], return_inverse=True)
        grid = Grid(self.mesh, self.cells[cells], self.degree, SELF)
        order = np.empty(len(cells), dtype=int)  # DOLFINx may have changed it
        order[np.argsort(self.cells[cells])] = np.argsort(grid.cells)
        dofs = np.empty(self.size, dtype=int)
        dofs[self.dofs[cells]] = grid.dofs[order]
        return grid, np.column_stack([order[place], self._facets[:, 1]]), dofs[self.contact_dofs]

    def from_linear(self) -> Any:
        """Return the PETSc matrix that takes linear functions to the potentials' space."""
        nodal = self.space(forms.symbols(self.degree).kappa)
        matrix = petsc.interpolation_matrix(nodal, self.potentials)
        matrix.assemble()
        return matrix

    def gather_sum(self, loads: Floats) -> Floats:
        """Add every rank's part of loads (size, k) on the owners: (owned, k)."""
        if self.comm.size == 1:
            return loads
        if np.iscomplexobj(loads):
            return self.gather_sum(loads.real) + 1j * self.gather_sum(loads.imag)
        vector = la.vector(self.potentials.dofmap.index_map, loads.shape[1])
        vector.array[:] = loads.ravel()
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array.reshape(loads.shape)[: self.owned].copy()

    def scatter(self, owned: Floats) -> Floats:
        """Copy the owners' values (owned, k) to the ghosts, which gives fields (size, k)."""
        if self.comm.size == 1:
            return owned
        if np.iscomplexobj(owned):
            return self.scatter(owned.real) + 1j * self.scatter(owned.imag)
        vector = la.vector(self.potentials.dofmap.index_map, owned.shape[1])
        vector.array[: owned.size] = owned.ravel()
        vector.scatter_forward()
        return vector.array.reshape(self.size, -1).copy()
