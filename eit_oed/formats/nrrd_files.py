"""NRRD volumes, and 3D Slicer's segmentations in them."""

import logging
import re
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing
from eit_oed.formats import files
from eit_oed.formats.nifti import Volume, check_shape, finite
from eit_oed.geometry.frames import to_ras

logger = logging.getLogger(__name__)

SUFFIXES = (".nrrd", ".nhdr")
_SPACES = {
    "right-anterior-superior": "RAS",
    "left-anterior-superior": "LAS",
    "left-posterior-superior": "LPS",
    "scanner-xyz": None,
}
_MILLIMETRES = {
    "": 1.0,
    "mm": 1.0,
    "cm": 10.0,
    "m": 1e3,
    "um": 1e-3,
    "micron": 1e-3,
    "microns": 1e-3,
}


def read_volume(path: Path, what: str, *, stacked: bool = False) -> Volume:
    """Read a volume into RAS millimetres. The layers of a segmentation become one."""
    import nrrd

    with files.reading(path, what), path.open("rb") as file:
        try:
            header = nrrd.read_header(file)
        except Exception:  # its text quotes the header, which may name the patient
            raise ValueError("its header is unsound") from None
        sizes = [int(n) for n in header["sizes"]]
        spatial = _spatial(header)
        listed = [axis for axis in range(len(sizes)) if axis not in spatial]
        shape = [sizes[axis] for axis in spatial]
        layers = prod(sizes[axis] for axis in listed)
        segments = any(re.fullmatch(r"Segment\d+_(ID|Layer|LabelValue)", key) for key in header)
        check_shape(
            path,
            what,
            (*shape, layers) if len(shape) == 3 else tuple(sizes[:2]),
            stacked=stacked,
            layered=segments,
        )
        values = nrrd.read_data(header, file, str(path)).transpose(*spatial, *listed)
        values = finite(values.reshape(*shape, *[layers] * (layers > 1)))
        if segments and layers > 1:
            values = _flattened(path, header, values)
        affine, oriented = _affine(path, header, spatial)
    return Volume(values, affine, oriented, "mm")


def _directions(header: dict[str, Any]) -> list[Any]:
    """Return each axis's step, or None if it is no axis of space."""
    steps = header.get("space directions", ())
    return [None if step is None or np.isnan(step).any() else step for step in steps]


def _spatial(header: dict[str, Any]) -> list[int]:
    if steps := _directions(header):
        return [axis for axis, step in enumerate(steps) if step is not None]
    kinds = header.get("kinds", ["domain"] * min(header["dimension"], 3))
    return [axis for axis, kind in enumerate(kinds) if kind in ("domain", "space")]


def _affine(path: Path, header: dict[str, Any], spatial: list[int]) -> tuple[Floats, bool]:
    affine, space = np.eye(4), str(header.get("space", "")).lower().removesuffix("-time")
    axes = _SPACES.get(
        space, space.upper().removesuffix("T") if space[:3] in ("ras", "las", "lps") else None
    )
    if steps := _directions(header):
        affine[:3, :3] = np.transpose([steps[axis][:3] for axis in spatial])
        affine[:3, 3] = header.get("space origin", np.zeros(3))[:3]
    elif "spacings" in header:
        affine[:3, :3], axes = np.diag(np.asarray(header["spacings"])[spatial]), None
    else:
        raise InputError(f"{path} does not give its voxels' size. Save it with space directions.")
    units = [str(name).strip('"').lower() for name in header.get("space units", ["mm"] * 3)]
    if set(units[:3]) - set(_MILLIMETRES):
        raise InputError(f"{path} has space units that are not known. Save it in mm.")
    affine[:3] *= np.array([_MILLIMETRES[name] for name in units[:3]])[:, None]
    if not 0 < abs(np.linalg.det(affine)) < np.inf or not np.isfinite(affine).all():
        raise InputError(f"{path} has singular space directions. Mend its header.")
    if axes is None:
        logger.warning("%s names no anatomical space, so its axes are taken as they stand.", path)
        return affine, False
    affine[:3] = to_ras(axes, "space") @ affine[:3]
    return affine, True


def _flattened(path: Path, header: dict[str, Any], layers: Any) -> Any:
    """Merge overlapping segments. Of those that lie within each other, the least wins."""
    ids = sorted({int(m[1]) for key in header if (m := re.match(r"Segment(\d+)_", key))})
    # Before layers were shared, each segment had its own and was 1 in it.
    places = [
        (int(header.get(f"Segment{n}_Layer", n)), int(header.get(f"Segment{n}_LabelValue", 1)))
        for n in ids
    ]
    numbers = [value for _, value in places]
    if len(set(numbers)) < len(numbers):
        numbers = list(range(1, len(places) + 1))
        logger.warning(
            "%s: its segments share label values, and are numbered in their order: %s.",
            *(path, listing(numbers)),
        )
    sizes = [np.count_nonzero(layers[..., layer] == value) for layer, value in places]
    labels = np.zeros(layers.shape[:3], np.min_scalar_type(max(numbers)))
    for k in np.argsort(sizes)[::-1]:
        labels[layers[..., places[k][0]] == places[k][1]] = numbers[k]
    return labels
