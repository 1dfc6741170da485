"""Coordinate frames: units, axes, and the scan that a head came from."""

from dataclasses import dataclass, field

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import InputError

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
LETTERS = ("LR", "PA", "IS")
"""For each axis of RAS, the letters of its negative and its positive end."""
UNREGISTERED = (
    "The head's surfaces do not say where they lie in the scan, so the frames may differ by "
    "centimetres: masks and scan coordinates are taken to be in FreeSurfer's surface RAS. "
    "Import the head from a subject's folder that has its mri/orig.mgz."
)


@dataclass(frozen=True, eq=False)
class Scan:
    """The coordinates of the scan that a head came from, which masks and exports share."""

    matrix: Floats
    """4 × 4, from the head frame in metres to the file's own axes and unit."""
    unit: str
    axes: str = "RAS"
    """Where the file's x, y and z point. A volume counts as RAS, like the NIfTI files beside it."""
    from_file: Floats | None = field(default_factory=lambda: np.eye(4))
    """4 × 4, to these coordinates from the file's own, which differ for FreeSurfer's surfaces.

    None if that is not known. The file's own coordinates then stand in for the scan's.
    """
    template: bool = False
    """Whether the file says that it lies in a template's space, such as MNI 152."""
    forms: Floats | None = None
    """(2, 4, 4): the affine of a volume's voxels, and a rival one that other programs use."""

    def anatomical_axes(self) -> str:
        """Return where x, y and z point in the patient, whatever a volume's header says."""
        directions = self.matrix[:3, :3].T / np.linalg.norm(self.matrix[:3, 0])
        as_stated = np.all(np.vecdot(directions, to_ras(self.axes, "The scan's axes")) > 0.45)
        return self.axes if as_stated else axes_code(directions) or self.axes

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


def axes_code(directions: Floats) -> str | None:
    """Name the axes, given right, forward and up as rows in their coordinates."""
    axis = np.argmax(np.abs(directions), axis=1)
    if len(set(axis)) < len(axis):
        return None
    return "".join(LETTERS[row][int(directions[row, axis[row]] > 0)] for row in np.argsort(axis))
