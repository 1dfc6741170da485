"""Named positions, as every kind of electrode file gives them."""

from dataclasses import dataclass, field

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.geometry.head import LANDMARKS

_FIDUCIALS = {
    "NAS": ("nas", "nz", "nasion", "fidnz", "na"),
    "LPA": ("lpa", "fidt9", "lhj", "leftear"),
    "RPA": ("rpa", "fidt10", "rhj", "rightear"),
    "INI": ("ini", "inion", "fidiz"),
}
LANDMARK_OF = {alias: name for name, aliases in _FIDUCIALS.items() for alias in aliases}
"""The landmark that a name, in lower case, stands for."""


@dataclass(frozen=True, eq=False)
class Montage:
    """Named positions, in the coordinates and the unit of their file."""

    names: list[str]
    positions: Floats
    """(n, 3), or (n, 0) if the file gives only angles."""
    numbers: list[int]
    """Each electrode's number: its row among the file's electrodes."""
    fiducials: dict[str, Floats] = field(default_factory=dict)
    absent: dict[int, str] = field(default_factory=dict)
    """The names, by number, of electrodes that are listed without a position."""
    angles: Floats | None = None
    """(n, 2): θ and φ in degrees in the head frame, which our own tables have."""
    unit: str | None = None
    axes: str | None = None

    def landmarks(self) -> Floats | None:
        """Return the rows of `LANDMARKS`, with NaN for a missing inion, if the others are there."""
        if not set(LANDMARKS[:3]) <= set(self.fiducials):
            return None
        return np.array([self.fiducials.get(name, np.full(3, np.nan)) for name in LANDMARKS])
