"""Regions of the head, as functions that tell which points (n, 3) lie inside."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import KDTree

from eit_oed.arrays import Floats, Mask, transform

type Point = Sequence[float] | Floats
type Region = Callable[[Floats], Mask]


def box(lower: Point, upper: Point) -> Region:
    """Return the box between two corners, which may be infinite."""
    return lambda x: np.all((x >= lower) & (x <= upper), axis=1)


def ball(centre: Point, radius: float) -> Region:
    """Return a ball."""
    return lambda x: np.sum((x - centre) ** 2, axis=1) <= radius**2


def voxels(mask: Mask, to_head: Floats, margin: float = 0.0) -> Region:
    """Return the marked voxels, grown by `margin`. `to_head` maps an index to the head frame."""
    to_index = np.linalg.inv(to_head)
    tree = KDTree(transform(to_head, np.argwhere(mask).astype(float)))
    reach = margin + np.linalg.norm(to_head[:3, :3], axis=0).min() / 2

    def contains(x: Floats) -> Mask:
        index = np.round(transform(to_index, x)).astype(int)
        inside = np.all((index >= 0) & (index < mask.shape), axis=1)
        inside[inside] = mask[tuple(index[inside].T)]
        if margin > 0:
            inside |= np.isfinite(tree.query(x, distance_upper_bound=reach)[0])
        return inside

    return contains


def intersection(regions: Sequence[Region]) -> Region:
    """Return what all regions share: everything, if there are none."""

    def contains(x: Floats) -> Mask:
        inside = np.ones(len(x), dtype=bool)
        for region in regions:
            inside[inside] = region(x[inside])
        return inside

    return contains


def union(regions: Sequence[Region]) -> Region:
    """Return what any of some regions holds."""
    return lambda x: np.any([region(x) for region in regions], axis=0)
