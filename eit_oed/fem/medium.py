"""The conductivity of each cell, as a laminate of the tissues in it.

Along its layers a laminate conducts as the arithmetic mean of its tissues, and across them as
the harmonic mean. A film of CSF that is thinner than a cell thus needs no surface of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from eit_oed.arrays import Floats, Ints
from eit_oed.geometry.tissues import BRAIN_TISSUES
from eit_oed.meshing.mixture import Mixture


@dataclass(frozen=True, eq=False)
class Medium:
    """Laminates. Each (cells, 2) array has the value along the layers, and that across them."""

    sigma: Floats
    """The conductivity, in S/m."""
    share: Floats
    """Its derivative by the change κ, which CSF takes no part in."""
    normal: Floats
    """(cells, 3): across the layers. It is zero where a cell is uniform."""

    def on(self, cells: Ints) -> dict[str, Floats]:
        """Return the coefficients of the forms, for some cells."""
        return {name: values.take(cells, axis=0) for name, values in vars(self).items()}

    def extended(self, conductivity: Floats) -> "Medium":
        """Append uniform cells, one for each conductivity."""
        count = len(conductivity)
        return Medium(
            np.vstack([self.sigma, isotropic(conductivity)]),
            np.vstack([self.share, np.ones((count, 2))]),
            np.vstack([self.normal, np.zeros((count, 3))]),
        )

    def confined(self, count: int) -> "Medium":
        """Let κ act in the first `count` cells alone."""
        return replace(self, share=self.share * (np.arange(len(self.share)) < count)[:, None])

    def blended(self, other: "Medium", parts: Floats) -> "Medium":
        """Replace a part of each cell by another medium."""
        return replace(self, sigma=self.sigma + parts[:, None] * (other.sigma - self.sigma))


def isotropic(values: Floats) -> Floats:
    """Return the laminates (..., 2) that are the same in all directions."""
    return np.stack([values, values], axis=-1)


def laminate(mixture: Mixture, conductivity: Floats) -> Medium:
    """Return the medium of mixed cells, given each tissue's conductivity.

    The layers lie across the gradient of log σ.
    """
    fractions = mixture.fractions
    across = 1 / (fractions @ (1 / conductivity))
    of_brain = fractions[:, BRAIN_TISSUES] @ conductivity[list(BRAIN_TISSUES)] ** -2.0
    steepest = np.log(np.abs(conductivity / conductivity[0])) @ mixture.slopes
    steepness = np.linalg.norm(steepest, axis=1, keepdims=True)
    return Medium(
        np.column_stack([fractions @ conductivity, across]),
        np.column_stack([mixture.brain, across**2 * of_brain]),
        np.divide(steepest, steepness, np.zeros_like(steepest), where=steepness > 1e-3),
    )
