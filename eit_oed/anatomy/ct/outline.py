"""The head's outline in a CT, without holder, pillows and tubes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from eit_oed.anatomy.ct import morphology
from eit_oed.anatomy.ct.grid import Grid
from eit_oed.anatomy.ct.morphology import coarse, depth, fine, grown
from eit_oed.anatomy.ct.thresholds import THRESHOLDS, Thresholds
from eit_oed.arrays import Floats, Mask, transform
from eit_oed.errors import InputError

NO_HEAD = "Give a CT of the head, or name another series with --series."
_CEREBRUM = 120.0
"""It lies within so many mm of the vertex."""
_REACH = 175.0
"""Of a head with its neck, from the middle of its brain."""


@dataclass(frozen=True, eq=False)
class Outline:
    """Masks on a grid that is cut down to the head."""

    grid: Grid
    head: Mask
    """All within the skin, with the air of sinuses and throat."""
    deep: Mask
    """What lies more than a thin scalp beneath the skin."""
    foreign: float
    """The volume of what is left out, in mm³."""
    thresholds: Thresholds = THRESHOLDS


def find(grid: Grid, thresholds: Thresholds) -> Outline:
    """Keep the largest thick body. A dense shell that it rests on is peeled off first."""
    matter = grid.values > thresholds.skin
    everything = int(matter.sum())
    solid = _thick(matter, thresholds)
    lower, upper = morphology.bounds(solid, 6)
    grid = grid.part(2 * lower, np.minimum(2 * upper, matter.shape))
    solid, matter = solid[tuple(map(slice, lower, upper))], grid.values > thresholds.skin

    numbers, sizes = morphology.parts(grid.values > 2 * thresholds.dense)
    inner = fine(depth(solid) > 5, matter.shape)
    shallow = np.bincount(numbers[inner], minlength=len(sizes)) < 0.3 * sizes
    shallow[np.argmax(sizes)] = False
    if (things := shallow[numbers]).any():
        matter &= ~grown(things, 1)
        solid = _thick(matter, thresholds)

    pad = 6
    closed = depth(depth(~np.pad(solid, pad)) <= thresholds.cleft) > thresholds.cleft
    closed = closed[(slice(pad, -pad),) * 3] | solid
    closed = np.array([ndimage.binary_fill_holes(plane) for plane in closed])
    deep = depth(closed | (coarse(grid.seen) < 0.5)) > 5
    deep = fine(deep & closed, matter.shape)
    head = grid.seen & (deep | (matter & fine(grown(closed, 1), matter.shape)))
    head = morphology.largest(head)
    foreign = float(everything - np.sum(head & matter))
    return _without_trunk(Outline(grid, head, deep, foreign, thresholds))


def _thick(matter: Mask, thresholds: Thresholds) -> Mask:
    """Return, on the coarse grid, the largest part of a mask that a ball can roll around in."""
    filled = ndimage.binary_fill_holes(coarse(matter) >= 0.5)
    core = morphology.largest(depth(filled) > thresholds.thin)
    if 8 * core.sum() < thresholds.least_body:
        raise InputError(f"There is no head in this scan, only air and small things. {NO_HEAD}")
    return depth(~core) <= thresholds.thin


def middle(outline: Outline, up: Floats | None = None) -> Floats:
    """Return where most is like brain: near the top, or if `up` is not known, within bone."""
    values, head, every = outline.grid.values[::4, ::4, ::4], outline.head[::4, ::4, ::4], 4.0
    like = (head & (values > -10) & (values < 100)).astype(np.float32)
    x = transform(outline.grid.affine, every * np.moveaxis(np.indices(like.shape), 0, -1))
    if up is None:
        like *= 1 + _sides_with_bone(outline) ** 4
    else:
        like *= x @ up > np.max(x[head] @ up) - _CEREBRUM
    share = ndimage.gaussian_filter(like, 25 / every, mode="constant")
    return x[np.unravel_index(np.argmax(share), share.shape)]


def _sides_with_bone(outline: Outline) -> Floats:
    """Count in how many of the grid's six directions there is bone, from every fourth voxel."""
    bone = coarse(coarse(outline.head & (outline.grid.values > outline.thresholds.dense)) > 0) > 0
    sides = np.zeros(bone.shape, np.float32)
    for axis in range(3):
        sides += np.maximum.accumulate(bone, axis)
        sides += np.flip(np.maximum.accumulate(np.flip(bone, axis), axis), axis)
    return sides


def _without_trunk(body: Outline) -> Outline:
    """Cut off the shoulders."""
    index = 4 * np.argwhere(body.head[::4, ::4, ::4])
    index = index[np.linalg.norm(index - body.grid.index(middle(body)), axis=1) < _REACH]
    lower = np.maximum(index.min(axis=0) - 10, 0)
    upper = np.minimum(index.max(axis=0) + 10, body.head.shape)
    box = tuple(map(slice, lower, upper))
    return replace(
        body, grid=body.grid.part(lower, upper), head=body.head[box], deep=body.deep[box]
    )
