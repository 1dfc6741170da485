"""How fine a mesh is."""

from dataclasses import dataclass, replace

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.geometry.head import Head

EDGE = 0.92
"""The current crowds at this fraction of an electrode's radius, where the contact fades."""
GROWTH = 0.35
"""By how much the spacing grows with the distance from there."""


@dataclass(frozen=True)
class Resolution:
    """Node spacings in metres, and the degree of the potential."""

    size: float
    """Far from the electrodes."""
    rim_size: float
    """Across an electrode's rim. Along the rim, where little changes, it is larger."""
    degree: int = 1
    flips: bool = True
    """Whether the surfaces' edges are flipped. Checkpoints of format 1 refer to meshes without."""

    def spacing(self, distance: Floats | float) -> Floats:
        """Return the spacing at a distance from where the current crowds."""
        return np.minimum(self.rim_size + GROWTH * np.abs(distance), self.size)

    def scaled(self, factor: float) -> "Resolution":
        """Return the same resolution with all spacings multiplied by `factor`."""
        return replace(self, size=factor * self.size, rim_size=factor * self.rim_size)

    def unknowns(self, head: Head, electrodes: int, radius: float) -> float:
        """Estimate the number of unknowns, to within a factor of two."""
        on_surfaces = 3 * (1 - head.lowest) * head.upper_area() / self.size**2
        bulk = head.volume() / self.size**3 + on_surfaces
        return (bulk + 50 * electrodes * radius / self.rim_size) * (1 if self.degree == 1 else 7)


PRESETS = {
    "coarse": Resolution(0.0090, 0.0014),
    "standard": Resolution(0.0055, 0.0008),
    "fine": Resolution(0.0048, 0.0012, degree=2),
}
