"""Where things usually are in a head, by the proportions of its own brain.

The figures are in the millimetres of the MNI template. They reach a head by a shift, a turn and a
scale along each axis, which is no registration: expect a centimetre of error.
"""

import re
from functools import lru_cache

import numpy as np

from eit_oed.arrays import Floats, transform, unit
from eit_oed.geometry import chart
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN

SITES = {
    "putamen": ((26, 1, 0), 0.015),
    "thalamus": ((11, -19, 6), 0.012),
    "cerebellum": ((23, -62, -37), 0.020),
    "brain stem": ((0, -30, -33), 0.012),
    "frontal lobe": ((26, 34, 26), 0.025),
    "parietal lobe": ((30, -54, 44), 0.022),
    "temporal lobe": ((48, -14, -18), 0.020),
    "occipital lobe": ((20, -84, 6), 0.018),
    "insula": ((38, 2, 2), 0.015),
}
"""The centre of each site on the right, and the radius in metres that it has by default."""
LANDMARKS = np.array([[0, 83, -43], [-80, -21, -49], [80, -21, -49], [0, -116, -30]], dtype=float)
"""Nasion, LPA, RPA and inion."""

# The space inside the template's skull: its centroid, its root mean square extents about that,
# the rise of its long axis, and the box about its part above the plane that cuts a dome.
_CENTROID, _EXTENTS, _RISE = np.array([0, -22, 9.0]), np.array([32.5, 39.5, 33.5]), np.radians(15)
_BOX = np.array([[-70, -106, -1.0], [70, 72, 86]])
_SIDES = {"left": (-1,), "right": (1,), "": (-1, 1)}
_ROUND, _PLAIN = 1.15, 0.05
"""A brain shows no pitch if its moments differ by less, or it is an ellipsoid to within this."""
_ROLLS, _UPRIGHT, _ROLLED = np.radians(np.arange(-30, 31)), np.radians(2.5), 0.9
"""A head is rolled if one of these leaves less of its asymmetry than any that is near upright."""


def site_names() -> list[str]:
    """Return every name that `site` knows."""
    sided = [f"{side} {name}" for name in SITES for side in ("left", "right") if SITES[name][0][0]]
    return [*SITES, *sided]


def canonical(name: str) -> str:
    """Return a site's name as `site_names` spells it, if it is one."""
    words = " ".join(re.split(r"[\s_-]+", name.strip().lower())).replace("brainstem", "brain stem")
    return f"{words} lobe" if f"{words} lobe" in site_names() else words


def site(head: Head, name: str) -> tuple[Floats, float]:
    """Return a site's centres (k, 3) and default radius. Without a side, it has both."""
    side = next((side for side in ("left", "right") if name.startswith(side)), "")
    centre, radius = SITES[name.removeprefix(side).strip()]
    centres = np.unique([np.multiply(centre, [sign, 1, 1]) for sign in _SIDES[side]], axis=0)
    return transform(to_head(head), centres), radius


@lru_cache(maxsize=64)
def to_head(head: Head) -> Floats:
    """Return the 4 × 4 matrix from the template to the head frame."""
    points = head.spiral(1500)
    x = head.surface(points, BRAIN)
    matrix = np.eye(4)
    if head.closed:
        centroid, moments = _moments(x)
        turn = _turn(head, x, centroid, moments)
        matrix[:3, :3] = turn * np.sqrt(np.diag(turn.T @ moments @ turn)) / _EXTENTS
        matrix[:3, 3] = centroid - matrix[:3, :3] @ _CENTROID
        return matrix
    # A dome has lost the brain's lower part, so depths are counted from its top.
    scale = np.ptp(x, axis=0) / np.ptp(_BOX, axis=0)
    scale[2] = np.sqrt(scale[0] * scale[1])
    matrix[:3, :3], matrix[:3, 3] = np.diag(scale), x.max(axis=0) - scale * _BOX[1]
    return matrix


def plain(x: Floats) -> bool:
    """Tell whether points about the origin lie on an ellipsoid, as a phantom's brain does."""
    quadric = np.hstack([x, (x[:, :, None] * x[:, None, :]).reshape(-1, 9)])
    return bool(np.std(quadric @ np.linalg.lstsq(quadric, np.ones(len(x)))[0]) / 2 < _PLAIN)


def proportions(head: Head) -> Floats:
    """Return a whole brain's width, length and height, each against the template's."""
    return np.sqrt(np.diag(_moments(head.surface(head.spiral(1500), BRAIN))[1])) / _EXTENTS


def place(head: Head, x: Floats) -> str:
    """Name the site, with its side, that is nearest to a point in the brain."""
    mni = transform(np.linalg.inv(to_head(head)), x)
    mirrored = np.array([abs(mni[0]), *mni[1:]])
    name = min(SITES, key=lambda n: np.linalg.norm(mirrored - SITES[n][0]) - 500 * SITES[n][1])
    return f"{'left' if mni[0] < 0 else 'right'} {name}" if SITES[name][0][0] else name


def _moments(x: Floats) -> tuple[Floats, Floats]:
    """Return centroid and covariance of the body inside surface points in even directions."""
    cones = np.linalg.norm(x, axis=1) ** 3
    centroid = 3 / 4 * cones @ x / cones.sum()
    return centroid, 3 / 5 * (x.T * cones) @ x / cones.sum() - np.outer(centroid, centroid)


def _turn(head: Head, outline: Floats, centroid: Floats, moments: Floats) -> Floats:
    """Return the template's axes as columns, from a brain's long axis and its plane of symmetry."""
    x = outline - centroid
    values, vectors = np.linalg.eigh(moments)
    long = vectors[:, 2] * np.sign(vectors[1, 2])
    if values[2] < _ROUND * values[1] or plain(x) or long[1] < 0.7:
        return np.eye(3)
    level = unit(np.cross(long, [0, 0, 1]))
    rights = chart.equator(_ROLLS) @ np.array([level, np.cross(level, long)])
    mirrored = (outline[::8] - 2 * np.outer(x[::8] @ right, right) for right in rights)
    misfit = np.array([np.abs(head.height_above(y, BRAIN)).mean() for y in mirrored])
    rolled = misfit.min() < _ROLLED * misfit[np.abs(_ROLLS) < _UPRIGHT].min()
    right = rights[np.argmin(misfit)] if rolled else level
    forward = chart.equator(np.array(-_RISE)) @ np.array([long, np.cross(right, long)])
    return np.column_stack([right, forward, np.cross(right, forward)])
