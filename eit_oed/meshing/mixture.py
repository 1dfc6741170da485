"""The tissues in each cell of a mesh that does not follow their borders."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN, BRAIN_TISSUES, TISSUES
from eit_oed.meshing.tetrahedra import POINTS, WEIGHTS, Tetrahedra


@dataclass(frozen=True, eq=False)
class Mixture:
    """How much of each tissue a cell holds, and on which side."""

    fractions: Floats
    """(cells, tissues). Each row sums to one."""
    slopes: Floats
    """(cells, tissues, 3): the gradient of the linear function nearest to a tissue's indicator."""

    @cached_property
    def brain(self) -> Floats:
        """The part of each cell that is brain tissue."""
        return self.fractions[:, BRAIN_TISSUES].sum(axis=1)


def mixture(head: Head, mesh: Tetrahedra) -> Mixture:
    """Sample a head's tissues at the quadrature points of cells inside its skull."""
    fractions = np.zeros((len(mesh.cells), len(TISSUES)))
    slopes = np.zeros((*fractions.shape, 3), dtype=np.float32)
    if head.interior is None:
        fractions[:, BRAIN] = 1
        return Mixture(fractions, slopes)
    # From values at the points to the corner values of their projection onto linear functions.
    projection = np.linalg.solve(POINTS.T * WEIGHTS @ POINTS, POINTS.T * WEIGHTS).T
    # Flat faces lie a little inside the skull, and must not thin the CSF that lines it.
    swell = np.cbrt(head.volume(BRAIN) / mesh.volumes.sum())
    for cells, x in mesh.quadrature_points():
        tissues = head.intracranial(swell * x.reshape(-1, 3)).reshape(x.shape[:2])
        corners = mesh.nodes[mesh.cells[cells]]
        to_gradient = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        for tissue in np.flatnonzero(np.bincount(tissues.ravel())):
            values = (tissues == tissue) @ projection
            fractions[cells, tissue] = values.mean(axis=1)
            slopes[cells, tissue] = np.matvec(to_gradient, values[:, 1:] - values[:, :1])
    return Mixture(np.maximum(fractions, 0), slopes)
