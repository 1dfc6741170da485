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
from eit_oed.errors import InputError, listing
from eit_oed.formats import files, unsupported
from eit_oed.geometry import regions
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN_TISSUES, Voxels
from eit_oed.meshing.tetrahedra import Tetrahedra

logger = logging.getLogger(__name__)

SUFFIXES = (".nii", ".nii.gz", ".mgz", ".mgh", ".hdr", ".img")
_VOXEL = 2.0
"""Of the volumes that are written, in mm."""
_TEMPLATES = {1: False, 3: True, 4: True, 5: True}
"""By a form's code: the scanner, Talairach, MNI 152, and any other template."""
_MOST_COLOURS = 200


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxels, and where they are."""

    values: Any
    affine: Floats
    oriented: bool
    """Whether the header gives the affine, which then leads to RAS axes."""
    unit: str | None
    template: bool | None = None
    """Whether it says that it lies in a template's space, or in a scanner's. None if neither."""
    rejected: Floats | None = None
    """Where other programs put its voxels: by a qform that differs, or without their shear."""


def read_volume(path: Path, what: str, *, stacked: bool = False) -> Volume:
    """Read a three-dimensional volume, or if `stacked` perhaps a few along a fourth axis."""
    if not path.name.lower().endswith(SUFFIXES):
        unsupported.refuse_known(path, what)
    with files.reading(path, what):
        image: Any = nibabel.load(path)
        shape = image.shape
        check_shape(path, what, shape, stacked=stacked)
        stack = (prod(shape[3:]),) * (prod(shape[3:]) > 1)
        values = _scaled(image.dataobj).reshape(*shape[:3], *stack)
        values = _by_colour(path, values) if values.dtype.names else finite(values)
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
        declared = header.get_xyzt_units()[0]
        unit = {"mm": "mm", "meter": "m", "micron": "mm"}.get(declared)
        microns = declared == "micron" and abs(np.linalg.det(affine)) > 20**3
        scale = np.diag([1e-3 if microns else 1.0] * 3 + [1])
        if code := int(header["sform_code"] or header["qform_code"]):
            template = "space-mni" in path.name.lower() or _TEMPLATES.get(code)
            rival = _other_form(path, header, values) if header["sform_code"] else None
            rejected = None if rival is None else scale @ rival
            return Volume(values, scale @ affine, True, unit, template, rejected)
        logger.warning(
            "%s has neither sform nor qform, so its voxels' order is taken for its axes.", path
        )
        return Volume(values, scale @ np.diag([*header.get_zooms()[:3], 1.0]), False, unit)


def _scaled(proxy: Any) -> Any:
    """Return the voxels. Those of a CT, with an offset, are kept in single precision."""
    if proxy.dtype.kind not in "iu" or proxy.dtype.itemsize > 2 or proxy.slope != 1:
        return np.asarray(proxy)
    stored = np.asarray(proxy.get_unscaled())
    return np.add(stored, proxy.inter, dtype=np.float32) if proxy.inter else stored


def check_shape(
    path: Path, what: str, shape: tuple[int, ...], *, stacked: bool, layered: bool = False
) -> None:
    """Refuse a volume by its header: one that is too large, or has other dimensions than three."""
    count = prod(shape[3:])
    if len(shape) < 3 or not (count == 1 or layered or (stacked and 3 <= count <= 12)):
        raise InputError(f"{path} has shape {shape}. Give {what} with three dimensions.")
    if prod(shape) > limits.VOXELS:
        raise InputError(
            f"{path} has {prod(shape):,} voxels, and the limit is {limits.VOXELS:,}. "
            "Resample it; voxels of 1 mm are enough."
        )


def finite(values: Any) -> Any:
    """Replace what is no number by zero, or in a CT by a value that marks padding."""
    if values.dtype.kind == "c":
        raise ValueError("its values are complex")
    if values.dtype.kind != "f":
        return values
    thinned = values[::4, ::4, ::4]
    blank = -3024 if np.any((thinned < -500) & np.isfinite(thinned)) else 0
    if np.isfinite(values).all():
        return values
    return np.nan_to_num(values, nan=blank, posinf=blank, neginf=blank)


def _by_colour(path: Path, values: Any) -> Any:
    """Number the colours of an RGB volume. Black, and what is transparent, is 0."""
    packed = sum(values[name].astype(np.int32) << 8 * k for k, name in enumerate("BGR"))
    if "A" in values.dtype.names:
        packed = np.where(values["A"] > 0, packed, 0)
    colours = np.union1d(packed, [0])
    if len(colours) > _MOST_COLOURS:
        raise InputError(f"{path} is a picture in {len(colours)} colours. Save it as labels.")
    if len(colours) > 2:
        named = listing(f"#{colour:06x} as {n}" for n, colour in enumerate(colours) if n)
        logger.warning("%s holds colours, which are read as labels: %s.", path, named)
    return np.searchsorted(colours, packed).astype(np.uint8)


def _other_form(path: Path, header: Any, values: Any) -> Floats | None:
    """Return the qform, if it disagrees with the sform. Programs differ in which they believe."""
    sform, stated = header.get_sform(), header["qform_code"] > 0
    if not stated:  # a program that drops the sform's shear arrives at this one
        header = header.copy()
        header.set_qform(sform)
    qform = header.get_qform()
    corners = np.array(list(np.ndindex(2, 2, 2)), dtype=float) * values.shape[:3]
    if not np.abs(transform(sform - qform, corners)).max() > max(header.get_zooms()[:3]):
        return None
    if stated:
        middle = (np.argwhere(values > 0)[:, :3] if np.any(values > 0) else corners).mean(axis=0)
        s, q = (", ".join(f"{c:.0f}" for c in transform(form, middle)) for form in (sform, qform))
        logger.warning(
            "%s: its sform puts what it marks at (%s), but its qform at (%s). The sform is used. "
            "If that is the wrong one, mend the header.",
            *(path, s, q),
        )
    return qform


def write_labels(path: Path, labels: Any, affine: Floats, *, template: bool = False) -> None:
    """Write whole numbers up to 255, on voxels without shear, in a scan's RAS millimetres."""
    image = nibabel.Nifti1Image(labels.astype(np.uint8), affine)
    image.set_sform(affine, "mni" if template else "scanner")
    image.set_qform(affine, "mni" if template else "scanner")
    image.header.set_xyzt_units("mm")
    with files.writing(path) as partial:
        nibabel.save(image, partial)


def write_volumes(fields: Mapping[Path, Floats], head: Head, brain: Tetrahedra) -> None:
    """Sample nodal fields of the brain on a grid along the scan's axes, in its coordinates."""
    to_scan = head.scan.to_nifti() if head.scan else np.diag([1e3, 1e3, 1e3, 1.0])
    outline = transform(to_scan, head.surface(head.spiral(2000)))
    affine, shape = Voxels.grid_about(outline, _VOXEL)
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
