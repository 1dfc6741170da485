"""How a head lay in its scan: turned, rolled and tipped."""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from eit_oed.anatomy import orientation
from eit_oed.arrays import Floats, unit
from eit_oed.geometry import atlas, chart, radii
from eit_oed.geometry.radii import Radius

_STRAIGHT = np.radians(0.3)
"""A smaller angle is within the error of its estimate, and is left as scanned."""
_STARTS = np.radians(np.arange(-45, 46, 7.5))
_DISTINCT = 0.004
"""A turn by 15° about an axis must add this much asymmetry, in radii, for its angle to be known."""
_CUT = 0.06
"""A brain that ends on one level plane in so many of all directions was cut off there."""


def upright(brain: Floats, rays: Floats, rough: Floats, pitch: float | None) -> Floats:
    """Return the patient's right, forward and up as columns, from the brain's radii in RAS.

    The plane of symmetry gives yaw and roll, and the long axis the pitch, unless that is given.
    They are sought within 45° of a `rough` turn. An angle that the shape does not show, as on a
    sphere or a brain cut off, stays as in that.
    """
    known, rays = np.isfinite(brain), rays @ rough
    x = brain[known, None] * rays[known]
    cut = np.mean(~known) + np.mean(x[:, 2] < x[:, 2].min() + 0.02 * np.nanmedian(brain)) > _CUT
    yaw, roll = _symmetry(x / np.nanmedian(brain), rolls=not cut)
    turn = _turned(yaw, roll)
    own = orientation.pitch(brain, rays @ turn, shaped=not cut and not atlas.plain(x))
    turn = rough @ turn @ Rotation.from_euler("x", own).as_matrix()
    if pitch is None:
        return turn
    level = _turned(*np.radians(orientation.angles(turn)[:2]))
    return level @ Rotation.from_euler("x", pitch).as_matrix()


def _turned(yaw: float, roll: float) -> Floats:
    return Rotation.from_euler("ZY", [yaw, roll]).as_matrix()


def _symmetry(x: Floats, *, rolls: bool) -> tuple[float, float]:
    """Return the yaw and the roll of the plane in which a surface mirrors itself best."""
    points, reach = chart.from_vectors(x), np.linalg.norm(x, axis=1)
    surface = Radius(radii.fit(points, reach, np.ones(len(x)), 0.5, closed=True))
    x = (surface(points)[:, None] * unit(x))[::3]

    def misses(p: Floats) -> Floats:
        right = _turned(p[0], p[1] * rolls)[:, 0]
        mirrored = x - 2 * np.outer(x @ right - p[2], right)
        return np.linalg.norm(mirrored, axis=1) - surface(chart.from_vectors(mirrored))

    def asymmetry(p: Floats) -> float:
        return float(np.abs(misses(p)).mean())

    starts = [np.array([yaw, roll, 0]) for yaw in _STARTS for roll in (_STARTS if rolls else [0])]
    # Of planes that are as good as each other, the one nearest to the scan's own is taken.
    start = min(starts, key=lambda p: asymmetry(p) + 0.003 * np.linalg.norm(p))
    best = least_squares(misses, start, loss="soft_l1", f_scale=0.005, max_nfev=40).x
    least, result = asymmetry(best), []
    for axis, step in enumerate(np.radians(15) * np.eye(3)[:2]):
        rise = min(asymmetry(best + step), asymmetry(best - step)) - least
        result.append(best[axis] if rise > _DISTINCT and _STRAIGHT < abs(best[axis]) < 1 else 0.0)
    return result[0], result[1]
