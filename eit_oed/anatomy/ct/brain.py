"""The level of a scan's own brain, and its CSF."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from eit_oed.anatomy.ct.grid import Grid
from eit_oed.anatomy.ct.morphology import coarse, depth, fine, grown
from eit_oed.anatomy.ct.outline import DENSE, NO_HEAD
from eit_oed.anatomy.ct.skull import FAT
from eit_oed.arrays import Floats, Mask
from eit_oed.errors import InputError

_LEVELS = 10.0, 65.0
"""The bounds of a brain's median, in Hounsfield units."""
_FLUID = 12.0
"""CSF has about 25 Hounsfield units less than the brain. This is halfway."""
_SHALLOW = 16.0
"""Sulci and venous sinuses lie within so many mm of the skull."""
_SULCUS, _SULCUS_WIDTH = 6.0, 7
"""A sulcus is narrower than a slice is thick, so it is only so much darker. It counts if it is
narrower than so many mm."""
_OEDEMA, _OEDEMA_WIDTH = 18.0, 6
"""Oedema may be so much darker than the brain, within so many voxels of a bleed."""
_LINING = 3
"""The skull's glare hides the CSF that lines it, so this many voxels are taken to be CSF. On a
curved skull they are 2.5 mm thick."""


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


def measure(grid: Grid, cavity: Mask) -> Brain:
    """Smooth the tissue inside the skull, and find its level."""
    dense = grid.values > DENSE
    soft = cavity & ~dense & (grid.values > FAT)
    clear = soft & ~across_slices(grown(dense, 2), grid.gaps)
    level = float(np.median(grid.values[clear])) if clear.sum() > 0.3 * cavity.sum() else np.nan
    if not _LEVELS[0] < level < _LEVELS[1]:
        found = (
            f"has {level:.0f} HU, where a brain has 25 to 45"
            if level > FAT
            else "is no soft tissue"
        )
        raise InputError(f"What lies inside the bones {found}. {NO_HEAD}")
    pairs = clear[:, :-2] & clear[:, 2:]
    noise = 1.05 * np.median(np.abs(grid.values[:, :-2] - grid.values[:, 2:])[pairs])
    width = float(np.clip(noise / 5, 0.7, 1.6))
    weight = ndimage.gaussian_filter(soft.astype(np.float32), width, truncate=2.5)
    total = ndimage.gaussian_filter(soft * grid.values, width, truncate=2.5)
    values = np.where(soft, total / np.maximum(weight, 1e-3), grid.values)
    deep = fine(depth(coarse(cavity) > 0.5) > _SHALLOW, cavity.shape)
    return Brain(grid, cavity, deep, values, clear, float(np.median(values[clear])))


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
    darker = brain.level - brain.values
    narrow = ndimage.grey_closing(brain.values, _SULCUS_WIDTH) > brain.level
    dark = (darker > _FLUID) | (~brain.deep & narrow & (darker > _SULCUS))
    oedema = grown(blood, _OEDEMA_WIDTH) & (darker < _OEDEMA)
    return brain.cavity & dark & ~oedema & (brain.values > FAT)


def lining(cavity: Mask) -> Mask:
    """Return the layer of CSF under the skull."""
    return cavity & grown(~cavity, _LINING)
