"""A lesion's mask, from labels or from a graded map."""

import logging
from pathlib import Path

import numpy as np
from scipy import ndimage

from eit_oed.arrays import Floats, Mask
from eit_oed.errors import listing

logger = logging.getLogger(__name__)

_FEW_LABELS = 8
"""A mask with more different values may be graded."""
_FAINT = 0.1
"""Parts of a graded mask that are left out are told of, if they are this large against the rest."""


def marked(key: str, path: Path, values: Floats) -> Mask:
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
