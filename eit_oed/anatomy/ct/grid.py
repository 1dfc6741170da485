"""A scan's slices, each where it was taken, and the same on a grid of 1 mm."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from eit_oed.arrays import Floats, Ints, Mask, transform, unit
from eit_oed.errors import InputError

AIR = -1000.0
"""In Hounsfield units."""
_PADDING, _DENSEST = -1200.0, 4000.0
"""Lower values mark what the scanner did not see. Higher ones are all metal."""
_WIDEST, _TALLEST = 800.0, 320.0
"""The largest field of view that is read, and how much of a longer scan's top is kept."""
_ALIAS = 0.4
"""The deviation of the blur that averages small pixels into a voxel."""
_ROUND, _LEAST_FIELD = 1.5, 85.0
"""A field's edge lies within so many pixels of a circle, which has at least this radius in mm."""


@dataclass(frozen=True, eq=False)
class Slices:
    """Images in Hounsfield units, in order along their stack. NaN marks padding."""

    images: Iterable[Floats]
    """They may be decoded as they are asked for, and then only once."""
    planes: Floats
    """(n, 3, 3): the first pixel's centre, and the step along either index, in RAS."""
    shapes: Ints
    """(n, 2)."""

    @staticmethod
    def of_volume(values: Floats, affine: Floats) -> "Slices":
        """Cut a volume, which may be sheared, across its coarsest axis, or else axially."""
        steps = np.linalg.norm(affine[:3, :3], axis=0)
        axis = int(np.argmax(steps * (1 + 0.1 * np.abs(affine[2, :3]) / steps)))
        count, images = values.shape[axis], np.moveaxis(values, axis, 0)
        planes = np.empty((count, 3, 3))
        planes[:, 0] = affine[:3, 3] + np.arange(count)[:, None] * affine[:3, axis]
        planes[:, 1:] = np.delete(affine[:3, :3], axis, axis=1).T
        return Slices(map(_without_fill, images), planes, np.tile(images.shape[1:], (count, 1)))

    def corners(self) -> Floats:
        """Return the centres (n, 4, 3) of each image's corner pixels."""
        index = np.array(list(np.ndindex(2, 2))) * (self.shapes[:, None] - 1)
        return self.planes[:, :1] + index @ self.planes[:, 1:]


@dataclass(frozen=True, eq=False)
class Grid:
    """Hounsfield units in cubes of 1 mm. The first axis runs across the scan's slices."""

    values: Floats
    seen: Mask
    """Where the scan has values. All else is filled with air."""
    affine: Floats
    """A rigid motion, from an index to RAS."""
    gaps: Floats
    """The distance between the scan's slices, at each first index."""

    def part(self, lower: Ints, upper: Ints) -> "Grid":
        """Return the box between two indices. Where it reaches beyond the grid, nothing is seen."""
        affine = self.affine.copy()
        affine[:3, 3] = transform(self.affine, lower.astype(float))
        planes = np.clip(np.arange(lower[0], upper[0]), 0, len(self.gaps) - 1)
        values, seen = boxed(self.values, lower, upper, AIR), boxed(self.seen, lower, upper, 0)
        return replace(self, values=values, seen=seen, affine=affine, gaps=self.gaps[planes])

    def index(self, x: Floats) -> Floats:
        """Return the fractional indices of points (..., 3) in RAS."""
        return transform(np.linalg.inv(self.affine), x)

    def at[T: np.generic](self, volume: NDArray[T], x: Floats) -> NDArray[T]:
        """Return a volume's voxels at points (..., 3) in RAS, and zero beyond the grid."""
        return ndimage.map_coordinates(volume, np.moveaxis(self.index(x), -1, 0), order=0)


def boxed[T: np.generic](volume: NDArray[T], lower: Ints, upper: Ints, fill: float) -> NDArray[T]:
    """Return the box of a volume between two indices, filled up where it reaches beyond."""
    inner = volume[tuple(map(slice, np.maximum(lower, 0), upper))]
    pads = np.column_stack([np.maximum(-lower, 0), np.maximum(upper - volume.shape, 0)])
    return np.pad(inner, pads, constant_values=fill)


def resample(slices: Slices) -> Grid:
    """Interpolate between thick slices, and average thin ones.

    Each slice is placed by its own position and orientation, so neither a tilted gantry nor
    uneven gaps distort the head.
    """
    _, first, second = slices.planes[len(slices.planes) // 2]
    corners, normal = slices.corners(), unit(np.cross(first, second))
    normal *= np.sign(np.mean(corners[-1] - corners[0], axis=0) @ normal) or 1
    axes = np.array([normal, unit(first), np.cross(normal, unit(first))])
    local = corners @ axes.T
    lower, upper = local.min(axis=(0, 1)), local.max(axis=(0, 1))
    if abs(normal[2]) > 0.7 and upper[0] - lower[0] > _TALLEST:
        lower[0] = upper[0] - _TALLEST if normal[2] > 0 else lower[0]
        upper[0] = lower[0] + _TALLEST
    if not (extent := upper - lower).max() < _WIDEST or extent.prod() > _WIDEST**2 * _TALLEST / 2:
        raise InputError(
            f"Its header makes the scan {extent.max():.0f} mm across, which no CT of a head is. "
            "Check the voxels' size and unit."
        )
    affine, shape = np.eye(4), np.floor(extent + 1.001).astype(int)
    affine[:3, :3], affine[:3, 3] = axes.T, lower @ axes
    total, weights = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    planes = slices.planes @ axes.T
    planes[:, 0] -= lower
    for k, image in enumerate(slices.images):
        below, here, above = (
            _heights(planes[np.clip(j, 0, len(planes) - 1)], shape) for j in (k - 1, k, k + 1)
        )
        down, up = np.maximum(here - below, 1), np.maximum(above - here, 1)
        reach = np.arange(max(int(np.min(here - down)), 0), min(np.max(here + up), shape[0]))
        if len(reach):
            values, seen = _in_plane(image, planes[k], shape)
        for z in reach.astype(int):
            weight = seen * np.maximum(1 - np.maximum((here - z) / down, (z - here) / up), 0)
            total[z] += weight * values
            weights[z] += weight
    seen = weights > 0.499
    np.divide(total, weights, total, where=seen)
    total[~seen] = AIR
    middles = local[:, :, 0].mean(axis=1) - lower[0]
    between = np.clip(np.searchsorted(middles, np.arange(shape[0])), 1, len(middles) - 1)
    return Grid(total, seen, affine, np.diff(middles)[between - 1])


def _heights(plane: Floats, shape: Ints) -> Floats:
    """Return the first index at which a slice cuts each column of the grid."""
    slope = np.linalg.solve(plane[1:, 1:], plane[1:, 0])
    if np.abs(slope).max() < 1e-4:
        return np.array(plane[0, 0], np.float32)
    u, v = np.ogrid[: shape[1], : shape[2]]
    return plane[0, 0] + slope[0] * (u - plane[0, 1]) + slope[1] * (v - plane[0, 2])


def _in_plane(image: Floats, plane: Floats, shape: Ints) -> tuple[Floats, Mask]:
    """Return an image's values in the grid's columns, and where it has any."""
    pixel = np.linalg.norm(plane[1:], axis=1)
    known = (image > _PADDING) & ~_beyond_the_field(image, pixel)
    values = np.where(known, np.minimum(image, _DENSEST), AIR).astype(np.float32)
    values = ndimage.gaussian_filter(values, np.where(pixel < 0.9, _ALIAS / pixel, 0), truncate=2.5)
    matrix = np.linalg.inv(plane[1:, 1:].T)
    aligned = abs(matrix[0, 1]) + abs(matrix[1, 0]) < 1e-5  # then each axis is scaled alone
    place = matrix.diagonal() if aligned else matrix, -matrix @ plane[0, 1:], tuple(shape[1:])
    return (
        ndimage.affine_transform(values, *place, order=1, mode="nearest"),
        ndimage.affine_transform(known, *place, order=0, mode="grid-constant"),
    )


def _beyond_the_field(image: Floats, pixel: Floats) -> Mask:
    """Return what lies outside a round field of view, if the scanner filled it with one value.

    That value is often air's, and the field's edge would then pass for skin.
    """
    corners = np.sort(image[[0, 0, -1, -1], [0, -1, 0, -1]])
    fill, nothing = corners[1], np.zeros(image.shape, bool)
    if not fill > _PADDING or np.sum(corners == fill) < 2:
        return nothing
    imaged = image != fill
    index = np.ogrid[: len(image), : len(image.T)]
    rows, columns = (i * p for i, p in zip(index, pixel, strict=True))
    last = (np.array(image.shape) - 1) * pixel
    # Air that is clipped at the same value hides the edge, which usually touches the image's.
    inscribed = last / 2, float(np.max(last + pixel)) / 2
    for centre, radius in filter(None, (_circle(imaged, pixel), inscribed)):
        square = (rows - centre[0]) ** 2 + (columns - centre[1]) ** 2
        if not np.any(imaged & (square > (radius + _ROUND * pixel.max()) ** 2)):
            return ~imaged & (square > (radius - pixel.max()) ** 2)
    return nothing


def _circle(mask: Mask, pixel: Floats) -> tuple[Floats, float] | None:
    """Return the centre and radius of a mask's convex hull in mm, if that is a large circle."""
    rows, last = np.flatnonzero(mask.any(axis=1)), np.array(mask.shape) - 1
    ends = mask[rows].argmax(axis=1), last[1] - mask[rows, ::-1].argmax(axis=1)
    index = np.column_stack([np.tile(rows, 2), np.concatenate(ends)])
    try:
        index = index[ConvexHull(index).vertices]
    except (QhullError, ValueError):  # it is empty, or a line
        return None
    x = index[np.all((index > 0) & (index < last), axis=1)] * pixel
    if len(x) < 12:
        return None
    centre = np.linalg.lstsq(np.column_stack([2 * x, np.ones(len(x))]), np.vecdot(x, x))[0][:2]
    radii = np.linalg.norm(x - centre, axis=1)
    is_round = np.percentile(radii.max() - radii, 80) < _ROUND * pixel.max()
    return (centre, float(radii.max())) if is_round and radii.max() > _LEAST_FIELD else None


def _without_fill(image: Floats) -> Floats:
    """Mark the zeros that a converter put around an image, which would pass for water."""
    corners = np.s_[[0, 0, -1, -1], [0, -1, 0, -1]]
    if np.all(image[corners] != 0):
        return image
    parts = ndimage.label(image == 0)[0]
    return np.where(np.isin(parts, parts[corners]) & (parts > 0), np.nan, image)
