"""NRRD volumes, and 3D Slicer's segmentations in them."""

import logging
import re
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing
from eit_oed.formats import files
from eit_oed.formats.scans.nifti import Volume, check_shape, finite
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
_FIELDS = {
    name.replace(" ", ""): name
    for name in (
        *("space dimension", "space directions", "space origin", "space units"),
        *("measurement frame", "data file", "line skip", "byte skip"),
    )
}
"""The format allows these names without their blank."""
_CASELESS = ("type", "encoding", "endian", "kinds", "space directions")


def read_volume(path: Path, what: str, *, stacked: bool = False) -> Volume:
    """Read a volume into RAS millimetres. The layers of a segmentation become one."""
    import nrrd

    with files.reading(path, what), path.open("rb") as file:
        try:
            lines = list(_header_lines(file))
            end = next((k + 1 for k, line in enumerate(lines) if _lists_files(line)), len(lines))
            header = nrrd.read_header([lines[0], *map(_canonical, lines[1:end])])
        except Exception:  # its text quotes the header, which may name the patient
            raise ValueError("its header is unsound") from None
        sizes = [int(n) for n in header["sizes"]]
        spatial = _spatial(header)
        listed = [axis for axis in range(len(sizes)) if axis not in spatial]
        shape = [sizes[axis] for axis in spatial]
        layers = prod(sizes[axis] for axis in listed)
        segments = any(re.fullmatch(r"Segment\d+_(ID|Layer|LabelValue)", key) for key in header)
        stated = (*shape, layers) if len(shape) == 3 else tuple(sizes[:2])
        check_shape(path, what, stated, stacked=stacked, layered=segments)
        values = _voxels(path, header, file, lines[end:]).transpose(*spatial, *listed)
        values = finite(values.reshape(*shape, *[layers] * (layers > 1)))
        if segments and layers > 1:
            values = _flattened(path, header, values)
        affine, oriented = _affine(path, header, spatial)
    return Volume(values, affine, oriented, "mm")


def _header_lines(file: BinaryIO) -> Iterator[str]:
    """Yield the lines before the first empty one, and leave the file at its data."""
    while line := file.readline().rstrip():
        yield line.decode(errors="replace")


def _canonical(line: str) -> str:
    """Spell a field in the one way that pynrrd knows. Names have no case, and vectors blanks."""
    name, _, value = line.partition(":")
    if line.startswith("#") or value.startswith("=") or not value:
        return line
    name = name.strip().lower()
    name = _FIELDS.get(name.replace(" ", ""), name)
    if name in ("space directions", "space origin", "measurement frame"):
        value = re.sub(r"\([^)]*\)", lambda vector: "".join(vector[0].split()) + " ", value)
    return f"{name}: {value.lower() if name in _CASELESS else value}"


def _lists_files(line: str) -> bool:
    """Tell the field after which a header has only the names of its data files."""
    return bool(re.fullmatch(r"data ?file:\s+LIST(\s+\d+)?", line, re.I))


def _voxels(path: Path, header: dict[str, Any], file: BinaryIO, listed: list[str]) -> Any:
    """Read the data, which may be spread evenly over files that are listed or numbered."""
    import nrrd

    names: Any = listed
    numbered = r"(\S*%\d{0,2}d\S*)\s+(-?\d+)\s+(-?\d+)\s+(-?\d+)(?:\s+\d+)?"
    if pattern := re.fullmatch(numbered, header.get("data file", "")):
        first, last, step = map(int, pattern.groups()[1:])
        names = range(first, last + (1 if step > 0 else -1), step)
    if not names:
        return nrrd.read_data(header, file, str(path))
    count, rest = divmod(prod(map(int, header["sizes"])), len(names))
    if rest:
        raise InputError(f"{path} names {len(names)} data files, which do not fit its sizes.")
    parts = []
    for number, entry in enumerate(names, 1):
        name = pattern[1] % entry if pattern else entry
        if not (path.parent / name).is_file():
            raise InputError(
                f"{path}: data file {number} of {len(names)} is missing. Copy all with the header."
            )
        own = header | {"data file": name, "dimension": 1, "sizes": np.array([count])}
        parts.append(nrrd.read_data(own, file, str(path)))
    return np.concatenate(parts).reshape(header["sizes"], order="F")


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
    short = space.upper().removesuffix("T") if space[:3] in ("ras", "las", "lps") else None
    axes = _SPACES.get(space, short)
    if steps := _directions(header):
        affine[:3, :3] = np.transpose([steps[axis][:3] for axis in spatial])
        affine[:3, 3] = header.get("space origin", np.zeros(3))[:3]
        if "space origin" not in header:
            logger.warning(
                "%s has no space origin, so its first voxel is put at (0, 0, 0). It may not line "
                "up with other files of this patient.",
                path,
            )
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
