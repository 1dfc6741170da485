"""Which way is up and forward."""

import logging

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import InputError
from eit_oed.geometry.frames import axes_code, to_ras

logger = logging.getLogger(__name__)


def axes_from_shape(brain: Floats, scalp: Floats, rays: Floats) -> str | None:
    """Tell the axes from a head's shape, or return None if it gives no clear sign.

    `brain` and `scalp` are radii about the brain's centroid. The scalp lies close to the brain
    on top, and far from it at the neck and the face. The brain is longest from back to front,
    and hangs lower at the back. Left and right look alike, so the axes are taken to be
    right-handed.
    """
    gap = np.nan_to_num(np.minimum(scalp / brain - 1, 1.0), nan=1.0) @ rays / len(rays)
    moments = _moments(brain, rays)
    vertical = int(np.argmax(np.abs(gap)))
    across, along = sorted({0, 1, 2} - {vertical}, key=lambda axis: moments[axis, axis])
    up, forward = (
        -np.sign(gap[vertical]) * np.eye(3)[vertical],
        np.sign(gap[along]) * np.eye(3)[along],
    )
    clear = abs(gap[vertical]) > 0.02 and abs(gap[along]) > 0.005
    oblong = moments[along, along] > 1.1 * moments[across, across]
    if not (clear and oblong and forward @ moments @ up > 0):
        return None
    return axes_code(np.array([np.cross(forward, up), forward, up]))


def plain(brain: Floats, scalp: Floats, rays: Floats) -> bool:
    """Tell whether a head is a phantom with neither face nor neck, and is longest along y."""
    moments, gap = _moments(brain, rays).diagonal(), (scalp / brain) @ rays / len(rays)
    return bool(np.all(np.abs(gap) < 0.005) and moments[1] > 0.98 * moments.max())


def settle(stated: str | None, source: str, seen: str | None, *, phantom: bool) -> tuple[str, str]:
    """Return the axes and the reason for them, from what `source` states and the shape shows."""
    if stated is None and seen is None and phantom:
        logger.warning(
            "Neither the file nor the shape tells which way is up and forward. The axes are "
            "taken to be RAS; give --axes to confirm or change that."
        )
        return "RAS", "assumed"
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


def pitch(brain: Floats, rays: Floats, *, shaped: bool = False) -> float:
    """Return by how much a head is tipped back, in radians, from the brain's radii in RAS.

    The brain's long axis runs from the cerebellum to above the eyes. In an upright head it rises
    by 15°. In a brain that is not `shaped` as a real one, it may rise by less, and only what lies
    outside that range counts. A round brain has no pitch.
    """
    values, vectors = np.linalg.eigh(_moments(brain, rays)[1:, 1:])
    angle = float(np.arctan2(*(vectors[::-1, 1] * np.sign(vectors[0, 1]))))
    if values[1] < 1.15 * values[0] or abs(angle) > np.radians(60):
        return 0.0
    return angle - float(np.clip(angle, np.radians(15) * shaped, np.radians(15)))


def _moments(radii: Floats, rays: Floats) -> Floats:
    """Return the second moments (3, 3), up to a factor, of the body with these radii."""
    return rays.T * np.nan_to_num(radii) ** 5 @ rays


def axes_from_fiducials(fiducials: Floats) -> str | None:
    """Return the axes nearest to those of nasion, LPA and RPA, taken to be right-handed."""
    nasion, left, right = fiducials[:3]
    across, forward = right - left, nasion - (left + right) / 2
    return axes_code(np.array([across, forward, np.cross(across, forward)]))
