"""From a mask's file to its marked voxels in the head frame."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from eit_oed.arrays import Floats, Mask
from eit_oed.errors import listing
from eit_oed.geometry.head import Head
from eit_oed.study.heads import scan_of
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

_FEW_LABELS = 8
"""A mask with more different values may be graded."""
_FAINT = 0.1
"""Parts of a graded mask that are left out are told of, if they are this large against the rest."""


def read_mask(study: Study, key: str, path: Path, head: Head) -> tuple[Mask, Floats]:
    """Return the voxels that a key's file marks, and the matrix from an index to the head frame."""
    from eit_oed.formats import nifti

    scan = scan_of(study, key, head)
    volume = nifti.read_volume(path, "a lesion mask")
    if volume.values.max() <= 0:
        raise study.error(key, f"{path} marks no voxel. Give a mask that is 1 on the lesion.")
    mask = _marked(key, path, volume.values)
    in_metres = abs(np.linalg.det(volume.affine)) < 1e-5  # no voxel is that small in mm
    to_world = np.diag([1e3 if in_metres else 1.0] * 3 + [1]) @ volume.affine
    scan = scan if volume.oriented else replace(scan, axes="RAS")
    if scan.axes != "RAS":
        logger.warning(
            "%s: the mask is read in RAS, as NIfTI prescribes, although the head's source "
            "has %s axes. Check the ROI's side in the report.",
            *(key, scan.axes),
        )
    return mask, np.linalg.inv(scan.to_nifti()) @ to_world


def _marked(key: str, path: Path, values: Floats) -> Mask:
    """Return the voxels of a mask: those with a label, or those above half if it is graded."""
    levels = np.unique(values[values > 0])
    whole = np.allclose(levels, np.maximum(np.round(levels), 1), atol=0.1)
    if whole and (len(levels) <= _FEW_LABELS or _patchwise(values, levels)):
        if len(levels) > 1:
            found = listing(f"{level:g}" for level in levels)
            logger.warning("%s: %s has the labels %s, and all count as lesion.", key, path, found)
        return values > 0
    # A resampled probability overshoots 1, and one that is stored in bytes runs up to 255.
    half = (min(levels[-1], 1.0) if levels[-1] < 1.5 else levels[-1]) / 2
    logger.info("%s: %s is graded, and marks the voxels from %.3g up.", key, path, half)
    blobs = ndimage.label(values >= half / 4)[0]
    faint = (blobs > 0) & ~np.isin(blobs, blobs[values >= half])
    if faint.sum() > _FAINT * np.sum(values >= half):
        logger.warning(
            "%s: %s has separate parts of %d voxels that stay below %.3g, and are left out. "
            "To keep them, save it with ones and zeros.",
            *(key, path, faint.sum(), half),
        )
    return values >= half


def _patchwise(values: Floats, levels: Floats) -> bool:
    """Tell labels from grades. A label's voxels seldom border on another's."""
    own, beside = values[:-1][values[:-1] > 0], values[1:][values[:-1] > 0]
    level, differs = np.searchsorted(levels, own), (beside > 0) & (beside != own)
    return bool(np.median(np.bincount(level, differs) / np.maximum(np.bincount(level), 1)) < 0.25)
