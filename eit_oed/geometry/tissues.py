"""The tissues of a head, and maps of those inside its skull."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from eit_oed.arrays import Floats, Ints, transform

TISSUES = ("scalp", "skull", "brain", "csf", "grey", "white")
"""`brain` is brain tissue that is not told apart into grey and white matter."""
SCALP, SKULL, BRAIN, CSF, GREY, WHITE = range(len(TISSUES))
LAYERS = TISSUES[:3]
"""The layers of a mesh. The last is all that lies inside the skull."""
BRAIN_TISSUES = (BRAIN, GREY, WHITE)
"""Where a stroke changes the conductivity."""

type Interior = Callable[[Floats], Ints]
"""The tissue at points (n, 3) inside the skull."""


@dataclass(frozen=True, eq=False)
class Voxels:
    """An `Interior` on a grid. Beyond the grid, its outermost voxels go on."""

    tissues: Ints
    to_head: Floats
    """4 × 4, from a voxel's index to the head frame."""

    def __call__(self, x: Floats) -> Ints:
        """Return the tissue of the voxel that holds each point (n, 3)."""
        index = np.rint(transform(np.linalg.inv(self.to_head), x)).astype(np.intp)
        return self.tissues.take(np.ravel_multi_index(tuple(index.T), self.tissues.shape, "clip"))
