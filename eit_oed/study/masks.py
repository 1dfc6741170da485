"""From a mask's file to its marked voxels in the head frame."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats, Mask
from eit_oed.geometry.head import Head
from eit_oed.study.heads import scan_of
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)


def read_mask(study: Study, key: str, path: Path, head: Head) -> tuple[Mask, Floats]:
    """Return the voxels that a key's file marks, and the matrix from an index to the head frame."""
    from eit_oed.formats import mask_files, nifti

    scan = scan_of(study, key, head)
    volume = nifti.read_volume(path, "a lesion mask")
    if volume.values.max() <= 0:
        raise study.error(key, f"{path} marks no voxel. Give a mask that is 1 on the lesion.")
    mask = mask_files.marked(key, path, volume.values)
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
