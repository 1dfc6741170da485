"""From the `lesion` section of a study to the lesion that the admission scan shows."""

import logging
from pathlib import Path

import numpy as np

from eit_oed.arrays import transform
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN, CSF
from eit_oed.models.first_lesion import FirstLesion
from eit_oed.study.heads import centre
from eit_oed.study.masks import read_mask
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

BLOOD = 0.7
"""In S/m, from Gabriel et al. 1996."""
RIM = 0.01
"""The ROI defaults to the first lesion and so many metres around it."""
_ISCHAEMIA = 0.7
"""An infarct's conductivity over that of the healthy tissue. This is assumed."""
_MOST_OUTSIDE, _NOTABLE = 0.5, 0.05
"""Parts of a mask outside the brain that are refused, and that draw a warning."""


def first_lesion(study: Study, head: Head) -> FirstLesion | None:
    """Return the study's first lesion in the frame of its first head, if it has one."""
    section, blood = study.lesion, study.lesion.conductivity or BLOOD
    ischaemia = (section.ischaemia or _ISCHAEMIA) if section.kind == "ischaemic" else None
    if section.volume is not None:
        middle = centre(study, "lesion", section, head)
        if head.layer_at(middle[None])[0] != BRAIN:
            raise study.error(
                "lesion.center", "it lies outside the brain. Check its frame and unit."
            )
        lesion = FirstLesion.ball(middle, section.volume, blood, ischaemia)
    elif section.mask is not None:
        lesion = FirstLesion(
            *read_mask(study, "lesion.mask", Path(section.mask), head), blood, ischaemia
        )
    else:
        if study.search.criterion == "growth":
            raise study.error(
                "search.criterion",
                '"growth" needs a first lesion. Give lesion.mask, or its center and volume.',
            )
        return None
    return _inside_the_skull(study, lesion, head)


def _inside_the_skull(study: Study, lesion: FirstLesion, head: Head) -> FirstLesion:
    """Cut a lesion off at the skull, and crop its voxels to it."""
    tissues, index = head.tissue_at(lesion.points), np.argwhere(lesion.mask)
    outside, key = tissues < BRAIN, "lesion.mask" if study.lesion.mask else "lesion.volume"
    if study.lesion.mask and outside.mean() > _MOST_OUTSIDE:
        raise study.error(
            key,
            f"{outside.mean():.0%} of {study.lesion.mask} lies outside the modelled brain. "
            "Check that it belongs to this scan, and use a whole head.",
        )
    if study.lesion_in_background and outside.mean() > _NOTABLE:
        logger.warning(
            "%s: %.0f %% of the lesion lies outside the modelled brain, and is left out.",
            *(key, 100 * outside.mean()),
        )
    if not np.any(~outside & (tissues != CSF)):
        raise study.error(
            key, "all of it is CSF in the head file. Check that it belongs to this head."
        )
    index = index[~outside]
    corner, to_head = index.min(axis=0), lesion.to_head.copy()
    mask = np.zeros(np.ptp(index, axis=0) + 1, dtype=bool)
    mask[tuple((index - corner).T)] = True
    to_head[:3, 3] = transform(to_head, corner.astype(float))
    return FirstLesion(mask, to_head, lesion.blood, lesion.ischaemia)
