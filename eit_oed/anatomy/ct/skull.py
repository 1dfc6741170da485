"""The skull in a CT, and the space inside it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from eit_oed.anatomy import orientation, posture
from eit_oed.anatomy.ct import morphology, rays
from eit_oed.anatomy.ct.morphology import coarse, depth, fine, grown
from eit_oed.anatomy.ct.outline import NO_HEAD, Outline, middle
from eit_oed.anatomy.ct.rays import Rays, Template
from eit_oed.anatomy.ct.thresholds import Thresholds
from eit_oed.anatomy.orientation import Lie, Stated
from eit_oed.arrays import Floats, Mask
from eit_oed.errors import InputError
from eit_oed.geometry.tissues import BRAIN


@dataclass(frozen=True, eq=False)
class Skull:
    """Masks on the outline's grid."""

    bone: Mask
    cavity: Mask
    rays: Rays
    typical: Template
    lie: Lie


def find(outline: Outline, stated: Stated) -> Skull:
    """Find the bone, and fill the cavity up to it. A smooth surface bridges every hole."""
    grid, values, thresholds = outline.grid, outline.grid.values, outline.thresholds
    dense = outline.head & (values > thresholds.dense)
    numbers, sizes = morphology.parts(dense)
    wall = (sizes >= thresholds.island)[numbers]
    lie = _lie(outline, wall, stated)
    cast, typical, table = _inner_table(outline, wall, lie.in_file())
    bridge = rays.smooth(table, typical.radii(BRAIN), 4.0)

    walled = table < bridge + thresholds.wall
    allowed = cast.within(np.where(walled, bridge + thresholds.pocket, bridge + 1))
    allowed &= outline.deep | cast.within(np.where(walled, table + 3, 0))
    allowed &= grid.seen
    core = cast.within(np.minimum(table, bridge) - 3) & allowed & ~wall
    # Air cells and their thin walls average to the values of soft tissue.
    air_cells = grown(values < thresholds.aerated, 2)
    soft = allowed & ~dense & (values > thresholds.fat) & ~air_cells | core
    inner = morphology.largest(depth(coarse(soft) == 1) > 3)
    cavity = grown(fine(grown(inner, 1), soft.shape) & soft | core, 5, soft)

    # A fixed threshold would add the blur of thick slices to the skull on both sides.
    slope, steps = values < _edge(cast, typical, table, thresholds), int(2 + 0.6 * grid.gaps.max())
    ramp = allowed & slope & (values > 2 * thresholds.soft)
    cavity = ndimage.binary_fill_holes(_uphill(cavity, ramp, values, steps))
    bone = dense & ~cavity & ~_uphill(~dense & ~cavity, dense & slope & ~cavity, values, steps)
    covered = cast.within(np.where(_covered(cast, cavity, thresholds), np.inf, 0))
    bone |= grown(cavity, 2) & ~cavity & covered & outline.head
    return Skull(bone, cavity, cast, typical, lie)


def _covered(cast: Rays, cavity: Mask, thresholds: Thresholds) -> Mask:
    """Tell which rays meet bone as they leave the cavity, however thin it is."""
    beyond = rays.STEPS - rays.last(cast.along(cavity))[:, None]
    near = (beyond > -2) & (beyond < thresholds.wall)
    peak = np.max(near * cast.along(cast.grid.values), axis=1)
    around = np.percentile(peak[rays.neighbours()], 75, axis=1)
    return peak > np.maximum(thresholds.dense, thresholds.grazed * around)


def _uphill(mask: Mask, within: Mask, values: Floats, steps: int) -> Mask:
    """Grow a mask up the slopes of `values`, and stop short of the ridge that a thin bone is."""
    mask, height, free = mask.copy(), values.ravel(), (within & ~mask).ravel()
    front = np.flatnonzero(mask & grown(within & ~mask, 1))
    moves = np.outer([1, -1], mask.strides).reshape(-1, 1)
    for _ in range(steps):
        near, far = (np.clip(front + k * moves, 0, mask.size - 1) for k in (1, 2))
        rising = (height[front] < height[near]) & (height[near] < height[far])
        front = np.unique(near[free[near] & rising])
        mask.flat[front], free[front] = True, False
    return mask


def _edge(cast: Rays, typical: Template, table: Floats, thresholds: Thresholds) -> Floats:
    """Return, for each voxel, the value at the bone's surface: about half of the nearby peak.

    In the vault that is the mean peak of the rays around. Thick slices lower it, the more so the
    flatter the bone lies in them, and the surface is then at a larger part of it.
    """
    grid, values = cast.grid, np.minimum(cast.grid.values, thresholds.compact)
    beyond = rays.STEPS - table[:, None]
    in_bone = (beyond > 0) & (beyond < thresholds.pocket)
    peak = np.max(in_bone * cast.along(values), axis=1)[rays.neighbours()]
    level = peak.sum(axis=1) / np.maximum(np.count_nonzero(peak, axis=1), 1)
    planes = grid.index(cast.origin + np.minimum(table, 100)[:, None] * rays.DIRECTIONS)[:, 0]
    gaps = grid.gaps[np.clip(planes.astype(int), 0, len(grid.gaps) - 1)]
    blur = gaps / 2 * np.abs(rays.DIRECTIONS @ grid.affine[:3, 0])
    soft, (half, rise) = thresholds.soft, thresholds.bone_edge
    edge = soft + (half + rise * blur) * (level - soft)
    vault = cast.to_voxels(np.where(rays.DIRECTIONS @ typical.turn[:, 2] > -0.15, edge, 0))
    return np.where(vault > soft, vault, (ndimage.maximum_filter(values, (9, 7, 7)) + soft) / 2)


def _walls(outline: Outline, wall: Mask, origin: Floats) -> tuple[Floats, Floats, Mask]:
    """Cast rays from within a skull, and return what those find that meet it.

    That is the point of the inner table about `origin`, the cover beyond it, and whether the scan
    shows all of that cover.
    """
    cast = Rays(outline.grid, origin)
    table, unseen = rays.first(cast.along(wall)), rays.first(~cast.along(outline.grid.seen))
    skin = rays.last(cast.along(outline.head))
    met, whole = np.isfinite(table) & (table <= unseen), unseen > skin + 2
    if met.sum() < max(outline.thresholds.enclosed * np.sum(met | whole), 0.1 * len(met)):
        raise InputError(f"No skull encloses the middle of this scan. {NO_HEAD}")
    return table[met, None] * rays.DIRECTIONS[met], (skin - table)[met], whole[met]


def _lie(outline: Outline, wall: Mask, stated: Stated) -> Lie:
    """Settle how the head lay. Rays from near a wall would cross the far side's cover aslant."""
    origin = middle(outline)
    x = _walls(outline, wall, origin)[0]
    centroid = origin + 0.75 * np.average(x, axis=0, weights=np.linalg.norm(x, axis=1) ** 3)
    x, cover, whole = _walls(outline, wall, centroid)
    telling = len(x) > outline.thresholds.telling * len(rays.DIRECTIONS)
    likely = posture.likely_turns(x, cover, whole) if telling else posture.NO_SIGN
    return orientation.settle(stated, likely)


def _inner_table(outline: Outline, wall: Mask, rough: Floats) -> tuple[Rays, Template, Floats]:
    """Return rays from the skull's middle, the typical head, and where each ray meets bone."""
    origin, thresholds = middle(outline, rough[:, 2]), outline.thresholds
    for _ in range(2):
        typical = rays.template_head(origin + _walls(outline, wall, origin)[0], origin, rough)
        origin = typical.origin
    sized = np.all(typical.scale == np.clip(typical.scale, *thresholds.skull_scales))
    if typical.misfit > thresholds.skull_misfit or not sized:
        raise InputError(
            f"The bones in this scan have neither a skull's shape nor its size. {NO_HEAD}"
        )
    # A slab may not hold the head's middle, so the rays run through what is not seen.
    cast = Rays(outline.grid, origin)
    return cast, typical, rays.first(cast.along(wall))
