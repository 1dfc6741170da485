"""From the `lesion` section of a study to the lesion that the admission scan shows."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eit_oed.arrays import transform
from eit_oed.geometry import atlas
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN, CSF
from eit_oed.models.first_lesion import FirstLesion
from eit_oed.study.heads import centre, read_mask
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

BLOOD = 0.7
"""In S/m, from Gabriel et al. 1996."""
RIM = 0.01
"""The ROI defaults to the first lesion and so many metres around it."""
NEEDED = "needs a first lesion. Give lesion.mask, or its volume with center or site."
_ISCHAEMIA = 0.7
"""An infarct's conductivity over that of the healthy tissue. This is assumed."""
_MOST_OUTSIDE, _NOTABLE = 0.5, 0.05
"""Parts of a mask outside the brain that are refused, and that draw a warning."""


def first_lesions(study: Study, heads: Sequence[Head]) -> list[list[FirstLesion]]:
    """Return those of each head: none, one, or one at each of the study's sites.

    A site is found in each head's own brain. Any other lesion lies where it does in the first.
    """
    section, blood = study.lesion, study.lesion.conductivity or BLOOD
    ischaemia = (section.ischaemia or _ISCHAEMIA) if section.kind == "ischaemic" else None

    def ball(head: Head, site: str | None) -> FirstLesion:
        middle = (
            centre(study, "lesion", section, head) if site is None else atlas.site(head, site)[0][0]
        )
        if head.layer_at(middle[None])[0] != BRAIN:
            if site is None:
                raise study.error(
                    "lesion.center", "it lies outside the brain. Check its frame and unit."
                )
            raise study.error(
                "lesion.site" if section.site else "lesion.sites",
                f"the {site} lies outside the brain of {head.name}. Use a whole head, or center.",
            )
        lesion = FirstLesion.ball(middle, section.volume or 0.0, blood, ischaemia)
        return _inside_the_skull(study, lesion, head, f"lesion in the {site}" if site else "lesion")

    if names := [section.site] if section.site else section.sites:
        return [[ball(head, site) for site in names] for head in heads]
    if section.volume is not None:
        return [[ball(heads[0], None)]] * len(heads)
    if section.mask is not None:
        marked = read_mask(study, "lesion.mask", Path(section.mask), heads[0])
        lesion = FirstLesion(*marked, blood, ischaemia)
        return [[_inside_the_skull(study, lesion, heads[0], "lesion")]] * len(heads)
    if study.about_growth:
        raise study.error("search.criterion", f'"{study.search.criterion}" {NEEDED}')
    return [[]] * len(heads)


def _inside_the_skull(study: Study, lesion: FirstLesion, head: Head, name: str) -> FirstLesion:
    """Cut a lesion off at the skull, and crop its voxels to it."""
    tissues, index = head.tissue_at(lesion.points), np.argwhere(lesion.mask)
    outside, key = tissues < BRAIN, "lesion.mask" if study.lesion.mask else "lesion.volume"
    if study.lesion.mask and outside.mean() > _MOST_OUTSIDE:
        raise study.error(
            key,
            f"{outside.mean():.0%} of {study.lesion.mask} lies outside the modelled brain. "
            "Check that it belongs to this scan, and use a whole head.",
        )
    if (study.lesion_in_background or study.lesion.sites) and outside.mean() > _NOTABLE:
        logger.warning(
            "%s: %.0f %% of the %s lies outside the modelled brain, and is left out.",
            *(key, 100 * outside.mean(), name),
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
