"""Regions of the head, as functions that tell which points (n, 3) lie inside."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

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
    centres, side = _cubes(mask, to_head) if mask.any() else (np.empty((0, 3)), 0.0)
    tree, reach = KDTree(centres), margin + side / 2

    def contains(x: Floats) -> Mask:
        near = cdist(middle[None], x)[0] < farthest
        near[near] = holds(x[near])
        return near

    def holds(x: Floats) -> Mask:
        index = np.round(transform(to_index, x)).astype(int)
        inside = np.all((index >= 0) & (index < mask.shape), axis=1)
        inside[inside] = mask[tuple(index[inside].T)]
        if margin > 0:
            inside |= np.isfinite(tree.query(x, distance_upper_bound=reach)[0])
        return inside

    marked = transform(to_head, 1.0 * np.argwhere(mask) if mask.any() else np.zeros((1, 3)))
    middle = marked.mean(axis=0)
    farthest = cdist(middle[None], marked).max() + reach + np.abs(to_head[:3, :3]).sum()
    return contains


def _cubes(mask: Mask, to_head: Floats) -> tuple[Floats, float]:
    """Return the centres of near cubes that make a mask's surface, and their side.

    Thick slices are cut into thin ones, whose outlines pass smoothly from one to the next.
    """
    sides = np.linalg.norm(to_head[:3, :3], axis=0)
    order, thick = np.argsort(-sides), sides.max()
    cuts = int(np.clip(np.rint(thick / sides.min()), 1, 16))
    box = ndimage.find_objects(mask.view(np.uint8))[0]
    slices = np.pad(mask[box], 1).transpose(order)
    if cuts > 1:
        depth = partial(ndimage.distance_transform_edt, sampling=sides[order[1:]])
        signed = [depth(s) - depth(~s) if s.any() else np.full(s.shape, -thick) for s in slices]
        field = np.clip(signed, -thick, thick, dtype=np.float32)
        slices = ndimage.zoom(field, (cuts, 1, 1), order=1, mode="nearest", grid_mode=True) > 0
    index = np.argwhere(slices & ~ndimage.binary_erosion(slices)).astype(float)
    index[:, 0] = (index[:, 0] + 0.5) / cuts - 0.5
    index = index[:, np.argsort(order)] + [part.start - 1 for part in box]
    return transform(to_head, index), float(sides.min())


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
