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
from eit_oed.geometry.tissues import BRAIN
from eit_oed.meshing.layers import HeadMesh
from eit_oed.runtime import cores
from eit_oed.runtime.parallel import SELF

_BLOCK = 128
"""So many loads are solved for at once."""


class Insulated:
    """A linear model on one rank. Its matrices and fields are in the mesh's node order."""

    def __init__(self, mesh: HeadMesh, medium: Medium) -> None:
        self._domain, self._medium = Domain(mesh, 1, SELF), medium
        self._order: Ints = np.argsort(self._domain.nodes)

    def stiffness(self, sigma: Floats) -> sparse.csr_array:
        """Return ∫ σ ∇φᵢ·∇φⱼ dx, for laminates (cells, 2) along the medium's."""
        values = replace(self._medium, sigma=sigma).on(self._domain.cells)
        matrix = self._domain.assembler(forms.conduction)(
            kappa=np.zeros(len(self._order)), **values
        )
        return matrix[self._order][:, self._order]

    def potentials(self, nodes: Ints, back: Floats, dtype: type[np.floating]) -> Floats:
        """Return the potentials (len(nodes), all nodes) for a unit current into each of `nodes`.

        It returns through the nodal currents `back`, against whose mean potential it is measured.
        """
        stiffness = self.stiffness(self._medium.sigma)
        stiffness[0, 0] *= 2  # grounds one node, through which no current flows
        solver = Solver.serial(stiffness)

        def solved(fed: Ints) -> Floats:
            loads = np.tile(-back, (len(fed), 1))
            loads[np.arange(len(fed)), fed] += 1
            u = solver.solve(loads.T).T
            return (u - (u @ back)[:, None]).astype(dtype)

        return np.vstack(cores.spread(solved, np.array_split(nodes, -(-len(nodes) // _BLOCK))))

    def brain_gradient(self) -> list[sparse.csr_array]:
        """Return ∫ φᵢ f Eₖ(φⱼ) dx for the brain's nodes i. E is the field in a cell's brain part f.

        Across a laminate that field is √(S/f) times the cell's mean gradient.
        """
        domain, share = self._domain, self._medium.share
        medium = replace(self._medium, share=share * share[:, :1])
        sampling = Sampling(domain, medium, domain.in_layer(BRAIN))
        hats = sampling.hats[:, np.argsort(sampling.nodes)]
        return [sparse.csr_array(hats.T @ axis[:, self._order]) for axis in sampling.axes]
