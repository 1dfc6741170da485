"""Scans that cannot be used, or only with care."""

import logging

import numpy as np

from eit_oed.anatomy.ct import morphology
from eit_oed.anatomy.ct.brain import Brain
from eit_oed.anatomy.ct.completion import BASE, VERTEX
from eit_oed.anatomy.ct.grid import Slices
from eit_oed.anatomy.ct.outline import Outline
from eit_oed.anatomy.orientation import Lie
from eit_oed.arrays import Mask, unit
from eit_oed.errors import InputError

logger = logging.getLogger(__name__)

_THINNEST_SLAB, _LEAST_SEEN = 60.0, 0.6
"""The least extent across the slices, and the least part of the cavity that a scan must show."""
_THICK, _WIDEST_GAP = 8.0, 25.0
_WHOLE = "Give a series that covers the head from the skull base to the vertex."


def check_extent(slices: Slices) -> None:
    """Refuse a thin slab, and one with a piece missing."""
    normal = unit(np.cross(*slices.planes[0, 1:]))
    gaps = np.abs(np.diff(slices.corners().mean(axis=1) @ normal))
    if not len(gaps):
        raise InputError("This is a single slice. Name the folder that holds its whole series.")
    if gaps.sum() < _THINNEST_SLAB:
        raise InputError(
            f"The slab is too thin to use: its {len(gaps) + 1} slices span {gaps.sum():.0f} mm. "
            + _WHOLE
        )
    if gaps.max() > _WIDEST_GAP:
        raise InputError(
            f"Slices are missing: there is a gap of {gaps.max():.0f} mm. Export the series again."
        )
    if np.median(gaps) > _THICK:
        logger.warning(
            "The slices are %.0f mm apart, so the skull comes out thick and a small bleed may be "
            "missed. Use thinner ones if there are any.",
            np.median(gaps),
        )


def check_cover(unseen: float, cavity: float, cuts: dict[str, float]) -> None:
    """Say how much of the head is guessed, and refuse to guess most of it. Volumes are in mm³."""
    if unseen > (1 - _LEAST_SEEN) * cavity:
        raise InputError(
            f"The slab is too thin to use: it shows about {1 - unseen / cavity:.0%} of the brain. "
            + _WHOLE
        )
    if ends := [f"{depth:.0f} mm of the {part}" for part, depth in cuts.items() if depth > 3]:
        aside = any(depth > 3 for part, depth in cuts.items() if part not in (VERTEX, BASE))
        hidden = f" It holds {unseen / 1e3:.0f} mL of the brain, where no bleed can be seen."
        logger.warning(
            "The scan%s cuts off about %s. That part is guessed from a typical head.%s",
            *("'s field of view" * aside, " and ".join(ends), hidden * (unseen > 1e3)),
        )


def check_lie(lie: Lie) -> None:
    """Say so if left and right rest on the stated axes alone."""
    if not lie.sure:
        logger.warning(
            "The shape in this scan does not confirm which way is forward and up, so left and "
            "right are %s alone. Check on the page that the nose is where it is marked.",
            lie.why,
        )


def check_content(body: Outline, brain: Brain) -> None:
    """Warn of metal and of contrast, which both pass for bone or blood."""
    thresholds = brain.thresholds
    if (
        metal := int(np.sum(body.head & (body.grid.values > thresholds.metal)))
    ) > thresholds.least_metal:
        logger.warning(
            "The head holds about %.0f mL of metal. Its streaks can pass for a bleed or hide one, "
            "and the model takes it for bone. Look at the page.",
            metal / 1e3,
        )
    deep = morphology.depth(morphology.coarse(brain.cavity) == 1) > 4 + 0.6 * brain.grid.gaps.max()
    bright = morphology.fine(deep, brain.cavity.shape) & (
        brain.values > brain.level + thresholds.enhanced
    )
    sizes = morphology.parts(bright)[1]
    if sizes.sum() > thresholds.least_enhanced and (
        np.sum(sizes > 5) >= thresholds.vessels or _thin(bright) > thresholds.least_enhanced
    ):
        logger.warning(
            "%.0f mL inside the brain are brighter than blood, as vessels are with contrast. They "
            "can pass for a bleed. Use the series without contrast, or give --bleed.",
            sizes.sum() / 1e3,
        )


def _thin(mask: Mask) -> int:
    """Count the voxels of a mask that belong to no lump."""
    return int(np.sum(mask & ~morphology.grown(~morphology.grown(~mask, 3), 5)))
