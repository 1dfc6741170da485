"""Segmented heads as the importer sees them: numbered tissues that rays can be cast through.

Casting asks only where a ray enters or leaves a tissue, so holes, winding and crossing surfaces
do no harm.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Protocol

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from eit_oed.anatomy.ct import morphology
from eit_oed.anatomy.orientation import Lie
from eit_oed.arrays import Floats, Ints, transform, unit
from eit_oed.geometry import chart

logger = logging.getLogger(__name__)

_BATCH = 20_000
"""So many points are looked up at once, which keeps them in the processor's cache."""
_SPECK = 2e-4
"""A smaller part of all that is labelled does not move a fitted surface."""
_SHELL = 0.7
"""A part that lies in so many of all directions is a layer of the head."""
_DIRECTIONS = 200


class Probe(Protocol):
    """What some rays from one origin meet. A distance is NaN where a ray meets no such thing."""

    def last(self, labels: Sequence[int]) -> Floats:
        """Return where each ray last leaves any of some labels."""

    def first(self, labels: Sequence[int], beyond: Floats) -> Floats:
        """Return where each ray first meets any of some labels, from a distance on."""


@dataclass(frozen=True, eq=False)
class Segmentation:
    """Numbered tissues, in the coordinates and the unit of their scan."""

    probe: Callable[[Floats, Floats], Probe]
    """Casts unit rays (n, 3) from an origin."""
    section: Callable[[Floats, Floats], Ints]
    """The label at points (n, 3), or 0, given an origin that all labels surround."""
    points: dict[int, Floats]
    """Some points (n, 3) of each label."""
    names: dict[int, str]
    volumes: dict[int, float] | None = None
    """Of each label. None if the labels are nested surfaces, and not solids."""
    surfaces: dict[int, Floats] | None = None
    """For a mesh: the triangles (n, 3, 3) that bound each label."""
    axes: str | None = None
    """Where x, y and z point, such as "RAS", if the format settles that."""
    unit: str | None = None
    """The unit that the file declares."""
    from_file: Floats | None = field(default_factory=lambda: np.eye(4))
    """What took the file's own coordinates to the scan's. None if that is not known."""
    framed_by: str | None = None
    """What told it."""
    template: bool = False
    forms: Floats | None = None
    """As those of a `Scan`."""
    lie: Lie | None = None
    """How the head lies, if that has been settled, as it is for a CT."""


def sphere(count: int) -> Floats:
    """Return unit vectors that are spread evenly over all directions."""
    return chart.directions(chart.spiral(count, -1.0))


def from_volume(
    labels: Ints, affine: Floats, axes: str | None, declared: str | None
) -> Segmentation:
    """Wrap a labelled volume. `affine` maps an index to the file's coordinates."""
    to_index = np.linalg.inv(affine)
    step = float(np.linalg.norm(affine[:3, :3], axis=0).min() / 2)
    stride = max(1, round(np.cbrt(labels.size) / 100))
    thinned = labels[::stride, ::stride, ::stride]
    present, counts = np.unique(labels[labels != 0], return_counts=True)
    points = {}
    for label in present.tolist():
        index = stride * np.argwhere(thinned == label)
        index = index if len(index) else np.argwhere(labels == label)
        points[label] = transform(affine, index.astype(float))
    volumes = dict(zip(points, (abs(np.linalg.det(affine)) * counts).tolist(), strict=True))

    framed = np.ascontiguousarray(np.pad(labels, 1))

    def section(x: Floats, _origin: Floats) -> Ints:
        sampled, flat = np.empty(x.size // 3, labels.dtype), x.reshape(-1, 3)
        for start in range(0, len(flat), _BATCH):
            index = to_index[:3, :3] @ flat[start : start + _BATCH].T + (to_index[:3, 3:] + 1.5)
            place = np.ravel_multi_index(tuple(index.astype(np.intp)), framed.shape, "clip")
            sampled[start : start + _BATCH] = framed.take(place)
        return sampled.reshape(x.shape[:-1])

    def probe(origin: Floats, rays: Floats) -> Probe:
        reach = max(np.linalg.norm(x - origin, axis=1).max() for x in points.values())
        distances = np.arange(step / 2, reach + 4 * stride * step, step)
        bundles = np.array_split(rays, 1 + len(rays) * len(distances) // 200_000)
        met = [section(origin + bundle[:, None] * distances[:, None], origin) for bundle in bundles]
        return _Samples(np.vstack(met), distances, step)

    names = {label: f"label {label}" for label in points}
    return Segmentation(probe, section, points, names, volumes, None, axes, declared)


def from_surfaces(
    surfaces: dict[int, Floats],
    names: dict[int, str],
    axes: str | None,
    volumes: dict[int, float] | None = None,
) -> Segmentation:
    """Wrap the triangles (n, 3, 3) that bound each label. With `volumes`, these bound solids."""
    points = {label: triangles.mean(axis=1) for label, triangles in surfaces.items()}
    probe, section = partial(_Crossings, surfaces), partial(_by_parity, surfaces)
    return Segmentation(probe, section, points, names, volumes, surfaces, axes)


def without_loose_parts(labels: Ints) -> Ints:
    """Clear the parts that do not touch the head, and lie outside it."""
    numbers, sizes = morphology.parts(labels != 0)
    large = np.flatnonzero(sizes > _SPECK * sizes.sum())
    if len(large) < 2:
        return labels
    boxes, tree = ndimage.find_objects(numbers), KDTree(sphere(_DIRECTIONS))
    ends = np.array([[(s.start, s.stop) for s in boxes[n - 1]] for n in large])
    shape = np.ptp(ends, axis=(0, 2))
    samples = {}
    for n in large:
        index = np.argwhere(numbers[boxes[n - 1]] == n) + [s.start for s in boxes[n - 1]]
        samples[n] = index[:: 1 + len(index) // 20_000] / shape
    middle, reach, polar = samples[np.argmax(sizes)].mean(axis=0), np.zeros(_DIRECTIONS), {}
    for n, x in samples.items():
        polar[n] = tree.query(unit(x - middle + 1e-9))[1], np.linalg.norm(x - middle, axis=1)
        if n == np.argmax(sizes) or len(np.unique(polar[n][0])) > _SHELL * _DIRECTIONS:
            np.maximum.at(reach, *polar[n])
    loose = [n for n, (direction, r) in polar.items() if np.mean(r > reach[direction]) > 0.5]
    if not loose:
        return labels
    logger.warning(
        "%.1f %% of the labelled voxels do not touch the head, as a holder or a pillow does not. "
        "They are left out.",
        100 * sizes[loose].sum() / sizes.sum(),
    )
    return np.where(np.isin(numbers, loose), 0, labels)


@dataclass(frozen=True, eq=False)
class _Samples:
    """The labels (rays, distances) of a volume."""

    labels: Ints
    distances: Floats
    step: float

    def last(self, labels: Sequence[int]) -> Floats:
        hit = np.isin(self.labels, labels)
        last = self.distances[::-1][np.argmax(hit[:, ::-1], axis=1)] + self.step / 2
        return np.where(hit.any(axis=1), last, np.nan)

    def first(self, labels: Sequence[int], beyond: Floats) -> Floats:
        hit = np.isin(self.labels, labels) & (self.distances > beyond[:, None])
        first = self.distances[np.argmax(hit, axis=1)] - self.step / 2
        return np.where(hit.any(axis=1), first, np.nan)


class _Crossings:
    """Where rays cross each label's triangles."""

    def __init__(self, surfaces: dict[int, Floats], origin: Floats, rays: Floats) -> None:
        self._count = len(rays)
        self.hits = cache(lambda label: _hits(surfaces[label] - origin, rays))

    def last(self, labels: Sequence[int]) -> Floats:
        radii = np.full(self._count, np.nan)
        for label in labels:
            np.fmax.at(radii, *self.hits(label))
        return radii

    def first(self, labels: Sequence[int], beyond: Floats) -> Floats:
        radii = np.full(self._count, np.nan)
        for ray, distance in map(self.hits, labels):
            later = distance >= (1 - 1e-6) * beyond[ray]
            np.fmin.at(radii, ray[later], distance[later])
        return radii


def _hits(triangles: Floats, rays: Floats) -> tuple[Ints, Floats]:
    """Return ray and distance of each crossing. A triangle meets only the rays in its own cone."""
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
    return ray[hit], distance[hit]


def _by_parity(surfaces: dict[int, Floats], x: Floats, origin: Floats) -> Ints:
    """Return the innermost label whose surface a ray crosses an odd number of times beyond x.

    Each point takes the nearest ray of a grid with a spacing of one degree.
    """
    angles = np.radians(np.mgrid[:180, :360] + np.array([0.4991, 0.5013])[:, None, None])
    rays = chart.directions(chart.from_angles(*angles)).reshape(-1, 3)
    distance = np.linalg.norm(x - origin, axis=1)
    theta, phi = np.degrees(chart.to_angles(chart.from_vectors(x - origin + 1e-12))).astype(int)
    ray, scale = 360 * np.minimum(theta, 179) + phi % 360, 1e3 * distance.max()
    crossings, labels = _Crossings(surfaces, origin, rays), np.zeros(len(x), dtype=int)
    for label in sorted(surfaces, key=lambda label: -np.nansum(crossings.last([label]))):
        keys = np.sort(crossings.hits(label)[0] + crossings.hits(label)[1] / scale)
        beyond = np.searchsorted(keys, ray + 1.0) - np.searchsorted(keys, ray + distance / scale)
        labels[beyond % 2 == 1] = label
    return labels
