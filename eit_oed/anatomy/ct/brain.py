"""The level of a scan's own brain, its CSF, and the places in it that a user names."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from eit_oed.anatomy.ct.grid import Grid
from eit_oed.anatomy.ct.morphology import coarse, depth, fine, grown
from eit_oed.anatomy.ct.outline import NO_HEAD
from eit_oed.anatomy.ct.thresholds import THRESHOLDS, Thresholds
from eit_oed.arrays import Floats, Mask, transform
from eit_oed.errors import InputError
from eit_oed.geometry import regions

logger = logging.getLogger(__name__)

POINT = "Give a point in the {}'s middle, in RAS millimetres: DICOM's x and y change sign."
_NEAR = 5.0
"""A point stands for all within so many mm."""


@dataclass(frozen=True, eq=False)
class Brain:
    """The space inside a skull, on a grid that is cut down to it."""

    grid: Grid
    cavity: Mask
    deep: Mask
    """The part of the cavity that is far from the skull."""
    values: Floats
    """Smoothed, without the help of any voxel that is denser than a clot."""
    clear: Mask
    """Where no bone shares a slice's thickness with the tissue."""
    level: float
    """The brain's median."""
    thresholds: Thresholds


def measure(grid: Grid, cavity: Mask, thresholds: Thresholds = THRESHOLDS) -> Brain:
    """Smooth the tissue inside the skull, and find its level."""
    dense = grid.values > thresholds.dense
    soft = cavity & ~dense & (grid.values > thresholds.fat)
    clear = soft & ~across_slices(grown(dense, 2), grid.gaps)
    level = float(np.median(grid.values[clear])) if clear.sum() > 0.3 * cavity.sum() else np.nan
    if not thresholds.brain_levels[0] < level < thresholds.brain_levels[1]:
        found = (
            f"has {level:.0f} HU, where a brain has 25 to 45"
            if level > thresholds.fat
            else "is no soft tissue"
        )
        raise InputError(f"What lies inside the bones {found}. {NO_HEAD}")
    pairs = clear[:, :-2] & clear[:, 2:]
    noise = 1.05 * np.median(np.abs(grid.values[:, :-2] - grid.values[:, 2:])[pairs])
    width = float(np.clip(noise / 5, 0.7, 1.6))
    weight = ndimage.gaussian_filter(soft.astype(np.float32), width, truncate=2.5)
    total = ndimage.gaussian_filter(soft * grid.values, width, truncate=2.5)
    values = np.where(soft, total / np.maximum(weight, 1e-3), grid.values)
    deep = fine(depth(coarse(cavity) > 0.5) > thresholds.shallow, cavity.shape)
    return Brain(grid, cavity, deep, values, clear, float(np.median(values[clear])), thresholds)


def across_slices(mask: Mask, gaps: Floats) -> Mask:
    """Grow a mask by most of a slice's thickness, into the slices on either side."""
    result = mask.copy()
    for step in range(1, int(0.8 * gaps.max()) + 1):
        reaches = (0.8 * gaps >= step)[:, None, None]
        result[step:] |= (mask & reaches)[:-step]
        result[:-step] |= (mask & reaches)[step:]
    return result


def fluid(brain: Brain, blood: Mask) -> Mask:
    """Return the ventricles, cisterns and sulci that the scan shows, but no oedema about blood."""
    darker, thresholds = brain.level - brain.values, brain.thresholds
    narrow = ndimage.grey_closing(brain.values, thresholds.sulcus_width) > brain.level
    dark = (darker > thresholds.fluid) | (~brain.deep & narrow & (darker > thresholds.sulcus))
    oedema = grown(blood, thresholds.oedema_width) & (darker < thresholds.oedema)
    return brain.cavity & dark & ~oedema & (brain.values > thresholds.fat)


def lining(cavity: Mask, thresholds: Thresholds) -> Mask:
    """Return the layer of CSF under the skull."""
    return cavity & grown(~cavity, thresholds.lining)


def around(brain: Brain, x: Floats, lesion: str) -> Mask:
    """Return the voxels about a point in RAS that is given for a "bleed" or an "infarct"."""
    if not brain.grid.at(brain.cavity, x[None])[0]:
        where = ", ".join(f"{c:g}" for c in x)
        raise InputError(f"--{lesion} {where} lies outside the skull. {POINT.format(lesion)}")
    offsets = zip(np.ogrid[tuple(map(slice, brain.cavity.shape))], brain.grid.index(x), strict=True)
    return np.asarray(sum((i - c) ** 2 for i, c in offsets)) <= _NEAR**2


def marked_voxels(brain: Brain, marked: Mask, affine: Floats, lesion: str) -> Mask:
    """Bring a lesion's mask onto the grid, and tell of what lies outside the skull."""
    index, mask = np.argwhere(brain.cavity), np.zeros_like(brain.cavity)
    x = transform(brain.grid.affine, index + 1e-3)  # never just between two of its voxels
    mask[tuple(index.T)] = regions.voxels(marked, affine)(x)
    share = mask.sum() / (marked.sum() * abs(np.linalg.det(affine)))
    if share < 0.5:
        raise InputError(
            f"--{lesion}: only {share:.0%} of the mask lies inside the skull. "
            f"Check that it was drawn on this scan, and that it marks only the {lesion}."
        )
    if share < 0.95:
        logger.warning(
            "--%s: %.0f %% of the mask lies outside the skull's cavity, and is left out.",
            *(lesion, 100 * (1 - share)),
        )
    return mask
