"""From a mask's file to its marked voxels in the head frame."""

from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats, Mask
from eit_oed.errors import InputError
from eit_oed.geometry.head import Head
from eit_oed.study.heads import scan_of
from eit_oed.study.schema import Study


def read_mask(study: Study, key: str, path: Path, head: Head) -> tuple[Mask, Floats]:
    """Return the voxels that a key's file marks, and the matrix from an index to the head frame."""
    from eit_oed.formats.scans import masks

    scan = scan_of(study, key, head)
    try:
        mask, to_world = masks.read_mask(key, path, scan)
    except InputError as error:
        raise study.error(key, str(error)) from error
    return mask, np.linalg.inv(scan.to_nifti()) @ to_world
