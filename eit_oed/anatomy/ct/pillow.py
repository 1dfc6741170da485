"""A pad as dense as tissue that the head rests on, with no air to part them."""

import logging
from dataclasses import replace

import numpy as np

from eit_oed.anatomy.ct import morphology, rays
from eit_oed.anatomy.ct.outline import Outline
from eit_oed.anatomy.ct.skull import Skull
from eit_oed.geometry.tissues import BRAIN, SCALP

logger = logging.getLogger(__name__)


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
    if (
        np.mean((forward < -0.4) & (up > -0.05) & (skin > usual + thresholds.swollen))
        < thresholds.least_pad
    ):
        return body
    near = usual[:, None] + thresholds.pressed > rays.STEPS
    bone = np.maximum(inner, rays.last(cast.along(skull.bone) & near))
    own = np.minimum(skin, rays.first(~matter & (bone[:, None] + 1 < rays.STEPS)))
    behind = forward < -0.2
    pressed = behind & (own > usual + thresholds.pressed)
    cover = rays.smooth(np.where(covered & ~pressed & (up > -0.3), own - usual, np.nan), 0 * up, 4)
    reach = np.maximum(np.where(pressed, usual + cover, own + 1), bone + thresholds.pressed)
    head = morphology.largest(body.head & cast.within(np.where(behind, reach, np.inf)))
    cut = float(body.head.sum() - head.sum())
    logger.warning(
        "About %.0f mL as dense as tissue lie against the back of the head, as a pillow does. They "
        "are left out, and the skin beneath is guessed. Look at the page.",
        cut / 1e3,
    )
    return replace(body, head=head, foreign=body.foreign + cut)
