"""Segmented heads as the importer sees them: tissues that rays can be cast through.

Casting asks only where a ray leaves a tissue, so holes, winding and crossing surfaces do no harm.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from eit_oed.arrays import Floats, Ints, transform, unit
from eit_oed.geometry import chart

type Caster = Callable[[Sequence[int], Floats, Floats], Floats]
"""For tissues, an origin and unit rays (n, 3): where each ray last leaves them, or NaN."""


@dataclass(frozen=True, eq=False)
class Segmentation:
    """Numbered tissues, in the coordinates and the unit of their file."""

    cast: Caster
    points: dict[int, Floats]
    """Some points (n, 3) of each tissue."""
    names: dict[int, str]
    section: Callable[[Floats], Ints] | None = None
    """For a volume: the tissue at points (n, 3), or 0."""
    surfaces: dict[int, Floats] | None = None
    """For a mesh: the triangles (n, 3, 3) that bound each tissue."""
    axes: str | None = None
    """Where x, y and z point, such as "RAS", if the format settles that."""
    unit: str | None = None
    """The unit that the file declares."""


def sphere(count: int) -> Floats:
    """Return unit vectors that are spread evenly over all directions."""
    return chart.directions(chart.spiral(count, -1.0))


def from_volume(
    labels: Ints, affine: Floats, axes: str | None, declared: str | None
) -> Segmentation:
    """Wrap a labelled volume. `affine` maps an index to the file's coordinates."""
    to_index = np.linalg.inv(affine)
    step = np.linalg.norm(affine[:3, :3], axis=0).min() / 2
    stride = max(1, round(np.cbrt(labels.size) / 100))
    thinned = labels[::stride, ::stride, ::stride]
    points = {
        int(label): transform(affine, stride * np.argwhere(thinned == label).astype(float))
        for label in np.unique(thinned[thinned != 0])
    }

    def section(x: Floats) -> Ints:
        index = np.floor(transform(to_index, x) + 0.5).astype(int)
        inside = np.all((index >= 0) & (index < labels.shape), axis=-1)
        return np.where(inside, labels[tuple(np.moveaxis(index * inside[..., None], -1, 0))], 0)

    def cast(tissues: Sequence[int], origin: Floats, rays: Floats) -> Floats:
        reach = max(np.linalg.norm(points[t] - origin, axis=1).max() for t in tissues)
        distances = np.arange(step / 2, reach + 4 * stride * step, step)
        radii = []
        for bundle in np.array_split(rays, 1 + len(rays) * len(distances) // 1_000_000):
            hit = np.isin(section(origin + bundle[:, None] * distances[:, None]), tissues)
            last = distances[::-1][np.argmax(hit[:, ::-1], axis=1)] + step / 2
            radii.append(np.where(hit.any(axis=1), last, np.nan))
        return np.concatenate(radii)

    return Segmentation(
        cast, points, {t: f"label {t}" for t in points}, section, None, axes, declared
    )


def from_surfaces(
    surfaces: dict[int, Floats], names: dict[int, str], axes: str | None
) -> Segmentation:
    """Wrap the triangles (n, 3, 3) that bound each tissue."""

    def cast(tissues: Sequence[int], origin: Floats, rays: Floats) -> Floats:
        return _last_hits(np.vstack([surfaces[t] for t in tissues]) - origin, rays)

    points = {t: triangles.mean(axis=1) for t, triangles in surfaces.items()}
    return Segmentation(cast, points, names, None, surfaces, axes)


def _last_hits(triangles: Floats, rays: Floats) -> Floats:
    """Intersect rays from the origin with triangles. Each meets only the rays in its own cone."""
    corners = unit(triangles + 1e-30)
    axis = unit(corners.sum(axis=1) + 1e-30)
    cone = 1.01 * np.linalg.norm(corners - axis[:, None], axis=2).max(axis=1)
    near = KDTree(rays).query_ball_point(axis, cone)
    triangle = np.repeat(np.arange(len(triangles)), [len(found) for found in near])
    ray = np.concatenate(near).astype(int)
    a, b, c = triangles[triangle].swapaxes(0, 1)
    sides = np.stack([np.vecdot(np.cross(p, q), rays[ray]) for p, q in ((b, c), (c, a), (a, b))])
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.vecdot(a, np.cross(b, c)) / sides.sum(axis=0)
        hit = np.all(sides / sides.sum(axis=0) >= -1e-9, axis=0) & (distance > 0)
    radii = np.full(len(rays), np.nan)
    np.fmax.at(radii, ray[hit], distance[hit])
    return radii
