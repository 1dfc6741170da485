"""The head without electrodes: currents are fed straight into the scalp's nodes."""

import numpy as np
from scipy import sparse

from eit_oed.arrays import Floats, Ints
from eit_oed.fem import forms
from eit_oed.fem.domain import Domain
from eit_oed.fem.solver import Solver
from eit_oed.geometry.head import BRAIN
from eit_oed.meshing.layers import HeadMesh
from eit_oed.runtime.parallel import SELF


class Insulated:
    """A linear model on one rank. Its matrices and fields are in the mesh's node order."""

    def __init__(self, mesh: HeadMesh) -> None:
        self._domain = Domain(mesh, 1, SELF)
        self._order: Ints = np.argsort(self._domain.nodes)

    def stiffness(self, conductivity: Floats) -> sparse.csr_array:
        """Return ∫ σ ∇φᵢ·∇φⱼ dx, for a conductivity in each cell."""
        values = {"sigma": conductivity[self._domain.cells], "kappa": np.zeros(len(self._order))}
        return self._domain.assembler(forms.conduction)(**values)[self._order][:, self._order]

    def potentials(self, conductivity: Floats, currents: sparse.csc_array) -> Floats:
        """Return the potentials for columns of nodal currents that return through the last."""
        stiffness = self.stiffness(conductivity)
        stiffness[0, 0] *= 2  # grounds one node, through which no current flows
        solver = Solver.serial(stiffness)
        back = currents[:, [-1]].toarray()
        starts = range(0, currents.shape[1] - 1, 256)
        blocks = [solver.solve(currents[:, :-1][:, i : i + 256].toarray() - back) for i in starts]
        return np.hstack(blocks)

    def brain_gradient(self) -> list[sparse.csr_array]:
        """Return ∫ φᵢ ∂φⱼ/∂xₖ dx over the brain, for k = 1, 2, 3."""
        domain = self._domain
        assemble = domain.assembler(forms.sensitivity, domain.in_layer(BRAIN))
        coordinates = domain.mesh.nodes[domain.nodes].T
        return [-assemble(field=x)[self._order][:, self._order] for x in coordinates]
