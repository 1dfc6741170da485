"""The head without electrodes: currents are fed straight into the scalp's nodes."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from eit_oed.arrays import Floats, Ints
from eit_oed.fem import forms
from eit_oed.fem.domain import Domain
from eit_oed.fem.medium import Medium
from eit_oed.fem.sampling import Sampling
from eit_oed.fem.solver import Solver
from eit_oed.meshing.layers import HeadMesh
from eit_oed.runtime import cores, threads
from eit_oed.runtime.parallel import SELF

_BLOCK = 64
"""So many loads are solved for at once."""


class InsulatedHead:
    """A linear model on one rank. Its matrices and fields are in the mesh's node order."""

    def __init__(self, mesh: HeadMesh, medium: Medium) -> None:
        self._domain, self._medium = Domain(mesh, 1, SELF), medium
        self._order: Ints = np.argsort(self._domain.nodes)

    def responses(
        self, nodes: Ints, back: Floats, readouts: list[sparse.csr_array], dtype: type[np.floating]
    ) -> list[Floats]:
        """Return what some `readouts` (k, all nodes) make of a unit current into each of `nodes`.

        It returns through the nodal currents `back`, against whose mean potential it is measured.
        Each result is (len(nodes), k).
        """
        values, kappa = self._medium.on(self._domain.cells), np.zeros(len(self._order))
        stiffness = self._domain.assembler(forms.conduction)(kappa=kappa, **values)
        stiffness = stiffness[self._order][:, self._order]
        stiffness[0, 0] *= 2  # grounds one node, through which no current flows
        solver = Solver.serial(stiffness)
        returning = solver.solve(back[:, None])
        tables = [threads.shared((len(nodes), readout.shape[0]), dtype) for readout in readouts]

        def solve(rows: slice) -> None:
            u = solver.inverse_columns(nodes[rows])
            u -= returning
            u = np.ascontiguousarray(u - back @ u, dtype)
            for table, readout in zip(tables, readouts, strict=True):
                table[rows] = (readout @ u).T

        cores.parallel_map(solve, threads.pieces(len(nodes), _BLOCK))
        return tables

    def mean_fields(self, share: Floats, groups: Ints) -> list[sparse.csr_array]:
        """Return, for each axis, the matrix from u to ∫ S∥ E dx over each group of cells.

        `share` (cells, 2) is a tissue's S, and E the field in that tissue: across a laminate, it
        is √(S/S∥) times the cell's mean gradient. Cells of group −1 are left out.
        """
        domain = self._domain
        cells = np.flatnonzero(groups[domain.cells] >= 0)
        sampling = Sampling(domain, replace(self._medium, share=share * share[:, :1]), cells)
        points = domain.space(forms.symbols(1).q).dofmap.list[cells, 0]
        where = groups[domain.cells[cells[np.argsort(points)]]], np.arange(len(cells))
        sums = sparse.csr_array((sampling.hats.sum(axis=1), where))
        return [sparse.csr_array(sums @ axis[:, self._order]) for axis in sampling.axes]
