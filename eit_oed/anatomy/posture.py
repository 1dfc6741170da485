"""How a head lies: roughly by its likeness to the built-in one, and finely by its symmetry."""

from functools import cache

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from eit_oed.anatomy import orientation
from eit_oed.arrays import Floats, Mask, unit
from eit_oed.geometry import atlas, builtin, chart, radii
from eit_oed.geometry.radii import Radius
from eit_oed.geometry.tissues import BRAIN, SCALP

_POINTS, _FIT_STEPS = 300, 16
_MISS = 6.0
"""In mm at the built-in head's size. A point that misses by more counts less and less."""
_THICKENING = 5.0, 28.0
"""In mm more than the vault's: where a cover begins to be thick, and where it fully is."""
_THICK = 1.5
"""A thick cover in the place of a thin one weighs as so many `_MISS`."""
_STIFF = 4.0
"""The same for a brain that is e times as long along one axis."""
_AS_LIKELY = 1.06, 0.015
"""A turn is not ruled out if its misfit is within this factor of the least one, plus so much."""
_UNLIKE = 1.2
"""No head has this misfit. Real ones have up to 0.6."""
NO_SIGN: Floats = np.empty((0, 3, 3))
_STRAIGHT = np.radians(0.3)
"""A smaller angle is within the error of its estimate, and is left as scanned."""
_MIRROR_STARTS = np.radians(np.arange(-45, 46, 7.5))
_DISTINCT = 0.004
"""A turn by 15° about an axis must add this much asymmetry, in radii, for its angle to be known."""
_CUT = 0.06
"""A brain that ends on one level plane in so many of all directions was cut off there."""


def likely_turns(table: Floats, cover: Floats, whole: Mask) -> Floats:
    """Return the ways in which a head may lie, the likeliest first.

    Each (3, 3) has the patient's right, forward and up as columns, and is right-handed. There are
    none for a shape that is no head's, or has neither a skull base nor a face.

    Args:
        table: Points (n, 3) of the skull's inner table, in even directions from an origin in it.
        cover: How far beyond each the ray leaves the head, in the same unit.
        whole: Where that is the skin. Elsewhere the scan ends, and the cover is at least so thick.
    """
    size = np.median(_typical()[0]) / np.median(np.linalg.norm(table, axis=1))
    some = np.linspace(0, len(table) - 1, _POINTS).astype(int)
    thick = _thick(size * cover, whole)[some]
    if not thick.any() and atlas.plain(table):
        return NO_SIGN
    turns, misfits = _fits(size * table[some], thick, whole[some])
    order = np.argsort(misfits)
    most = min(_AS_LIKELY[0] * float(misfits.min()) + _AS_LIKELY[1], _UNLIKE)
    return turns[order[misfits[order] < most]]


def _fits(x: Floats, thick: Floats, whole: Mask) -> tuple[Floats, Floats]:
    """Fit place, turn and proportions, from 60 turns all around. Return turns and misfits."""

    def residuals(posed: Floats) -> Floats:
        reach = np.linalg.norm(posed, axis=-1) + 1e-9
        angles = np.arccos(posed[..., 2] / reach), np.arctan2(np.abs(posed[..., 0]), posed[..., 1])
        radius, usual = (
            ndimage.map_coordinates(values, np.degrees(angles) / 3, order=1, mode="nearest")
            for values in _typical()
        )
        excess = np.where(whole, thick - usual, np.maximum(thick - usual, 0))
        return np.stack([(reach - radius) / _MISS, _THICK * excess], axis=-1)

    # All starts take their Gauss–Newton steps together, since a solver for each is too slow.
    turns = Rotation.create_group("I").as_matrix()
    shifts, logs = np.zeros((2, len(turns), 1, 3))
    # The proportions are held firmly, and the size hardly: a slab's radii tell it badly.
    spring = np.zeros((9, 9))
    spring[6:, 6:] = _POINTS * _STIFF**2 * (np.eye(3) - 1 / 3) + _POINTS / 30
    for step in range(_FIT_STEPS + 1):
        turned = x @ turns + shifts
        posed = turned * np.exp(logs)
        misses = residuals(posed)
        if step == _FIT_STEPS:
            break
        slope = np.stack([residuals(posed + d) - misses for d in np.eye(3)], axis=-1)
        scaled = slope * np.exp(logs)[:, None]
        jacobian = np.concatenate(
            [scaled, np.cross(scaled, (x @ turns)[:, :, None]), slope * posed[:, :, None]], axis=-1
        ).reshape(len(turns), -1, 9)
        misses = misses.reshape(len(turns), -1, 1)
        weighted = (jacobian / (1 + misses**2)).mT
        normal = weighted @ jacobian + spring + 1e-2 * np.eye(9)
        move = -np.linalg.solve(normal, weighted @ misses + spring[:, 6:] @ logs.mT)[..., 0]
        # Reweighted steps fall short, so they are lengthened.
        turns = turns @ Rotation.from_rotvec(1.5 * move[:, 3:6]).as_matrix()
        shifts, logs = shifts + 1.5 * move[:, None, :3], logs + move[:, None, 6:]
    strain = (logs @ spring[6:, 6:] @ logs.mT).ravel() / _POINTS
    return turns, np.log1p(misses**2).sum(axis=2).mean(axis=1) + strain


def _thick(cover: Floats, whole: Mask) -> Floats:
    """Grade covers from 0, as over this head's vault, to 1."""
    vault = np.percentile(cover[whole] if whole.any() else cover, 25)
    return np.interp(cover - vault, _THICKENING, (0, 1))


@cache
def _typical() -> tuple[Floats, Floats]:
    """Return the built-in head's radius and graded cover, by steps of 3° from vertex and nose."""
    down, around = np.radians(np.mgrid[0:181:3, 0:181:3])
    rays = np.stack(
        [np.sin(down) * np.sin(around), np.sin(down) * np.cos(around), np.cos(down)], -1
    )
    head, points = builtin.adult_whole(), chart.from_vectors(rays)
    inner, skin = (1e3 * head.radius(points, layer) for layer in (BRAIN, SCALP))
    return inner, _thick(skin - inner, np.ones(inner.shape, bool))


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
    tipped = orientation.pitch(brain, rays @ turn, shaped=not cut and not atlas.plain(x))
    turn = rough @ turn @ Rotation.from_euler("x", tipped).as_matrix()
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

    tilts = _MIRROR_STARTS if rolls else np.zeros(1)
    starts = [np.array([yaw, roll, 0]) for yaw in _MIRROR_STARTS for roll in tilts]
    # Of planes that are as good as each other, the one nearest to the scan's own is taken.
    start = min(starts, key=lambda p: asymmetry(p) + 0.003 * np.linalg.norm(p))
    best = least_squares(misses, start, loss="soft_l1", f_scale=0.005, max_nfev=40).x
    least, result = asymmetry(best), []
    for axis, step in enumerate(np.radians(15) * np.eye(3)[:2]):
        rise = min(asymmetry(best + step), asymmetry(best - step)) - least
        result.append(best[axis] if rise > _DISTINCT and _STRAIGHT < abs(best[axis]) < 1 else 0.0)
    return result[0], result[1]
