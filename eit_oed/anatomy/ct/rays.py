"""Rays from the middle of a head, and the typical head that stands in where they find nothing."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from eit_oed.anatomy.ct.grid import Grid
from eit_oed.arrays import Floats, Ints, Mask
from eit_oed.geometry import builtin, chart, radii
from eit_oed.geometry.radii import Radius
from eit_oed.geometry.tissues import BRAIN

POINTS = chart.spiral(9000, -1.0)
DIRECTIONS = chart.directions(POINTS)
STEPS = np.arange(0.5, 170.0)
"""The distances at which each ray is sampled."""
_TABLE = chart.from_angles(*np.radians(np.mgrid[0.5:180, -179.5:180])).reshape(-1, 2)
"""A direction for each degree of θ and φ."""
_DEGREES = 180 / np.pi
_SMOOTHING, _PRIOR = 1.5, 0.002
"""Of a surface's difference from the typical one, and the weight that keeps that near zero."""


@dataclass(frozen=True, eq=False)
class Rays:
    """The `DIRECTIONS` from a point in RAS."""

    grid: Grid
    origin: Floats

    @cached_property
    def _samples(self) -> tuple[Ints, Mask]:
        index = self.grid.index(self.origin + DIRECTIONS[:, None] * STEPS[:, None])
        index = np.moveaxis(np.rint(index).astype(np.int32), -1, 0)
        shape = self.grid.values.shape
        inside = np.all([(i >= 0) & (i < n) for i, n in zip(index, shape, strict=True)], axis=0)
        return np.ravel_multi_index(tuple(index), shape, "clip"), inside

    def along[T: np.generic](self, volume: NDArray[T]) -> NDArray[T]:
        """Sample a volume, which is zero beyond the grid: (rays, steps)."""
        flat, inside = self._samples
        return volume.take(flat) * inside

    @cached_property
    def _polar(self) -> tuple[Floats, Ints]:
        """Each voxel's distance, and its direction as an index into `_TABLE`."""
        index = np.ogrid[tuple(map(slice, self.grid.values.shape))]
        x, y, z = (
            sum((m * i).astype(np.float32) for m, i in zip(row, index, strict=False))
            + np.float32(row[3] - centre)
            for row, centre in zip(self.grid.affine, self.origin, strict=False)
        )
        level = np.sqrt(x * x + y * y)
        theta = np.minimum((_DEGREES * np.arctan2(level, z)).astype(np.int32), 179)
        phi = np.minimum((_DEGREES * np.arctan2(y, x) + 180).astype(np.int32), 359)
        return np.sqrt(level * level + z * z), 360 * theta + phi

    def within(self, reach: Floats) -> Mask:
        """Return the voxels that are nearer than the reach of the nearest ray."""
        return self._polar[0] < self.spread(reach)

    def spread(self, values: Floats) -> Floats:
        """Give each voxel the value of the nearest ray."""
        return values.astype(np.float32)[_nearest()][self._polar[1]]


@cache
def _nearest() -> Ints:
    return KDTree(DIRECTIONS).query(chart.directions(_TABLE))[1]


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
class Typical:
    """The built-in whole head, shifted, turned and scaled onto a skull."""

    origin: Floats
    turn: Floats
    scale: Floats
    misfit: float
    """The median distance of the skull's points from it."""

    def radii(self, layer: int) -> Floats:
        """Return the distance from `origin` to a layer's surface in each of the `DIRECTIONS`."""
        own = DIRECTIONS @ self.turn / self.scale
        reach = 1e3 * builtin.adult_whole().radius(chart.from_vectors(own), layer)
        return reach / np.linalg.norm(own, axis=1)


def typical_head(x: Floats, origin: Floats) -> Typical:
    """Fit the typical head to points (n, 3) on a skull's inner table, of which some are wrong."""
    head, x = builtin.adult_whole(), x[:: 1 + len(x) // 700]

    def misses(p: Floats) -> Floats:
        own = (x - origin - 100 * p[:3]) @ Rotation.from_rotvec(p[3:6]).as_matrix() / np.exp(p[6:])
        return 1e3 * head.height_above(1e-3 * own, BRAIN)

    def residuals(p: Floats) -> Floats:
        # What a slab leaves open is held to usual proportions, and to lying straight.
        usual = np.concatenate(
            [12 * p[3:6], 40 * (p[6:] - p[6:].mean()), [60 * (p[8] - p[6:8].mean())]]
        )
        return np.concatenate([np.arcsinh(misses(p) / 3), usual / 1.5])

    starts = (np.array([0, 0, 0, pitch, 0, 0, 0, 0, 0]) for pitch in (-0.35, 0.35))
    fits = (least_squares(residuals, p, max_nfev=25, ftol=1e-4, bounds=(-1.2, 1.2)) for p in starts)
    p = min(fits, key=lambda fit: fit.cost).x
    turn, misfit = Rotation.from_rotvec(p[3:6]).as_matrix(), float(np.median(np.abs(misses(p))))
    return Typical(origin + 100 * p[:3], turn, np.exp(p[6:]), misfit)


def smooth(measured: Floats, usual: Floats, outlier: float) -> Floats:
    """Return a smooth radius through the finite values, which tends to `usual` far from them."""
    known = np.isfinite(measured)
    excess, fitted = np.where(known, measured - usual, 0), np.zeros_like(usual)
    for width in (2 * outlier, outlier, outlier):
        weights = np.where(known, 1 / (1 + ((excess - fitted) / width) ** 2) ** 2, _PRIOR)
        fitted = Radius(radii.fit(POINTS, excess, weights, _SMOOTHING, closed=True))(POINTS)
    return usual + fitted
