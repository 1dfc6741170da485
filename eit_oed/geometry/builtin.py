"""The heads that need no file."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from eit_oed.arrays import Floats, Ints, Mask, transform
from eit_oed.geometry import chart, radii
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN, CSF, GREY, WHITE, Voxels

RADII = (0.090, 0.083, 0.077)
ADULT_HALF_AXES = np.array([0.0775, 0.0945, 0.088])
ADULT_DEPTHS = (0.0, 0.0078, 0.0078 + 0.0072)
"""Of each surface below the scalp's. These and the half axes are medians of 16 real heads."""
NECK_REACH = 1.45
"""A whole head ends this far from the origin, in median radii of its upper half."""

type _Ellipsoid = tuple[tuple[float, float, float], tuple[float, float, float]]
"""The centre on the right, and the half axes, in mm. Each has its mirror image on the left."""

# The parts of `adult-whole`, laid out like the MNI template at the size of `adult`.
_TEMPORAL_LOBE: _Ellipsoid = (36, 4, -14), (26, 37, 28)
_POSTERIOR_FOSSA: _Ellipsoid = (0, -36, -25), (52, 39, 30)
_BRAIN_STEM: _Ellipsoid = (0, -11, -30), (12, 13, 32)
_CISTERNS: _Ellipsoid = (0, -8, -30), (19, 20, 32)
_CEREBELLUM: _Ellipsoid = (16, -41, -31), (32, 27, 19)
_VENTRICLE: _Ellipsoid = (10, -1, 17), (8, 36, 8)
_NUCLEI: _Ellipsoid = (16, 7, 3), (14, 22, 10)
_FACE: _Ellipsoid = (0, 35, -60), (62, 52, 62)
_NOSE: _Ellipsoid = (0, 86, -58), (13, 16, 24)
_NECK: _Ellipsoid = (0, -14, -80), (58, 60, 110)
_BASE_DEPTHS = 0.080, 0.024
"""How far the egg of the scalp, and that of the cerebrum, reach below the origin."""
_CSF_DEPTH, _GREY_DEPTH = 0.003, 0.014
"""Below the skull. The grey band holds as much matter as the folded cortex does."""
_VOXEL = 0.0015


def concentric(outer: Sequence[float] = RADII, *, closed: bool) -> Head:
    """Return spheres or hemispheres of scalp, skull and brain, or with four radii also of CSF."""
    coefficients = np.stack([radii.constant(r, closed=closed) for r in outer[:3]])
    interior = partial(_brain_in_csf, outer[3]) if len(outer) > 3 else None
    name = "sphere" if closed else "hemisphere"
    return Head(name, coefficients, interior=interior, faceless=True)


def adult() -> Head:
    """Return a smooth adult dome: fuller than an ellipsoid, and narrower in front."""
    points = chart.spiral(3000)
    layers = [_egg(chart.directions(points), depth) for depth in ADULT_DEPTHS]
    weights = np.ones(len(points))
    fits = [radii.fit(points, r, weights, 1e-4, closed=False) for r in layers]
    return Head("adult", np.stack(fits))


@cache
def adult_whole() -> Head:
    """Return `adult` with all below it: a skull base, a cerebellum, a face, a neck and tissues."""
    points = chart.spiral(6000, -1.0)
    rays, weights = chart.directions(points), np.ones(len(points))

    def smooth(values: Floats) -> Floats:
        return radii.fit(points, values, weights, 0.1, closed=True)

    upper = np.median(_egg(rays, 0.0)[rays[:, 2] > 0])
    scalp = _union(rays, _egg(rays, 0.0, _BASE_DEPTHS[0]), _FACE, _NOSE, _NECK)
    cerebrum = _egg(rays, ADULT_DEPTHS[2], _BASE_DEPTHS[1])
    inner = smooth(_union(rays, cerebrum, _TEMPORAL_LOBE, _POSTERIOR_FOSSA, _CISTERNS))
    cavity = Head("", np.stack([inner] * 3))
    bone = (ADULT_DEPTHS[2] - ADULT_DEPTHS[1]) / np.maximum(cavity.facing(points), 0.6)
    layers = smooth(np.minimum(scalp, NECK_REACH * upper)), inner + smooth(bone), inner
    return Head("adult-whole", np.stack(layers), interior=_adult_tissues(cavity))


def _brain_in_csf(radius: float, x: Floats) -> Ints:
    return np.where(np.vecdot(x, x) <= radius**2, BRAIN, CSF)


def _egg(rays: Floats, depth: float, below: float | None = None, power: float = 2.25) -> Floats:
    """Return the radii of the surface `depth` beneath the scalp, which may end `below` z = 0."""
    scaled = rays / (ADULT_HALF_AXES - depth)
    scaled[:, 0] /= 1 - 0.07 * rays[:, 1]
    if below is not None:
        scaled[:, 2] = np.where(rays[:, 2] < 0, rays[:, 2] / below, scaled[:, 2])
    return np.sum(np.abs(scaled) ** power, axis=1) ** (-1 / power)


def _union(rays: Floats, reach: Floats, *parts: _Ellipsoid) -> Floats:
    """Return where rays last leave a body that has the radii `reach`, with ellipsoids added."""
    for centre, half_axes in 1e-3 * np.array(parts):
        d, c = np.column_stack([np.abs(rays[:, 0]), rays[:, 1:]]) / half_axes, centre / half_axes
        discriminant = (d @ c) ** 2 - np.vecdot(d, d) * (c @ c - 1)
        leaving = (d @ c + np.sqrt(np.abs(discriminant))) / np.vecdot(d, d)
        reach = np.maximum(reach, np.where(discriminant > 0, leaving, 0))
    return reach


def _adult_tissues(cavity: Head) -> Voxels:
    """Fill the right half of the skull with tissues, and mirror it."""
    to_head, shape = np.diag([_VOXEL, _VOXEL, _VOXEL, 1.0]), (44, 112, 94)
    to_head[:3, 3] = _VOXEL / 2, -0.083, -0.065
    x = transform(to_head, np.indices(shape).reshape(3, -1).T.astype(float))
    # Depths are read off a table over the angles, which is quicker than the spline.
    angles = np.radians(np.mgrid[0:180:181j, -90:90:181j])
    grid = chart.from_angles(*angles).reshape(-1, 2)
    distance = np.linalg.norm(x, axis=1)
    theta, phi = np.degrees([np.arccos(x[:, 2] / distance), np.arctan2(x[:, 1], x[:, 0])])
    nearest = 181 * np.rint(theta).astype(int) + np.rint(phi + 90).astype(int)
    depth = (cavity.radius(grid)[nearest] - distance) * cavity.facing(grid)[nearest]

    def within(part: _Ellipsoid) -> Mask:
        scaled = (1e3 * x - part[0]) / part[1]
        return np.vecdot(scaled, scaled) <= 1

    fluid = (depth < _CSF_DEPTH) | within(_VENTRICLE)
    grey = ((depth < _GREY_DEPTH) | within(_CEREBELLUM) | within(_NUCLEI)) & ~within(_BRAIN_STEM)
    right = np.select([fluid, grey], [CSF, GREY], WHITE).astype(np.uint8).reshape(shape)
    to_head[0, 3] -= shape[0] * _VOXEL
    return Voxels(np.concatenate([right[::-1], right]), to_head)
