"""From the `roi` section of a study to a region of the head."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from eit_oed.arrays import transform
from eit_oed.geometry import regions
from eit_oed.geometry.head import BRAIN, Head
from eit_oed.geometry.regions import Region
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)


def region(study: Study, head: Head) -> Region:
    """Return the intersection of all that the section gives."""
    roi = study.roi
    bounds = roi.model_dump(exclude_none=True)
    lower = [bounds.get(f"{axis}_min", -np.inf) for axis in "xyz"]
    upper = [bounds.get(f"{axis}_max", np.inf) for axis in "xyz"]
    parts = [regions.box(lower, upper)]
    if roi.center is not None and roi.radius is not None:
        parts.append(regions.ball(roi.center, roi.radius))
    if roi.mask is not None:
        parts.append(_lesion(study, Path(roi.mask), head))
    return regions.intersection(parts)


def _lesion(study: Study, path: Path, head: Head) -> Region:
    from eit_oed.formats import nifti

    if head.scan is None:
        raise study.error(
            "roi.mask",
            f"a mask lies in a scan's coordinates, and the head {head.name} has no scan. "
            "Set head.model to a file from `eit-oed import-head`.",
        )
    volume = nifti.read_volume(path, "a lesion mask")
    probabilities = volume.values.dtype.kind == "f" and volume.values.max() <= 1
    mask = volume.values >= volume.values.max() / 2 if probabilities else volume.values > 0
    if volume.values.max() <= 0:
        raise study.error(
            "roi.mask", f"{path} marks no voxel. Give a mask that is 1 on the lesion."
        )
    in_metres = abs(np.linalg.det(volume.affine)) < 1e-5  # no voxel is that small in mm
    to_world = np.diag([1e3 if in_metres else 1.0] * 3 + [1]) @ volume.affine
    scan = head.scan if volume.oriented else replace(head.scan, axes="RAS")
    if scan.axes != "RAS":
        logger.warning(
            "roi.mask: the mask is read in RAS, as NIfTI prescribes, although the head's source "
            "has %s axes. Check the ROI's side in the report.",
            scan.axes,
        )
    to_head = np.linalg.inv(scan.to_nifti()) @ to_world
    x = transform(to_head, np.argwhere(mask).astype(float))
    x = x[:: 1 + len(x) // 200_000]
    below = x[:, 2] < 0
    outside = ~below & (head.layer_at(x) != BRAIN)
    if np.all(below | outside) and not study.roi.margin:
        raise study.error(
            "roi.mask",
            f"none of {path} lies in the modelled brain: {below.mean():.0%} is below the bottom "
            "plane. Check that it belongs to this scan, or import the head with a lower --bottom.",
        )
    for where, part in (("below the bottom plane", below), ("outside the brain", outside)):
        if part.any():
            logger.warning(
                "roi.mask: %.2g %% of the lesion lies %s, and is left out of the ROI.",
                *(100 * part.mean(), where),
            )
    return regions.voxels(mask, to_head, study.roi.margin)
