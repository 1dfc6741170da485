"""Scans that cannot be used, or only with care."""

import logging

import numpy as np

from eit_oed.anatomy.ct import morphology
from eit_oed.anatomy.ct.brain import Brain, across_slices
from eit_oed.anatomy.ct.completion import BASE, VERTEX
from eit_oed.anatomy.ct.grid import Grid, Slices
from eit_oed.anatomy.ct.outline import Outline
from eit_oed.anatomy.ct.thresholds import THRESHOLDS, Thresholds
from eit_oed.anatomy.orientation import Lie
from eit_oed.arrays import Floats, Mask, unit
from eit_oed.errors import InputError

logger = logging.getLogger(__name__)

_THINNEST_SLAB, _LEAST_SEEN = 60.0, 0.6
"""The least extent across the slices, and the least part of the cavity that a scan must show."""
_THICK, _WIDEST_GAP = 8.0, 25.0
_WHOLE = "Give a series that covers the head from the skull base to the vertex."
_UNWINDOWED = "Export the scan again, without a window or an offset."
STRIPPED = (
    "shows a brain alone: skull and scalp are missing, as after skull stripping. The head is made "
    "from them, so give the whole scan."
)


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


def checked(grid: Grid, thresholds: Thresholds) -> Grid:
    """Return a grid, unless it has no air or no bone. Tell of values that are clipped."""
    values = grid.values[::2, ::2, ::2][grid.seen[::2, ::2, ::2]]
    if stripped(values, thresholds):
        raise InputError(f"This scan {STRIPPED}")
    if len(values) and np.mean(values < thresholds.skin) < 1e-3:
        low, high = np.percentile(values, [0.1, 99.9])
        raise InputError(
            f"Its values run from {low:.0f} to {high:.0f}, and are no Hounsfield units, in which "
            f"air has -1000. {_UNWINDOWED}"
        )
    top = _ceiling(values[values > thresholds.skin])
    if top < thresholds.clipped[0]:
        raise InputError(
            f"Its values are clipped at {top:.0f} HU, where bone has over 1000. The skull's "
            f"surfaces lie at half of its peak, and cannot be found. {_UNWINDOWED}"
        )
    if top < thresholds.clipped[1]:
        logger.warning(
            "The bone's values are clipped at %.0f HU, so the skull may come out too thick and "
            "the brain too small. %s",
            *(top, _UNWINDOWED),
        )
    return grid


def stripped(values: Floats, thresholds: Thresholds = THRESHOLDS) -> bool:
    """Tell whether values are those of a brain with neither bone nor fat, in zeros or in air."""
    matter = values[(values > thresholds.skin) & (np.abs(values) > 0.5)]
    if not 0 < len(matter) < 0.8 * values.size or _ceiling(matter) < np.inf:
        return False
    low, high = thresholds.brain_levels
    bone, fat = np.mean(matter > thresholds.dense), np.mean(matter < thresholds.fat)
    return bool(low < np.median(matter) < high and bone < 0.02 and fat < 0.1)


def _ceiling(matter: Floats) -> float:
    """Return the value at which the densest matter piles up, or infinity if it thins out."""
    if not len(matter):
        return np.inf
    top, usual = np.percentile(matter, [99.5, 50])
    piled = top > usual + 20 and np.mean(np.abs(matter - top) < 0.005 * (top - usual)) > 0.02
    return float(top) if piled else np.inf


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


def streaked(body: Outline, brain: Brain) -> Mask:
    """Warn of metal, and return the brain's planes that its streaks may cross: (planes, 1, 1)."""
    thresholds, grid = brain.thresholds, brain.grid
    metal = body.head & (body.grid.values > thresholds.metal)
    # Thick slices dilute a clip. Inside the skull, no bone can be mistaken for it.
    inside = brain.cavity & (grid.values > thresholds.compact)
    first = round(body.grid.index(grid.affine[:3, 3])[0])
    in_planes = metal.sum(axis=(1, 2))[first : first + len(inside)]
    counts = np.maximum(in_planes, inside.sum(axis=(1, 2)))
    crossed = (counts >= thresholds.clip) & brain.cavity.any(axis=(1, 2))
    if crossed.any() or metal.sum() > thresholds.least_metal:
        logger.warning(
            "The head holds about %.2g mL of metal. Its streaks can pass for a bleed or hide one, "
            "and the model takes it for bone. Look at the page.",
            max(metal.sum(), counts.sum()) / 1e3,
        )
    return across_slices(crossed[:, None, None], grid.gaps)


def check_streaks(blood: Mask, planes: Mask) -> None:
    """Say how much of a bleed that was found may be the streaks of metal."""
    if doubtful := np.sum(blood & planes):
        logger.warning(
            "%.1f of the bleed's %.1f mL lie in slices with metal, and are likely to include its "
            "streaks. If the page shows that, give the bleed's mask with --bleed, or --bleed none.",
            *(doubtful / 1e3, blood.sum() / 1e3),
        )


def check_contrast(brain: Brain, streaks: Mask) -> None:
    """Warn of a contrast agent, with which vessels pass for blood."""
    thresholds = brain.thresholds
    deep = morphology.depth(morphology.coarse(brain.cavity) == 1) > 4 + 0.6 * brain.grid.gaps.max()
    enhanced = brain.values > brain.level + thresholds.enhanced
    bright = morphology.fine(deep, brain.cavity.shape) & enhanced & ~streaks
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
