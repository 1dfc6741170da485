"""Rays from the middle of a head, and the typical head that stands in where they find nothing."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from eit_oed.anatomy.ct.grid import Grid
from eit_oed.arrays import Floats, Ints, Mask, unit
from eit_oed.geometry import builtin, chart, radii
from eit_oed.geometry.radii import Radius
from eit_oed.geometry.tissues import BRAIN

POINTS = chart.spiral(9000, -1.0)
DIRECTIONS = chart.directions(POINTS)
STEPS = np.arange(0.5, 170.0)
"""The distances at which each ray is sampled."""
_CELLS = 160
"""Directions are looked up on an octahedron, with so many cells from its middle to a corner."""
_SMOOTHING, _PRIOR = 1.5, 0.002
"""Of a surface's difference from the typical one, and the weight that keeps that near zero."""


@dataclass(frozen=True, eq=False)
class Rays:
    """The `DIRECTIONS` from a point in RAS."""

    grid: Grid
    origin: Floats

    @cached_property
    def _samples(self) -> tuple[Ints, Mask]:
        turned = (DIRECTIONS @ self.grid.affine[:3, :3]).T.astype(np.float32)
        start = self.grid.index(self.origin).astype(np.float32)[:, None, None]
        index = np.rint(start + turned[..., None] * STEPS.astype(np.float32)).astype(np.int32)
        shape = self.grid.values.shape
        inside = np.all([(i >= 0) & (i < n) for i, n in zip(index, shape, strict=True)], axis=0)
        return np.ravel_multi_index(tuple(index), shape, "clip"), inside

    def along[T: np.generic](self, volume: NDArray[T]) -> NDArray[T]:
        """Sample a volume, which is zero beyond the grid: (rays, steps)."""
        flat, inside = self._samples
        return volume.take(flat) * inside

    @cached_property
    def _polar(self) -> tuple[Floats, Ints]:
        """Each voxel's distance, and its nearest ray."""
        shape, affine = self.grid.values.shape, self.grid.affine.astype(np.float32)
        distance, ray = np.empty(shape, np.float32), np.empty(shape, np.int16)
        plane = np.tensordot(affine[:3, 1:3], np.indices(shape[1:], np.float32), 1)
        plane += (affine[:3, 3] - self.origin + 1e-3).astype(np.float32)[:, None, None]
        for k in range(shape[0]):
            x, y, z = plane + k * affine[:3, :1, None]
            distance[k], scale = np.sqrt(x * x + y * y + z * z), _CELLS / (abs(x) + abs(y) + abs(z))
            u, v = ((c * scale + (_CELLS + 0.5)).astype(np.int32) for c in (x, y))
            ray[k] = _nearest().take(2 * (u * (2 * _CELLS + 1) + v) + (z > 0))
        return distance, ray

    def within(self, reach: Floats) -> Mask:
        """Return the voxels that are nearer than the reach of the nearest ray."""
        return self._polar[0] < self.to_voxels(reach)

    def to_voxels(self, values: Floats) -> Floats:
        """Give each voxel the value of the nearest ray."""
        table, result = values.astype(np.float32), np.empty_like(self._polar[0])
        for plane, rays in zip(result, self._polar[1], strict=True):
            table.take(rays, out=plane, mode="clip")
        return result


@cache
def _nearest() -> Ints:
    """Return the ray for each cell of the octahedron: by x, by y, and below or above."""
    x, y, up = np.meshgrid(*[np.linspace(-1, 1, 2 * _CELLS + 1)] * 2, [-1, 1], indexing="ij")
    height = 1 - abs(x) - abs(y)
    used, table = height > -2 / _CELLS, np.zeros(x.shape, np.int16)
    towards = np.stack([x, y, up * np.maximum(height, 0)], axis=-1)[used]
    table[used] = KDTree(DIRECTIONS).query(unit(towards))[1]
    return table


@cache
def neighbours() -> Ints:
    """Return, for each ray, those within about a centimetre on the skull."""
    return KDTree(DIRECTIONS).query(DIRECTIONS, 48)[1]


def first(hits: Mask) -> Floats:
    """Return where each ray first has a hit, or infinity."""
    return np.where(hits.any(axis=1), STEPS[np.argmax(hits, axis=1)] - 0.5, np.inf)


def last(hits: Mask) -> Floats:
    """Return where each ray's last hit ends, or zero."""
    return np.where(hits.any(axis=1), STEPS[::-1][np.argmax(hits[:, ::-1], axis=1)] + 0.5, 0.0)


@dataclass(frozen=True, eq=False)
class Template:
    """The built-in whole head, shifted, turned and scaled onto a skull."""

    origin: Floats
    turn: Floats
    scale: Floats
    misfit: float
    """The median distance of the skull's points from it."""

    def radii(self, layer: int) -> Floats:
        """Return the distance from `origin` to a layer's surface in each of the `DIRECTIONS`."""
        unscaled = DIRECTIONS @ self.turn / self.scale
        reach = 1e3 * builtin.adult_whole().radius(chart.from_vectors(unscaled), layer)
        return reach / np.linalg.norm(unscaled, axis=1)


def template_head(x: Floats, origin: Floats, rough: Floats) -> Template:
    """Fit the typical head to points (n, 3) on a skull's inner table, of which some are wrong.

    It starts from a `rough` turn, and is held to that where the points leave it free.
    """
    head, x = builtin.adult_whole(), x[:: 1 + len(x) // 700]

    def turn(p: Floats) -> Floats:
        return rough @ Rotation.from_rotvec(p[3:6]).as_matrix()

    def misses(p: Floats) -> Floats:
        unscaled = (x - origin - 100 * p[:3]) @ turn(p) / np.exp(p[6:])
        return 1e3 * head.height_above(1e-3 * unscaled, BRAIN)

    def residuals(p: Floats) -> Floats:
        # What a slab leaves open is held to usual proportions, and to lying straight.
        usual = np.concatenate(
            [12 * p[3:6], 40 * (p[6:] - p[6:].mean()), [60 * (p[8] - p[6:8].mean())]]
        )
        return np.concatenate([np.arcsinh(misses(p) / 3), usual / 1.5])

    starts = (np.array([0, 0, 0, pitch, 0, 0, 0, 0, 0]) for pitch in (-0.35, 0.35))
    fits = (least_squares(residuals, p, max_nfev=25, ftol=1e-4, bounds=(-1.2, 1.2)) for p in starts)
    p = min(fits, key=lambda fit: fit.cost).x
    misfit = float(np.median(np.abs(misses(p))))
    return Template(origin + 100 * p[:3], turn(p), np.exp(p[6:]), misfit)


def smooth(measured: Floats, usual: Floats, outlier: float) -> Floats:
    """Return a smooth radius through the finite values, which tends to `usual` far from them."""
    known = np.isfinite(measured)
    excess, fitted = np.where(known, measured - usual, 0), np.zeros_like(usual)
    for width in (2 * outlier, outlier, outlier):
        weights = np.where(known, 1 / (1 + ((excess - fitted) / width) ** 2) ** 2, _PRIOR)
        fitted = Radius(radii.fit(POINTS, excess, weights, _SMOOTHING, closed=True))(POINTS)
    return usual + fitted
