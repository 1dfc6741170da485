"""NIfTI volumes: segmentations and masks in, reconstructions out."""

import logging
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
from eit_oed.formats import files, kinds
from eit_oed.geometry import regions
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN_TISSUES
from eit_oed.meshing.tetrahedra import Tetrahedra

logger = logging.getLogger(__name__)

SUFFIXES = (".nii", ".nii.gz", ".mgz", ".mgh", ".hdr", ".img")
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


def read_volume(path: Path, what: str, *, stacked: bool = False) -> Volume:
    """Read a three-dimensional volume, or if `stacked` perhaps a few along a fourth axis."""
    if not path.name.lower().endswith(SUFFIXES):
        kinds.refuse_known(path, what)
    with files.reading(path, what):
        image: Any = nibabel.load(path)
        shape = image.shape
        stack = (prod(shape[3:]),) * (prod(shape[3:]) > 1)
        if len(shape) < 3 or (stack and not (stacked and 3 <= stack[0] <= 12)):
            raise InputError(f"{path} has shape {shape}. Give {what} with three dimensions.")
        if prod(shape) > limits.VOXELS:
            raise InputError(
                f"{path} has {prod(shape):,} voxels, and the limit is {limits.VOXELS:,}. "
                "Resample it; voxels of 1 mm are enough."
            )
        values = np.nan_to_num(
            np.asarray(image.dataobj).reshape(*shape[:3], *stack), posinf=0, neginf=0
        )
        affine, header = image.affine, image.header
        if not abs(np.linalg.det(affine)) > 0:
            raise InputError(f"{path} has a singular affine. Mend its header.")
        if not isinstance(header, nibabel.Nifti1Header):
            if analyze := isinstance(header, nibabel.AnalyzeHeader):
                logger.warning(
                    "%s is in Analyze format, which has no orientation. It is read as SPM would, "
                    "so left and right may be swapped. Check the side, or save it as NIfTI.",
                    path,
                )
            return Volume(values, affine, not analyze or path.with_suffix(".mat").exists(), "mm")
        unit = {"mm": "mm", "meter": "m"}.get(header.get_xyzt_units()[0])
        if header["sform_code"] > 0 and header["qform_code"] > 0:
            _compare_forms(path, header, values)
        if header["sform_code"] > 0 or header["qform_code"] > 0:
            return Volume(values, affine, True, unit)
        logger.warning(
            "%s has neither sform nor qform, so its voxels' order is taken for its axes.", path
        )
        return Volume(values, np.diag([*header.get_zooms()[:3], 1.0]), False, unit)


def _compare_forms(path: Path, header: Any, values: Any) -> None:
    """Warn if a header's two affines disagree. Programs differ in which they believe."""
    sform, qform = header.get_sform(), header.get_qform()
    corners = np.array(list(np.ndindex(2, 2, 2)), dtype=float) * values.shape[:3]
    if np.abs(transform(sform - qform, corners)).max() > max(header.get_zooms()[:3]):
        middle = (
            np.argwhere(values > 0)[:, :3].mean(axis=0)
            if np.any(values > 0)
            else corners.mean(axis=0)
        )
        s, q = (", ".join(f"{c:.0f}" for c in transform(form, middle)) for form in (sform, qform))
        logger.warning(
            "%s: its sform puts what it marks at (%s), but its qform at (%s). The sform is used. "
            "If that is the wrong one, mend the header.",
            *(path, s, q),
        )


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
