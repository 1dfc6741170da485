"""From a CT's slices to a label for each voxel."""

from dataclasses import dataclass

import numpy as np

from eit_oed.anatomy.ct import (
    bleed,
    brain,
    completion,
    infarct,
    morphology,
    outline,
    quality,
    skull,
)
from eit_oed.anatomy.ct.bleed import Bleeds
from eit_oed.anatomy.ct.brain import Brain
from eit_oed.anatomy.ct.completion import BASE, VERTEX
from eit_oed.anatomy.ct.grid import Grid, Slices, boxed, resample
from eit_oed.anatomy.ct.infarct import Infarcts
from eit_oed.anatomy.ct.pillow import without_pillow
from eit_oed.anatomy.ct.rays import Template
from eit_oed.anatomy.ct.thresholds import THRESHOLDS, Thresholds
from eit_oed.anatomy.labels import Labelling
from eit_oed.anatomy.orientation import Lie, Stated
from eit_oed.arrays import Floats, Ints, Mask, transform
from eit_oed.errors import InputError
from eit_oed.geometry import tissues

BRAIN, CSF, BONE, SCALP, BLOOD = 2, 3, 4, 5, 9
"""SimNIBS's tags."""
AIR = 12
"""Within the head. It has no tag, and is written as 0."""
LABELLING = Labelling(
    {SCALP: tissues.SCALP, BONE: tissues.SKULL, AIR: tissues.SKULL}
    | {BRAIN: tissues.BRAIN, BLOOD: tissues.BRAIN, CSF: tissues.CSF},
    "segmented from the CT",
)
"""In a head file, a bleed is brain tissue, and air conducts as little as bone."""

_AS_THE_HEADER = Stated(binding=True)

type Hint = Floats | tuple[Mask, Floats] | bool
"""A point in a lesion, its mask with the affine to RAS, or whether to look for one."""


@dataclass(frozen=True, eq=False)
class Segmented:
    """A CT and its labels, on one grid that holds the whole head."""

    grid: Grid
    labels: Ints
    infarct: Mask
    """Its voxels have the label of brain."""
    brain_level: float
    doubtful: list[Floats]
    """Points in RAS, at bright patches that were not taken for a bleed."""
    cysts: list[Floats]
    """The same, at dark patches that were taken for CSF and not for an infarct."""
    foreign: float
    """The volume of holder, pillows and tubes, and of the ears, in mm³."""
    guessed: dict[str, float]
    """The depths of `vertex` and `base` beyond the scan, and the `cavity`'s volume there."""
    lie: Lie


def segment(
    slices: Slices,
    bleed_hint: Hint = True,
    infarct_hint: Hint = True,
    stated: Stated = _AS_THE_HEADER,
    thresholds: Thresholds = THRESHOLDS,
) -> Segmented:
    """Label scalp, bone, air, CSF, brain and blood, and complete what the scan cuts off."""
    quality.check_extent(slices)
    body = outline.find(quality.checked(resample(slices), thresholds), thresholds)
    grid, bones = body.grid, skull.find(body, stated)
    body = without_pillow(body, bones)
    surfaces = completion.surfaces(bones, body.head)
    labels = np.zeros(grid.values.shape, np.uint8)
    labels[body.head] = SCALP
    enclosed = body.head | bones.rays.within(surfaces.radii[tissues.SCALP] - thresholds.sinus_depth)
    labels[enclosed & grid.seen & (grid.values < thresholds.skin)] = AIR
    labels[bones.bone & body.head] = BONE
    labels[bones.cavity] = BRAIN
    labels[bones.cavity & (grid.values < thresholds.skin)] = AIR

    corners = morphology.bounds(bones.cavity, 8)
    matter = brain.measure(grid.part(*corners), boxed(bones.cavity, *corners, 0), thresholds)

    lower, upper = surfaces.bounds(grid)
    whole, labels = grid.part(lower, upper), boxed(labels, lower, upper, 0)
    for label, mask in zip((SCALP, BONE, BRAIN), surfaces.masks(whole), strict=True):
        labels[mask] = label
    cavity = labels == BRAIN
    unseen = float(np.sum(cavity & ~whole.seen))
    quality.check_cover(unseen, float(cavity.sum()), surfaces.cuts)
    quality.check_lie(bones.lie)
    streaks = quality.streaked(body, matter)
    quality.check_contrast(matter, streaks)
    labels[brain.lining(cavity, thresholds)] = CSF

    blood = _bleeds(matter, bones.typical, bleed_hint)
    if not isinstance(bleed_hint, tuple):
        quality.check_streaks(blood.mask, streaks)
    dark = _infarcts(infarct.compare(matter, bones.typical, blood.mask), streaks, infarct_hint)
    box, infarcted = tuple(map(slice, *(c - lower for c in corners))), np.zeros_like(cavity)
    inside = labels[box]
    inside[brain.fluid(matter, blood.mask) & ~dark.tissue & (inside == BRAIN)] = CSF
    if isinstance(infarct_hint, tuple):
        inside[dark.mask & (inside == CSF)] = BRAIN
    inside[blood.mask] = BLOOD
    infarcted[box] = dark.mask & (inside == BRAIN)
    if not isinstance(infarct_hint, bool) and infarcted.sum() < 0.5 * dark.mask.sum():
        raise InputError(
            "--infarct: most of it is the bleed. Mark the infarct alone, or give --bleed none."
        )
    return Segmented(
        whole,
        labels,
        infarcted,
        matter.level,
        [transform(matter.grid.affine, index) for index in blood.doubtful],
        [transform(matter.grid.affine, index) for index in dark.doubtful],
        body.foreign,
        {"vertex": surfaces.cuts[VERTEX], "base": surfaces.cuts[BASE], "cavity": unseen},
        bones.lie,
    )


def _bleeds(matter: Brain, typical: Template, hint: Hint) -> Bleeds:
    if isinstance(hint, bool):
        return bleed.find(matter, typical) if hint else Bleeds(np.zeros_like(matter.cavity), [])
    if isinstance(hint, tuple):
        return bleed.from_mask(matter, *hint)
    return bleed.at_point(matter, hint)


def _infarcts(sides: infarct.Sides, streaks: Mask, hint: Hint) -> Infarcts:
    """A hint says what is named. Dark tissue that the search finds is brain in any case."""
    found = infarct.find(sides, streaks)
    if isinstance(hint, bool):
        return found if hint else Infarcts(np.zeros_like(found.mask), found.tissue, [])
    if isinstance(hint, tuple):
        mask = infarct.from_mask(sides.brain, *hint)
    else:
        mask = infarct.at_point(sides, hint)
    return Infarcts(mask, found.tissue | mask, [])
