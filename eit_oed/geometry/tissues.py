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
    """Whole numbers on a grid, such as an `Interior`. Beyond it, its outermost voxels go on."""

    values: Ints
    to_head: Floats
    """4 × 4, from a voxel's index to the head frame."""

    def __call__(self, x: Floats) -> Ints:
        """Return the value of the voxel that holds each point (n, 3)."""
        index = np.rint(transform(np.linalg.inv(self.to_head), x)).astype(np.intp)
        return self.values.take(np.ravel_multi_index(tuple(index.T), self.values.shape, "clip"))

    @staticmethod
    def grid_about(x: Floats, voxel: float) -> tuple[Floats, tuple[int, ...]]:
        """Return `to_head` and the shape of a grid that holds some points, with a margin."""
        to_head = np.diag([voxel, voxel, voxel, 1.0])
        to_head[:3, 3] = x.min(axis=0) - 2 * voxel
        return to_head, tuple(np.ceil(np.ptp(x, axis=0) / voxel).astype(int) + 5)
