"""Layouts to start from. Each is an array (M, 2) of chart points."""

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.geometry import chart
from eit_oed.geometry.clearance import Constraints, project


def symmetric(count: int, constraints: Constraints) -> Floats | None:
    """Return rings of electrodes, the first over the nose, or None if so many do not fit.

    Twelve make eight at θ = 70° and four at 35°. Where rings are too tight, the electrodes
    are spread along a spiral instead. On a whole head, each meridian is stretched to end where
    the wearable region does.
    """
    rings = max(1, round(np.sqrt(count / 3)))
    theta = np.radians(70 if rings < 3 else 78) * np.arange(rings, 0, -1) / rings
    share = theta if rings < 3 else np.sin(theta)
    sizes = np.diff(np.round(np.cumsum(share) / share.sum() * count), prepend=0).astype(int)
    phi = [
        np.pi / 2 + 2 * np.pi * (np.arange(size) - ring % 2 / 2) / size
        for ring, size in enumerate(sizes)
    ]
    if count > capacity(constraints):
        return None
    on_rings = _stretched(np.repeat(theta, sizes), np.concatenate(phi), constraints)
    if (points := project(on_rings, constraints)) is not None:
        return points
    on_spiral = _stretched(*chart.to_angles(chart.spiral(count, 0.08)[::-1]), constraints)
    return project(on_spiral, constraints)


def quadrant(count: int, constraints: Constraints) -> Floats | None:
    """Return electrodes gathered over the right posterior quadrant, or None if they do not fit."""
    if count > capacity(constraints):
        return None
    needed = 1.6 * count * _spacing(constraints) ** 2 / constraints.heads[0].upper_area()
    share = float(np.clip(needed, 0.4, 1.0))
    sites = chart.spiral(int(np.ceil(count / share)), 0.15)
    middle = chart.directions(chart.from_angles(np.radians([60.0]), np.radians([315.0])))[0]
    nearest = np.argsort(-chart.directions(sites) @ middle)[:count]
    return project(sites[nearest[::-1]], constraints)


def capacity(constraints: Constraints) -> int:
    """Return a count that no layout can exceed: that of hexagonal packing on the smallest head."""
    cell = np.sqrt(3) / 2 * _spacing(constraints) ** 2
    area = min(head.upper_area() for head in constraints.heads) * (1 - constraints.lowest)
    return int(area / cell)


def scatter(
    start: Floats, sites: Floats, odds: Floats, constraints: Constraints, rng: np.random.Generator
) -> Floats | None:
    """Put the movable electrodes on random sites, or return None if the sites run out.

    A site is drawn in proportion to its `odds`, from those where an electrode still fits.
    """
    points = start.copy()
    vacant = constraints.vacant(sites, start[list(constraints.fixed)])
    places = np.stack([head.surface(sites) for head in constraints.heads])
    for electrode in constraints.movable(len(start)):
        if not vacant.size:
            return None
        site = rng.choice(vacant, p=odds[vacant] / odds[vacant].sum())
        chords = places.take(vacant, axis=1) - places[:, [site]]
        apart = np.vecdot(chords, chords).min(axis=0) >= _spacing(constraints) ** 2
        points[electrode], vacant = sites[site], vacant[apart]
    return points


def _spacing(constraints: Constraints) -> float:
    """Return the least distance between two centres."""
    return 2 * constraints.radius + constraints.gap


def _stretched(theta: Floats, phi: Floats, constraints: Constraints) -> Floats:
    """Return chart points for angles that are meant for a dome, whose edge is at 90°."""
    if constraints.lowest == 0:
        return chart.from_angles(theta, phi)
    meridian = np.radians(np.arange(60, 136))
    points = chart.from_angles(*np.meshgrid(meridian, phi)).reshape(-1, 2)
    room = constraints.site_room(points)[:, 0].reshape(len(phi), -1)
    free = room > -constraints.radius - constraints.gap
    edge = meridian[np.maximum(np.cumprod(free, axis=1).sum(axis=1) - 1, 0)]
    return chart.from_angles(theta * edge / (np.pi / 2), phi)
