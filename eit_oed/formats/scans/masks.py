"""A lesion's mask, from labels or from a graded map."""

import logging
from pathlib import Path

import numpy as np
from scipy import ndimage

from eit_oed.arrays import Floats, Mask
from eit_oed.errors import InputError, listing
from eit_oed.formats.scans import volumes
from eit_oed.geometry.frames import Scan, to_ras

logger = logging.getLogger(__name__)

_FEW_LABELS = 8
"""A mask with more different values may be graded."""
_BORDER = 0.95
"""A value that has this part of a volume's faces is its background."""
_FAINT = 0.1
"""Parts of a graded mask that are left out are told of, if they are this large against the rest."""


def read_mask(key: str, path: Path, scan: Scan) -> tuple[Mask, Floats]:
    """Return the voxels that a file marks, and the matrix from an index to the scan's RAS mm."""
    volume = volumes.read_volume(path, "a lesion mask")
    values = _without_background(key, path, volume.values)
    if values.max() <= 0:
        raise InputError(
            f"{path} marks no voxel. Give a mask that is 1 on the lesion, and 0 around."
        )
    if volume.template not in (None, scan.template):
        spaces = "a scanner's coordinates", "a template's space, such as MNI 152"
        logger.warning(
            "%s: %s says that it lies in %s, and the head's scan does not. It is placed as it "
            "stands, and may be centimetres off. Register it to the scan first.",
            *(key, path, spaces[bool(volume.template)]),
        )
    affine = volume.affine
    if scan.forms is not None and _on_voxels(affine, *scan.forms):
        logger.warning(
            "%s: %s has the scan's qform, which the import rejected for its sform, as for a tilted "
            "gantry. It is taken to lie on the scan's voxels, and is moved with them.",
            *(key, path),
        )
        affine = scan.forms[0] @ np.linalg.inv(scan.forms[1]) @ affine
    in_metres = abs(np.linalg.det(affine)) < 1e-5  # no voxel is that small in mm
    if not volume.oriented and scan.axes != "RAS":  # it has the axes of the head's source
        turn = np.eye(4)
        turn[:3, :3] = to_ras(scan.axes, "The scan's axes")
        affine = turn @ affine
    elif scan.axes != "RAS":
        logger.warning(
            "%s: the mask is read in RAS, as NIfTI prescribes, although the head's source "
            "has %s axes. Check the ROI's side in the report.",
            *(key, scan.axes),
        )
    return _marked(key, path, values), np.diag([1e3 if in_metres else 1.0] * 3 + [1]) @ affine


def _on_voxels(affine: Floats, used: Floats, rejected: Floats) -> bool:
    """Tell whether a grid is that of the rejected form, perhaps cropped or with axes swapped."""
    to_rejected, to_used = (np.linalg.solve(form, affine) for form in (rejected, used))
    if np.allclose(to_used, np.rint(to_used), atol=0.02):
        return bool(np.allclose(to_rejected, np.eye(4), atol=0.02))
    return bool(np.allclose(to_rejected, np.rint(to_rejected), atol=0.02))


def _without_background(key: str, path: Path, values: Floats) -> Floats:
    """Clear a value other than zero that fills the volume's border."""
    border = np.concatenate([values.take([0, -1], axis).ravel() for axis in range(3)])
    level = np.median(border)
    if level <= 0 or np.mean(border == level) < _BORDER or np.all(values == level):
        return values
    logger.warning("%s: %s has %g all around, which is taken for background.", key, path, level)
    return np.where(values == level, 0, values)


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
