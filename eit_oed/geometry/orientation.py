"""Which way is up and forward."""

import logging

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import InputError

logger = logging.getLogger(__name__)

_LETTERS = ("LR", "PA", "IS")


def to_ras(code: str, key: str) -> Floats:
    """Return the matrix from axes such as "LPS", which says where x, y and z point, to RAS."""
    matrix = np.zeros((3, 3))
    for column, letter in enumerate(code.upper()[:3]):
        for row, letters in enumerate(_LETTERS):
            if letter in letters:
                matrix[row, column] = 2 * letters.index(letter) - 1
    if len(code) != len(_LETTERS) or np.linalg.det(matrix) == 0:
        raise InputError(
            f"{key} {code!r} is no set of axes. Say where x, y and z point, "
            "with one letter each of R/L, A/P and S/I, as in RAS or LPS."
        )
    return matrix


def axes_from_shape(brain: Floats, scalp: Floats, rays: Floats) -> str | None:
    """Tell the axes from a head's shape, or return None if it gives no clear sign.

    `brain` and `scalp` are radii about the brain's centroid. The scalp lies close to the brain
    on top, and far from it at face and neck. The brain is longest from back to front, and
    broader at the back. Left and right look alike, so the axes are taken to be right-handed.
    """
    gap = np.nan_to_num(np.minimum(scalp / brain - 1, 1.0), nan=1.0)
    down = gap @ rays / len(rays)
    vertical = int(np.argmax(np.abs(down)))
    known = np.isfinite(brain)
    x, weights = brain[known, None] * rays[known], brain[known] ** 3
    spread = np.sqrt(weights @ x**2 / weights.sum())
    across, along = sorted({0, 1, 2} - {vertical}, key=lambda axis: spread[axis])
    scaled = x / spread
    taper = weights @ (scaled[:, across] ** 2 * scaled[:, along]) / weights.sum()
    if abs(down[vertical]) < 0.02 or spread[along] < 1.04 * spread[across] or abs(taper) < 0.01:
        return None
    forward, up = -np.sign(taper) * np.eye(3)[along], -np.sign(down[vertical]) * np.eye(3)[vertical]
    return _code(np.array([np.cross(forward, up), forward, up]))


def settle(stated: str | None, source: str, seen: str | None) -> tuple[str, str]:
    """Return the axes and the reason for them, from what `source` states and the shape shows."""
    if stated is None:
        if seen == "RAS":
            return seen, "checked against the head's shape, taking them to be right-handed"
        found = f"suggests --axes {seen}" if seen else "gives no sign"
        raise InputError(
            f"The file does not say which way is up and forward, and the head's shape {found}. "
            "Give --axes, with a letter for where each of x, y and z points (R/L, A/P, S/I)."
        )
    if seen and not np.array_equal(to_ras(seen, "")[1:], to_ras(stated, "--axes")[1:]):
        logger.warning(
            "The axes are %s according to %s, but the head's shape suggests %s. "
            "Look at the picture of the fit, and give --axes if it is wrong.",
            *(stated, source, seen),
        )
    return stated.upper(), f"from {source}"


def pitch(brain: Floats, rays: Floats) -> float:
    """Return by how much the brain's long axis rises towards the front, in radians (RAS).

    That axis runs from the cerebellum to above the eyes, however the head lay in the scanner.
    A brain without a long axis has no pitch.
    """
    known = np.isfinite(brain)
    sagittal = rays[known, 1:]
    values, vectors = np.linalg.eigh(sagittal.T * brain[known] ** 5 @ sagittal)
    angle = float(np.arctan2(*(vectors[::-1, 1] * np.sign(vectors[0, 1]))))
    return angle if values[1] > 1.15 * values[0] and abs(angle) < np.radians(45) else 0.0


def axes_from_fiducials(fiducials: Floats) -> str | None:
    """Return the axes nearest to those of nasion, LPA and RPA, taken to be right-handed."""
    nasion, left, right = fiducials[:3]
    across, forward = right - left, nasion - (left + right) / 2
    return _code(np.array([across, forward, np.cross(across, forward)]))


def _code(directions: Floats) -> str | None:
    """Name the axes, given right, forward and up as rows in their coordinates."""
    axis = np.argmax(np.abs(directions), axis=1)
    if len(set(axis)) < len(axis):
        return None
    return "".join(_LETTERS[row][int(directions[row, axis[row]] > 0)] for row in np.argsort(axis))
