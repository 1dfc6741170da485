"""A pad as dense as tissue that the head rests on, with no air to part them.

A thick neck, a roll of fat or a swelling also add to the back of the head. But these end at the
inion or taper into the scalp, where a pad reaches higher and ends at a rim.
"""

import logging
from dataclasses import replace

import numpy as np
from scipy import ndimage

from eit_oed.anatomy.ct import morphology, rays
from eit_oed.anatomy.ct.outline import Outline
from eit_oed.anatomy.ct.skull import Skull
from eit_oed.anatomy.ct.thresholds import Thresholds
from eit_oed.arrays import Floats, Mask
from eit_oed.geometry.tissues import BRAIN, SCALP

logger = logging.getLogger(__name__)

_ABOVE_THE_NECK = 0.2
"""The sine of a ray's rise. It passes about 2 cm above the inion."""


def without_pillow(body: Outline, skull: Skull) -> Outline:
    """Cut off what makes the back of the head too thick, and continue the scalp beneath it."""
    cast, typical, thresholds = skull.rays, skull.typical, body.thresholds
    _, forward, up = (rays.DIRECTIONS @ typical.turn).T
    matter = cast.along(body.head & (body.grid.values > thresholds.skin))
    inner, skin = rays.last(cast.along(skull.cavity)), rays.last(matter)
    usual = inner + typical.radii(SCALP) - typical.radii(BRAIN)
    covered = skin > inner + 2
    if not (vault := covered & (up > 0) & (forward > -0.3)).any():
        return body
    usual += np.median((skin - usual)[vault])
    swollen = (forward < -0.4) & (up > -0.05) & (skin > usual + thresholds.swollen)
    if swollen.mean() < thresholds.least_pad:
        return body
    excess = np.where(covered, skin - usual, np.nan)
    high = swollen & (up > _ABOVE_THE_NECK)
    if high.mean() < thresholds.least_pad / 4 or _rim(excess, high, swollen, up) < thresholds.rim:
        logger.warning(
            "The back of the head is up to %.0f mm thicker than usual. That has the shape of a "
            "neck or a swelling, and is kept. Check on the page that it is no pillow.",
            np.percentile(excess[swollen], 95),
        )
        return body
    near = usual[:, None] + thresholds.pressed > rays.STEPS
    bone = np.maximum(inner, rays.last(cast.along(skull.bone) & near))
    gap = np.minimum(skin, rays.first(~matter & (bone[:, None] + 1 < rays.STEPS)))
    behind = forward < -0.2
    pressed = behind & (gap > usual + thresholds.pressed)
    cover = rays.smooth(np.where(covered & ~pressed & (up > -0.3), gap - usual, np.nan), 0 * up, 4)
    values = cast.along(body.grid.values)
    outer = matter & high[:, None] & ((usual + skin)[:, None] / 2 < rays.STEPS)
    pad = _start_of_the_pad(values, values[outer], usual + cover, gap, thresholds)
    reach = np.maximum(np.where(pressed, pad, gap + 1), bone + thresholds.pressed)
    head = morphology.largest(body.head & cast.within(np.where(behind, reach, np.inf)))
    cut = float(body.head.sum() - head.sum())
    logger.warning(
        "About %.0f mL as dense as tissue lie against the back of the head, as a pillow does. They "
        "are left out, and the skin beneath is guessed. Look at the page.",
        cut / 1e3,
    )
    return replace(body, head=head, foreign=body.foreign + cut)


def _rim(excess: Floats, high: Mask, swollen: Mask, up: Floats) -> float:
    """Return by how much a swelling's upper edge falls within a centimetre, in mm."""
    around = rays.neighbours()[high, :24]
    above = (up[around] > up[high, None]) & ~swollen[around] & np.isfinite(excess[around])
    falls = excess[high] - np.where(above, excess[around], np.inf).min(axis=1)
    return float(np.percentile(falls[np.isfinite(falls)], 75)) if above.any() else np.inf


def _start_of_the_pad(
    values: Floats, pad: Floats, guess: Floats, end: Floats, thresholds: Thresholds
) -> Floats:
    """Return where the pad begins on each ray: at the guessed skin, or beyond all other tissue.

    So a thick neck is kept beside the pad and under it, if its fat or muscle differ from the
    values of the `pad`.
    """
    within = (guess[:, None] < rays.STEPS) & (end[:, None] - 3 > rays.STEPS)
    level = np.median(pad)
    tolerance = max(thresholds.pad_material, 3 * float(np.median(np.abs(pad - level))))
    unlike = np.abs(values - level) > tolerance
    tissue = within & unlike & (values > thresholds.aerated) & (values < thresholds.dense)
    last = rays.last(ndimage.binary_opening(tissue, np.ones((1, 3), bool)))
    start = np.where(last > end - 6, end + 1, np.maximum(last + 1, guess))
    return np.median(start[rays.neighbours()[:, :9]], axis=1)
