"""An infarct: a thick patch that is darker than the other hemisphere, and not as dark as CSF.

Its values are those of a sulcus or a ventricle's edge, where CSF and brain share a voxel. But these
are thin, and white matter and ventricles are alike on both sides.
"""

import logging
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from eit_oed.anatomy.ct import morphology
from eit_oed.anatomy.ct.brain import Brain, around, marked_voxels
from eit_oed.anatomy.ct.morphology import COARSE, coarse, depth, fine, grown
from eit_oed.anatomy.ct.rays import Template
from eit_oed.arrays import Floats, Mask
from eit_oed.errors import InputError

logger = logging.getLogger(__name__)

_MARGIN = 10
"""How far an outline may lie from its core, in mm."""
_BRIGHTEST = 8.0
"""Grey matter has at most this contrast. The falx and calcium count as no brighter."""


@dataclass(frozen=True, eq=False)
class Infarcts:
    """Masks on the brain's grid."""

    mask: Mask
    tissue: Mask
    """All that is dark and yet no CSF: the mask, and also such patches as a bleed's oedema."""
    doubtful: list[Floats]
    """The centres, as indices, of patches on one side that are as dark as CSF."""


@dataclass(frozen=True, eq=False)
class Sides:
    """A brain beside its mirror image, on the coarse grid. Blood counts as usual brain."""

    brain: Brain
    blood: Mask
    """On the brain's own grid."""
    values: Floats
    tissue: Floats
    """The values without sulci and other narrow dark things."""
    mirrored: Floats
    mirrored_tissue: Floats


def compare(brain: Brain, typical: Template, blood: Mask) -> Sides:
    """Mirror a brain in the skull's midplane."""
    soft = brain.cavity & ~grown(blood, 2) & (brain.values > brain.thresholds.fat)
    even = np.where(soft, np.minimum(brain.values, brain.level + _BRIGHTEST), brain.level)
    even = np.pad(even, [(0, n % COARSE) for n in even.shape], "edge")
    values = np.mean([even[i::2, j::2, k::2] for i, j, k in np.ndindex(2, 2, 2)], axis=0)
    values = ndimage.gaussian_filter(values, 0.5)
    tissue = ndimage.grey_closing(values, 3)
    across = typical.turn[:, 0] @ brain.grid.affine[:3, :3]
    middle = (brain.grid.index(typical.origin) - 0.5) / COARSE
    mirror = np.eye(3) - 2 * np.outer(across, across)
    mirrored, mirrored_tissue = (
        ndimage.affine_transform(v, mirror, middle - mirror @ middle, order=1, cval=brain.level)
        for v in (values, tissue)
    )
    return Sides(brain, blood, values, tissue, mirrored, mirrored_tissue)


def find(sides: Sides, streaks: Mask) -> Infarcts:
    """Find every dark patch on one side. A bleed's oedema and metal's `streaks` are none."""
    brain, thresholds = sides.brain, sides.brain.thresholds
    one_sided = sides.mirrored_tissue - sides.tissue > thresholds.asymmetry
    dark = (brain.level - sides.tissue > thresholds.hypodense) & one_sided
    from_blood = depth(coarse(sides.blood) == 0)
    # What surrounds a bleed is as thick as both together.
    cores = dark & _opened(dark | (from_blood <= 2 * COARSE), thresholds.infarct_radius)
    numbers, sizes = morphology.parts(cores)
    fluid = _fluid_level(sides, cores)
    explained = streaks[::COARSE] | (from_blood < thresholds.oedema_reach)
    mask, tissue = np.zeros_like(brain.cavity), np.zeros_like(brain.cavity)
    doubtful: list[Floats] = []
    for number in np.flatnonzero(COARSE**3 * sizes >= thresholds.least_infarct):
        core = numbers == number
        if _is_fluid(sides, core, fluid):
            doubtful.append(COARSE * np.argwhere(core).mean(axis=0))
            continue
        patch = _outlined(sides, core, fluid)
        tissue |= patch
        if explained[core].mean() < 0.5:
            mask |= patch
    return Infarcts(mask, tissue, doubtful)


def at_point(sides: Sides, x: Floats) -> Mask:
    """Outline the dark patch at a point in RAS, however small, and whatever the other side has."""
    brain, thresholds = sides.brain, sides.brain.thresholds
    near = coarse(around(brain, x, "infarct")) > 0.5
    contrast = brain.level - float(np.median(sides.tissue[near]))
    dark = brain.level - sides.tissue > max(0.6 * contrast, thresholds.hypodense)
    one_sided = dark & (sides.mirrored_tissue - sides.tissue > thresholds.asymmetry / 2)
    for cores in (_opened(d, thresholds.infarct_radius / 2) for d in (one_sided, dark)):
        if np.any(cores & near):
            numbers = morphology.parts(cores)[0]
            core = numbers == np.bincount(numbers[cores & near]).argmax()
            return _outlined(sides, core, _fluid_level(sides, core))
    raise InputError(
        f"--infarct {', '.join(f'{c:g}' for c in x)}: nothing there is darker than the brain's "
        f"{brain.level:.0f} HU as an infarct is. An early one may not show: give its mask."
    )


def from_mask(brain: Brain, marked: Mask, affine: Floats) -> Mask:
    """Bring a mask onto the grid, and say if it lies on blood. An early infarct need not show."""
    mask = marked_voxels(brain, marked, affine, "infarct")
    if (level := float(np.median(brain.values[mask]))) > brain.level + brain.thresholds.faint:
        logger.warning(
            "--infarct: the scan has %.0f HU under the mask and %.0f HU in the brain, where an "
            "infarct is no brighter. Look at the page, and check that the mask is not a bleed's.",
            *(level, brain.level),
        )
    return mask


def _opened(mask: Mask, radius: float) -> Mask:
    """Return what a ball can reach within a coarse mask."""
    return mask & (depth(depth(mask) <= radius) <= radius + 1)


def _fluid_level(sides: Sides, patches: Mask) -> float:
    """Return the value of this scan's CSF: that of the darkest millilitre outside some patches."""
    values = np.sort(sides.values[~grown(patches, 2)])
    return float(np.median(values[: 1000 // COARSE**3]))


def _is_fluid(sides: Sides, core: Mask, fluid: float) -> bool:
    inward, thresholds = depth(core), sides.brain.thresholds
    level = np.percentile(sides.values[inward >= 0.5 * inward.max()], 75)
    return bool(level < min(fluid + thresholds.above_fluid, sides.brain.level - thresholds.cystic))


def _outlined(sides: Sides, core: Mask, fluid: float) -> Mask:
    """Return a patch's voxels: those that are darker than its edge, but for the CSF among them."""
    brain, thresholds = sides.brain, sides.brain.thresholds
    part = morphology.box(core, _MARGIN // COARSE)
    box = tuple(slice(COARSE * s.start, COARSE * s.stop) for s in part)
    values, soft = brain.values[box], (brain.cavity & ~sides.blood)[box]
    darkest, level = np.percentile(sides.tissue[core], [20, 50])
    opposite = float(np.median(sides.mirrored_tissue[core]))
    one_sided = opposite - level > thresholds.asymmetry / 2
    healthy = opposite if one_sided else brain.level
    smooth = ndimage.gaussian_filter(np.clip(values, fluid, brain.level + _BRIGHTEST), 1.0)
    dark = soft & (smooth < min((level + healthy) / 2, brain.level - thresholds.hypodense))
    # A ventricle that it adjoins may be no darker, but has its twin on the other side.
    twinned = (brain.level - sides.mirrored[part] > thresholds.fluid) & one_sided
    wet = fine(twinned, values.shape) & brain.deep[box] & (values < darkest)
    wet |= smooth < min((darkest + fluid) / 2, darkest - thresholds.above_fluid)
    wet = grown(wet, 1, values < darkest)
    inner = fine(core[part], values.shape)
    reach = grown(inner, _MARGIN - 2, morphology.opened(dark & ~wet, morphology.BALL))
    result = np.zeros_like(brain.cavity)
    result[box] = ndimage.binary_fill_holes(grown(reach & dark, 2, dark)) & soft & ~wet
    return result
