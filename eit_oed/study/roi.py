"""From the `roi` section of a study to a region of the head."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from eit_oed.arrays import Floats, Mask, transform
from eit_oed.errors import listing
from eit_oed.geometry import atlas, regions
from eit_oed.geometry.head import Head
from eit_oed.geometry.regions import Region
from eit_oed.geometry.tissues import BRAIN, CSF
from eit_oed.study.heads import centre, scan_of
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

_FEW_LABELS = 8
"""A mask with more different values may be graded."""
_FAINT = 0.1
"""Parts of a graded mask that are left out are told of, if they are this large against the rest."""
_MUCH_CSF = 0.25
"""Sulci fill less of any lesion than this."""
_WHOLE = 'Use a whole head: "adult-whole", or one imported without --dome and --bottom.'


def on_heads(study: Study, heads: Sequence[Head]) -> list[Region]:
    """Return, for each head, the brain tissue that lies in all that the section gives.

    A site is found in each head's own brain. Scan coordinates are those of the first head.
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
    return [regions.intersection([*parts, *_site(study, head), head.is_brain]) for head in heads]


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
    from eit_oed.formats import nifti

    scan = scan_of(study, "roi.mask", head)
    volume = nifti.read_volume(path, "a lesion mask")
    if volume.values.max() <= 0:
        raise study.error(
            "roi.mask", f"{path} marks no voxel. Give a mask that is 1 on the lesion."
        )
    mask = _marked(path, volume.values)
    in_metres = abs(np.linalg.det(volume.affine)) < 1e-5  # no voxel is that small in mm
    to_world = np.diag([1e3 if in_metres else 1.0] * 3 + [1]) @ volume.affine
    scan = scan if volume.oriented else replace(scan, axes="RAS")
    if scan.axes != "RAS":
        logger.warning(
            "roi.mask: the mask is read in RAS, as NIfTI prescribes, although the head's source "
            "has %s axes. Check the ROI's side in the report.",
            scan.axes,
        )
    to_head = np.linalg.inv(scan.to_nifti()) @ to_world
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


def _marked(path: Path, values: Floats) -> Mask:
    """Return the voxels of a mask: those with a label, or those above half if it is graded."""
    levels = np.unique(values[values > 0])
    whole = np.allclose(levels, np.maximum(np.round(levels), 1), atol=0.1)
    if whole and (len(levels) <= _FEW_LABELS or _patchwise(values, levels)):
        if len(levels) > 1:
            found = listing(f"{level:g}" for level in levels)
            logger.warning("roi.mask: %s has the labels %s, and all count as lesion.", path, found)
        return values > 0
    # A resampled probability overshoots 1, and one that is stored in bytes runs up to 255.
    half = (min(levels[-1], 1.0) if levels[-1] < 1.5 else levels[-1]) / 2
    logger.info("roi.mask: %s is graded, and marks the voxels from %.3g up.", path, half)
    blobs = ndimage.label(values >= half / 4)[0]
    faint = (blobs > 0) & ~np.isin(blobs, blobs[values >= half])
    if faint.sum() > _FAINT * np.sum(values >= half):
        logger.warning(
            "roi.mask: %s has separate parts of %d voxels that stay below %.3g, and are left out. "
            "To keep them, save it with ones and zeros.",
            *(path, faint.sum(), half),
        )
    return values >= half


def _patchwise(values: Floats, levels: Floats) -> bool:
    """Tell labels from grades. A label's voxels seldom border on another's."""
    own, beside = values[:-1][values[:-1] > 0], values[1:][values[:-1] > 0]
    level, differs = np.searchsorted(levels, own), (beside > 0) & (beside != own)
    return bool(np.median(np.bincount(level, differs) / np.maximum(np.bincount(level), 1)) < 0.25)
