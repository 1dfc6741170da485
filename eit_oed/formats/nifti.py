"""NIfTI volumes: segmentations and masks in, reconstructions out."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from eit_oed import limits
from eit_oed.arrays import Floats, transform
from eit_oed.errors import InputError
from eit_oed.formats import files
from eit_oed.geometry import regions
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN_TISSUES
from eit_oed.meshing.tetrahedra import Tetrahedra

SUFFIXES = (".nii", ".nii.gz", ".mgz", ".mgh")
_VOXEL = 2.0
"""Of the volumes that are written, in mm."""


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxels, and where they are."""

    values: Any
    affine: Floats
    oriented: bool
    """Whether the header gives the affine, which then leads to RAS axes."""
    unit: str | None


def read_volume(path: Path, what: str) -> Volume:
    """Read a three-dimensional volume."""
    with files.reading(path, what):
        image: Any = nibabel.load(path)
        shape = image.shape
        if len(shape) < 3 or prod(shape[3:]) != 1:
            raise InputError(f"{path} has shape {shape}. Give {what} with three dimensions.")
        if prod(shape) > limits.VOXELS:
            raise InputError(
                f"{path} has {prod(shape):,} voxels, and the limit is {limits.VOXELS:,}. "
                "Resample it; voxels of 1 mm are enough."
            )
        values = np.nan_to_num(np.asarray(image.dataobj).reshape(shape[:3]), posinf=0, neginf=0)
        affine, header = image.affine, image.header
        if not abs(np.linalg.det(affine)) > 0:
            raise InputError(f"{path} has a singular affine. Mend its header.")
        if not isinstance(header, nibabel.Nifti1Header):
            return Volume(values, affine, True, "mm")
        unit = {"mm": "mm", "meter": "m"}.get(header.get_xyzt_units()[0])
        if header["sform_code"] > 0 or header["qform_code"] > 0:
            return Volume(values, affine, True, unit)
        return Volume(values, np.diag([*header.get_zooms()[:3], 1.0]), False, unit)


def write_volumes(fields: Mapping[Path, Floats], head: Head, brain: Tetrahedra) -> None:
    """Sample nodal fields of the brain on a grid along the scan's axes, in its coordinates."""
    to_scan = head.scan.to_nifti() if head.scan else np.diag([1e3, 1e3, 1e3, 1.0])
    outline = transform(to_scan, head.surface(head.spiral(2000)))
    affine = np.diag([_VOXEL, _VOXEL, _VOXEL, 1.0])
    affine[:3, 3] = outline.min(axis=0) - 2 * _VOXEL
    shape = np.ceil(np.ptp(outline, axis=0) / _VOXEL).astype(int) + 5
    index = np.indices(shape).reshape(3, -1).T.astype(float)
    x = transform(np.linalg.inv(to_scan) @ affine, index)
    inside = regions.box(brain.nodes.min(axis=0) - 1e-3, brain.nodes.max(axis=0) + 1e-3)(x)
    inside[inside] = np.isin(head.tissue_at(x[inside]), BRAIN_TISSUES)
    sample = brain.interpolation(x[inside])
    for path, field in fields.items():
        values = np.zeros(len(x), dtype=np.float32)
        values[inside] = sample @ field
        image = nibabel.Nifti1Image(values.reshape(shape), affine)
        image.set_qform(affine, "aligned")
        image.header.set_xyzt_units("mm")
        with files.writing(path) as partial:
            nibabel.save(image, partial)
