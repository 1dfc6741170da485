"""Coordinate frames: units, axes, and the scan that a head came from."""

from dataclasses import dataclass

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import InputError

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
LETTERS = ("LR", "PA", "IS")
"""For each axis of RAS, the letters of its negative and its positive end."""


@dataclass(frozen=True, eq=False)
class Scan:
    """The coordinates of the file that a head came from."""

    matrix: Floats
    """4 × 4, from the head frame in metres to the file's own axes and unit."""
    unit: str
    axes: str = "RAS"
    """Where the file's x, y and z point. A volume counts as RAS, like the NIfTI files beside it."""

    def to_nifti(self) -> Floats:
        """Return the matrix from the head frame to NIfTI's world: the same origin, RAS and mm."""
        turn = np.eye(4)
        turn[:3, :3] = 1e3 * METRES[self.unit] * to_ras(self.axes, "The scan's axes")
        return turn @ self.matrix


def to_ras(code: str, key: str) -> Floats:
    """Return the matrix from axes such as "LPS", which says where x, y and z point, to RAS."""
    matrix = np.zeros((3, 3))
    for column, letter in enumerate(code.upper()[:3]):
        for row, letters in enumerate(LETTERS):
            if letter in letters:
                matrix[row, column] = 2 * letters.index(letter) - 1
    if len(code) != len(LETTERS) or np.linalg.det(matrix) == 0:
        raise InputError(
            f"{key} {code!r} is no set of axes. Say where x, y and z point, "
            "with one letter each of R/L, A/P and S/I, as in RAS or LPS."
        )
    return matrix


def unit_by_size(extent: float) -> str | None:
    """Return the unit in which something of this extent is as large as a head, if there is one."""
    return next((name for name, metres in METRES.items() if 0.04 < extent * metres < 0.4), None)
