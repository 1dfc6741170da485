"""Fresh blood inside the skull: thick patches that are brighter than that scan's own brain."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from eit_oed.anatomy.ct import morphology
from eit_oed.anatomy.ct.brain import POINT, Brain, across_slices, around, marked_voxels
from eit_oed.anatomy.ct.morphology import BALL, SMALL_BALL, grown, opened
from eit_oed.anatomy.ct.rays import Template
from eit_oed.arrays import Floats, Mask, transform, unit
from eit_oed.errors import InputError

logger = logging.getLogger(__name__)

_MARGIN = 16


@dataclass(frozen=True, eq=False)
class Bleeds:
    """Masks on the brain's grid."""

    mask: Mask
    doubtful: list[Floats]
    """The centres, as indices, of bright patches that are too small or too faint to be taken."""


def find(brain: Brain, typical: Template) -> Bleeds:
    """Find every clot. `typical` tells where the skull's midline and base are."""
    mask, doubtful = np.zeros_like(brain.cavity), []
    thresholds = brain.thresholds
    for excess in (thresholds.bright, thresholds.dim):
        numbers, sizes = morphology.parts(_cores(brain, brain.level + excess))
        for number in np.argsort(-sizes)[: np.count_nonzero(sizes >= thresholds.least_patch)]:
            if mask[core := numbers == number].any():
                continue
            box = morphology.box(core, 1)
            inward = ndimage.distance_transform_edt(core[box])
            middle = inward > 0.6 * inward.max()
            size = np.array([inward.max(), np.median(brain.values[box][middle]) - brain.level])
            centre = np.argwhere(middle).mean(axis=0) + [part.start for part in box]
            x, _, z = (transform(brain.grid.affine, centre) - typical.origin) @ typical.turn
            deep = brain.deep[box][middle].any()
            sinus = (abs(x) < thresholds.midline or z < thresholds.base) and not deep
            clots = thresholds.clots_at_sinuses if sinus else thresholds.clots
            bounds = np.array(clots[-1 if excess == thresholds.dim else 0 :])
            calcium = size[0] < thresholds.calcified[0] and size[1] > thresholds.calcified[1]
            if np.all(size >= bounds, axis=1).any() and not calcium:
                mask |= _outlined(brain, core)
            elif excess == thresholds.bright and np.all(size >= 0.8 * bounds, axis=1).any():
                doubtful.append(centre)
    for core, sure in _layers(brain, typical):
        if sure and not mask[core].any():
            mask |= _outlined(brain, core)
            logger.warning(
                "A thin layer of blood lies under the skull, whose glare hides part of it. Its "
                "volume may come out a third too small. Look at the page; --bleed takes a mask."
            )
        elif not mask[core].any():
            index = np.argwhere(core)
            doubtful.append(index[np.linalg.norm(index - index.mean(axis=0), axis=1).argmin()])
    return Bleeds(mask, [c for c in doubtful if not mask[tuple(np.rint(c).astype(int))]])


def _layers(brain: Brain, typical: Template) -> Iterator[tuple[Mask, bool]]:
    """Yield thin bright layers under the vault, as of a subdural bleed, and whether each is sure.

    Only the part counts where the skull crosses the slices steeply, and so hardly glares into them.
    What glare there is, is alike on both sides.
    """
    thresholds = brain.thresholds
    soft = brain.cavity & ~grown(brain.grid.values > thresholds.dense, 1)
    cores = opened(soft & (brain.values > brain.level + thresholds.layer), SMALL_BALL)
    numbers = morphology.parts(cores)[0]
    offsets = transform(brain.grid.affine, np.argwhere(cores) + 0.1) - typical.origin
    x, _, z = (offsets @ typical.turn).T
    steep = np.abs(unit(offsets) @ brain.grid.affine[:3, 0]) < thresholds.steep
    vault = (np.abs(x) > thresholds.midline) & (z > thresholds.base)
    counts = vault & (steep | (brain.grid.gaps.max() < 2))
    for side in (-1, 1):
        sizes = np.bincount(numbers[cores][counts & (side * x > 0)], minlength=1)
        opposite = np.sum(counts & (side * x < 0))
        for number in np.flatnonzero(sizes >= thresholds.layer_volumes[0]):
            sure = bool(sizes[number] >= max(thresholds.layer_volumes[1], 4 * opposite))
            yield numbers == number, sure


def at_point(brain: Brain, x: Floats) -> Bleeds:
    """Outline the bright patch at a point in RAS, however small or faint."""
    thresholds = brain.thresholds
    near = around(brain, x, "bleed")
    values = brain.values[near & brain.cavity & (brain.values < thresholds.dense)]
    excess = float(np.percentile(values, 80)) - brain.level if len(values) else 0.0
    contrast = np.clip(0.6 * excess, 0.8 * thresholds.faint, thresholds.bright)
    cores = _cores(brain, brain.level + contrast, SMALL_BALL)
    numbers = morphology.parts(cores)[0]
    if excess < thresholds.faint or not np.any(cores & near):
        raise InputError(
            f"--bleed {', '.join(f'{c:g}' for c in x)}: nothing there stands out from the brain's "
            f"{brain.level:.0f} HU as blood does. {POINT.format('bleed')} Or give a mask."
        )
    return Bleeds(_outlined(brain, numbers == np.bincount(numbers[cores & near]).argmax()), [])


def from_mask(brain: Brain, marked: Mask, affine: Floats) -> Bleeds:
    """Bring a mask onto the grid, and say if it does not lie on a bleed."""
    mask = marked_voxels(brain, marked, affine, "bleed")
    if (level := float(np.median(brain.values[mask]))) < brain.level + 8:
        logger.warning(
            "--bleed: the scan has %.0f HU under the mask and %.0f HU in the brain, so this is no "
            "fresh blood. Look at the page, and check that the mask belongs to this scan.",
            *(level, brain.level),
        )
    return Bleeds(mask, [])


def _cores(brain: Brain, threshold: float, ball: Mask = BALL) -> Mask:
    return opened(brain.clear & (brain.values > threshold), ball)


def _outlined(brain: Brain, core: Mask) -> Mask:
    """Return a clot's voxels: those that are brighter than its edge."""
    result, box = np.zeros_like(core), morphology.box(core, _MARGIN)
    core, values, cavity, clear = core[box], brain.values[box], brain.cavity[box], brain.clear[box]
    gaps = brain.grid.gaps[box[0]]
    gap = float(np.median(gaps[core.any(axis=(1, 2))]))
    inward, outward = (ndimage.distance_transform_edt(m) for m in (core, ~core))
    level = float(np.median(values[inward >= min(0.6 * inward.max(), 3 + gap / 2)]))
    threshold = _edge(values, clear & (outward < 4) & (inward < 4), level, brain)

    # Next to bone, a voxel's brightness says nothing, and it follows the nearest one that does.
    bone = values > min(level + 25, brain.thresholds.dense)
    glare = grown(bone, 1) & ~clear & (values > threshold)
    readable = cavity & ~glare
    bright = opened(readable & (values > threshold), SMALL_BALL)
    mask = grown(core & bright, int(3 + gap), bright)
    if np.any(grown(mask, 1) & glare):
        distance, nearest = ndimage.distance_transform_edt(~readable, return_indices=True)
        mask |= cavity & glare & mask[tuple(nearest)] & (distance < 3 + gap)
    mask = ndimage.binary_fill_holes(mask)
    skull = across_slices(grown(~cavity, 2), gaps)
    # A calcification within it is no blood.
    mask &= (brain.grid.values[box] < brain.thresholds.dense) | skull
    result[box] = _unshrunk(mask, values, readable, gap) if mask.any() else core
    return result


def _edge(values: Floats, border: Mask, level: float, brain: Brain) -> float:
    """Return the value at which a clot's border is steepest within the slices.

    That is halfway to whatever adjoins it, and a rim of oedema is darker than the brain.
    """
    halfway = (level + brain.level) / 2
    if not border.any():
        return halfway
    steepness = np.hypot(*np.gradient(values, axis=(1, 2)))[border] ** 3 + 1e-9
    steepest = np.quantile(values[border], 0.5, weights=steepness, method="inverted_cdf")
    least = max(halfway - 7, brain.level + 0.7 * brain.thresholds.faint)
    return float(np.clip(steepest, least, halfway + 3))


def _unshrunk(mask: Mask, values: Floats, readable: Mask, gap: float) -> Mask:
    """Give back what blurring took from a convex shape: as much as it would take again."""
    blurred = ndimage.gaussian_filter(mask.astype(np.float32), (np.hypot(gap / 2, 0.9), 1.1, 1.1))
    lost = int(mask.sum() - np.sum(blurred > 0.5))
    rim = np.flatnonzero(grown(mask, 1) & ~mask & readable)
    result = mask.copy()
    result.flat[rim[np.argsort(-values.flat[rim])[: max(lost, 0)]]] = True
    return result
