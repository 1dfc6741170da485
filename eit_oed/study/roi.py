"""From the `roi` section of a study to a region of the head."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eit_oed.arrays import transform
from eit_oed.geometry import atlas, regions
from eit_oed.geometry.head import Head
from eit_oed.geometry.regions import Region
from eit_oed.geometry.tissues import BRAIN, CSF
from eit_oed.study.heads import centre, read_mask
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

_MUCH_CSF = 0.25
"""Sulci fill less of any lesion than this."""
_WHOLE = 'Use a whole head: "adult-whole", or one imported without --dome and --bottom.'


def on_heads(study: Study, heads: Sequence[Head], defaults: Sequence[list[Region]]) -> list[Region]:
    """Return, for each head, the brain tissue that lies in all that the section gives.

    A site is found in each head's own brain. Scan coordinates are those of the first head. If the
    section gives nothing, a head's region is the union of its `defaults`.
    """
    roi = study.roi
    bounds = roi.model_dump(exclude_none=True)
    lower = [bounds.get(f"{axis}_min", -np.inf) for axis in "xyz"]
    upper = [bounds.get(f"{axis}_max", np.inf) for axis in "xyz"]
    parts = [regions.box(lower, upper)] if np.isfinite([lower, upper]).any() else []
    if roi.site is None and roi.radius is not None:
        parts.append(regions.ball(centre(study, "roi", roi, heads[0]), roi.radius))
    if roi.mask is not None:
        parts.append(_lesion(study, Path(roi.mask), heads[0]))
    found = []
    for head, default in zip(heads, defaults, strict=True):
        own = [*parts, *_site(study, head)] or [regions.union(default)] * bool(default)
        found.append(regions.intersection([*own, head.is_brain]))
    return found


def _site(study: Study, head: Head) -> list[Region]:
    if (name := study.roi.site) is None:
        return []
    centres, radius = atlas.site(head, name)
    radius, lowest = study.roi.radius or radius, head.above_bottom(centres).min()
    if lowest < -radius / 2 or head.height_above(centres, BRAIN).max() > 0:
        remedy = "Give roi.center instead." if head.closed else _WHOLE
        raise study.error("roi.site", f"the {name} lies outside the brain of {head.name}. {remedy}")
    if lowest < radius / 2:
        logger.warning("roi.site: the dome's bottom cuts off much of the %s. %s", name, _WHOLE)
    return [regions.union([regions.ball(x, radius) for x in centres])]


def _lesion(study: Study, path: Path, head: Head) -> Region:
    mask, to_head = read_mask(study, "roi.mask", path, head)
    x = transform(to_head, np.argwhere(mask).astype(float))
    x = x[:: 1 + len(x) // 200_000]
    below = head.above_bottom(x) < 0
    outside = ~below & (head.layer_at(x) != BRAIN)
    if np.all(below | outside) and not study.roi.margin:
        low = f" {below.mean():.0%} of it is below the dome. {_WHOLE}" if below.any() else ""
        raise study.error(
            "roi.mask",
            f"none of {path} lies in the modelled brain. Check that it belongs to this scan.{low}",
        )
    for where, part in (("below the bottom plane", below), ("outside the brain", outside)):
        if part.any():
            logger.warning(
                "roi.mask: %.2g %% of the lesion lies %s, and is left out of the ROI.",
                *(100 * part.mean(), where),
            )
    if (fluid := np.mean(head.tissue_at(x) == CSF)) > _MUCH_CSF:
        logger.warning(
            "roi.mask: %.0f %% of the lesion is CSF in the head file, and is left out of the ROI.",
            100 * fluid,
        )
    return regions.voxels(mask, to_head, study.roi.margin)
