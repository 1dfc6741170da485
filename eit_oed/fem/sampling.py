"""The electric field at the quadrature points of the cells in which the conductivity may change."""

import numpy as np
from scipy import sparse

from eit_oed.arrays import Floats, Ints
from eit_oed.fem import forms
from eit_oed.fem.domain import Domain
from eit_oed.fem.medium import Medium
from eit_oed.runtime import threads


class Sampling:
    """Matrices that turn ∫ φⱼ S∇u·∇v dx into sums, so that no field needs its own assembly."""

    def __init__(self, domain: Domain, medium: Medium, cells: Ints | None = None) -> None:
        hats = domain.assembler(forms.hats, cells)()
        points = np.flatnonzero(np.diff(hats.indptr))
        touched = np.flatnonzero(np.bincount(hats.indices, minlength=hats.shape[1]))
        self.nodes: Ints = domain.nodes[touched]
        """The mesh's numbers of the cells' nodes."""
        self.hats: sparse.csr_array = hats[points][:, touched]
        """(points, nodes): each point's weight times each hat function φⱼ there."""
        local = medium.on(domain.cells)
        assemble = domain.assembler(
            forms.field_strength, cells, share=np.sqrt(local["share"]), normal=local["normal"]
        )
        per_weight = 1 / self.hats.sum(axis=1)
        self.axes = [_scaled(assemble(axis=axis)[points], per_weight) for axis in np.eye(3)]
        """For each axis, the matrix (points, unknowns) from u to that component of √S∇u."""

    def fields(self, potentials: Floats) -> Floats:
        """Return √S∇u (k, 3, points), for potentials (unknowns, k)."""
        kind = np.result_type(potentials, self.axes[0].dtype)
        values = np.empty((potentials.shape[1], 3, self.hats.shape[0]), kind)
        potentials = np.ascontiguousarray(potentials)

        def fill(index: int) -> None:
            sampled = self.axes[index] @ potentials
            for points in threads.pieces(len(sampled)):  # which are transposed in the cache
                values[:, index, points] = sampled[points].T

        threads.each(fill, range(3))
        return values

    def loads(self, fluxes: Floats) -> Floats:
        """Apply the transpose of `fields`."""
        return np.sum([axis.T @ fluxes[:, i].T for i, axis in enumerate(self.axes)], axis=0)


def _scaled(matrix: sparse.csr_array, by_row: Floats) -> sparse.csr_array:
    matrix.data *= np.repeat(by_row, np.diff(matrix.indptr))
    return matrix
