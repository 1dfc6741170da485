"""The weighted, smoothened total variation of a change that is zero but at some nodes."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from eit_oed.arrays import Floats, Ints
from eit_oed.bayes.tv import ThetaInverse
from eit_oed.fem import forms, inverse
from eit_oed.fem.domain import Domain
from eit_oed.fem.solver import Solver, SolverOptions
from eit_oed.runtime import threads
from eit_oed.runtime.parallel import Ownership

_MOMENTUM = 0.7
"""The part of a step's change of the diffusivity that the next is expected to repeat."""


class TotalVariation:
    """Φ(κ) and Θ(κ) on a linear domain. Θ is assembled and factorised by all ranks together.

    Here κ has a value for each of `interior`, and is whole on every rank.
    """

    def __init__(self, domain: Domain, interior: Ints, upsilon: Floats, smoothing: float) -> None:
        self._domain, self.interior = domain, interior
        self._weights: dict[str, Floats | float] = {
            "upsilon": upsilon[domain.cells],
            "smoothing": smoothing,
        }
        place = np.full(len(domain.mesh.nodes), -1)
        place[interior] = np.arange(len(interior))
        self._place = place[domain.nodes]
        rows = np.flatnonzero(self._place[: domain.owned] >= 0)
        self._rows = rows[np.argsort(self._place[rows])]
        self.ownership = Ownership(domain.comm, self._place[self._rows])
        """The place in κ of each of this rank's rows of Θ."""
        places = place[domain.corners]
        self._cells = cells = np.flatnonzero((places >= 0).any(axis=1))
        symbols, zero = forms.symbols(1), np.zeros(len(interior))
        self._points = domain.space(symbols.q).dofmap.list[cells, 0]
        # κ scales each cell's matrix, so those are assembled once, and then only summed.
        broken = domain.assembler(forms.lagged_diffusivity, cells)(**self._coefficients(zero))
        dofs = domain.space(symbols.broken_u).dofmap.list[cells]
        entries = broken.indptr[dofs][:, :, None] + np.argsort(np.argsort(dofs))[:, None]
        self._blocks = broken.data[entries].reshape(-1, 16)
        self._blocks *= self._slopes(zero)[:, None]
        rows = np.append(np.argsort(self.ownership.order), -1).astype(PETSc.IntType)[places[cells]]
        sizes = len(self._rows), len(interior)
        self._matrix = PETSc.Mat().createAIJ((sizes, sizes), comm=domain.comm)
        self._matrix.setPreallocationCOO(
            np.repeat(rows, 4, axis=1).ravel(), np.tile(rows, 4).ravel()
        )
        self._solver: Solver | None = None

    def value(self, kappa: Floats) -> float:
        """Return Φ(κ)."""
        form = self._domain.form(forms.total_variation, None, **self._coefficients(kappa))
        return float(self._domain.comm.allreduce(fem.assemble_scalar(form)))

    def inverse(self, kappa: Floats, earlier: Floats | None = None) -> ThetaInverse:
        """Factorise Θ(κ), whose coefficient varies by too many orders for multigrid.

        Given the κ of a step `earlier`, the coefficient is extrapolated. All factorisations share
        one analysis and one store, so each ends the use of the last.
        """
        slopes = self._slopes(kappa)
        if earlier is not None:
            slopes *= (slopes / self._slopes(earlier)) ** _MOMENTUM
        self._matrix.setValuesCOO((self._blocks / slopes[:, None]).ravel(), PETSc.InsertMode.INSERT)
        if self._solver is None:
            self._solver = Solver(self._matrix, SolverOptions("direct"))
        else:
            self._solver.refactorise()
        return ThetaInverse(self._solver.solve, self.ownership)

    def inverse_entries(self, pattern: sparse.csr_array) -> sparse.csr_array:
        """Return the last Θ⁻¹ where a symmetric `pattern` has entries."""
        assert self._solver is not None
        order, sorting = self.ownership.order, np.argsort(self.ownership.order)
        found = inverse.entries(self._solver, pattern[order][:, order], self._domain.comm)
        return found[sorting][:, sorting]

    def own_columns(self, nodes: Ints, part: Floats) -> Floats:
        """Sum the ranks' parts (k, nodes) of a Jacobian, and return this rank's columns of it."""
        domain = self._domain
        column = np.full(len(domain.mesh.nodes), -1)
        column[nodes] = np.arange(len(nodes))
        column, result = column[domain.nodes], np.empty((len(self._rows), len(part)))
        if domain.comm.size == 1:
            return part.T.take(column[self._rows], axis=0, out=result, mode="clip").T
        for rows in threads.pieces(len(part), 64):
            local = np.zeros((domain.size, rows.stop - rows.start))
            local[column >= 0] = part.T[column[column >= 0], rows]
            result[:, rows] = domain.gather_sum(local)[self._rows]
        return result.T

    def _slopes(self, kappa: Floats) -> Floats:
        form = self._domain.form(forms.slopes, self._cells, **self._coefficients(kappa))
        return fem.assemble_vector(form).array[self._points]

    def _coefficients(self, kappa: Floats) -> dict[str, Floats | float]:
        return self._weights | {"kappa": np.append(kappa, 0.0)[self._place]}
