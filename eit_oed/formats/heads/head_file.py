"""The head file: an .npz archive, described in meshes/README.md."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.errors import InputError
from eit_oed.formats import files
from eit_oed.geometry.frames import METRES, Scan
from eit_oed.geometry.head import Head, Opening
from eit_oed.geometry.tissues import TISSUES, Voxels

FORMAT = 3
"""A file of format 1 is a plain dome. Format 2 adds closed surfaces and tissues, and format 3 the
skull's openings and what masks are checked against."""
_WHAT = "a head file from `eit-oed import-head`"


def head_arrays(head: Head) -> dict[str, Any]:
    """Return the content of a head's file. A plain dome keeps the format that all releases read."""
    arrays: dict[str, Any] = {"format": 2 if head.closed or head.interior else 1}
    arrays |= {"name": head.name, "coefficients": head.coefficients}
    if head.scan is not None:
        arrays |= {"to_scan": head.scan.matrix, "scan_unit": head.scan.unit}
        arrays["scan_axes"] = head.scan.axes
        if head.scan.from_file is None or not np.array_equal(head.scan.from_file, np.eye(4)):
            arrays["file_to_scan"] = (
                np.empty(0) if head.scan.from_file is None else head.scan.from_file
            )
    if head.fiducials is not None:
        arrays["fiducials"] = head.fiducials
    if isinstance(head.interior, Voxels):
        arrays |= {"tissues": head.interior.values, "tissues_to_head": head.interior.to_head}
    if head.bone is not None:
        arrays |= {"bone": head.bone.values, "bone_to_head": head.bone.to_head}
    later: dict[str, Any] = {}
    if head.openings:
        later["openings"] = np.array([[*o.centre, o.radius, o.area] for o in head.openings])
    if head.scan is not None and head.scan.template:
        later["scan_template"] = True
    if head.scan is not None and head.scan.forms is not None:
        later["scan_forms"] = head.scan.forms
    return arrays | later | ({"format": 3} if later else {})


def write_head(path: Path, head: Head) -> None:
    """Write a head."""
    files.write_arrays(path, head_arrays(head))


def read_head(path: Path) -> Head:
    """Read a head, and make sure that its layers are nested and of a head's size."""
    arrays = files.read_arrays(path, _WHAT)
    with files.reading(path, _WHAT):
        files.check_format(path, int(arrays["format"]), FORMAT)
        given = arrays["coefficients"].astype(float)
        coefficients = given.reshape(3, *[2] * (given.ndim == 4), *[given.shape[-1]] * 2)
        scan, fiducials = None, None
        if "to_scan" in arrays:
            matrix = _affine(arrays["to_scan"])
            unit, axes = str(arrays["scan_unit"]), str(arrays.get("scan_axes", "RAS"))
            from_file = arrays.get("file_to_scan", np.eye(4))
            scan = Scan(matrix, unit, axes, _affine(from_file) if from_file.size else None)
            if "scan_forms" in arrays:
                forms = np.array([_affine(form) for form in arrays["scan_forms"].reshape(2, 16)])
                scan = replace(scan, forms=forms)
            scan = replace(scan, template=bool(arrays.get("scan_template", False)))
        if "fiducials" in arrays:
            fiducials = arrays["fiducials"].astype(float).reshape(4, 3)
        interior, bone = _voxels(arrays, "tissues", len(TISSUES) - 1), _voxels(arrays, "bone", 100)
        head = Head(str(arrays["name"]), coefficients, scan, fiducials, interior, bone=bone)
        head = replace(head, openings=_openings(arrays.get("openings", np.empty((0, 5)))))
        radii = np.stack([head.radius(head.spiral(2000), layer) for layer in range(3)])
    nested = np.all(np.diff(radii, axis=0) < -1e-4) and radii.min() > 0.002 and radii.max() < 0.3
    if not nested or (scan and scan.unit not in METRES):
        raise InputError(f"{path} does not hold three nested layers in metres. Import it again.")
    return head


def _openings(values: Any) -> tuple[Opening, ...]:
    rows = values.astype(float).reshape(-1, 5)
    if not (np.all(np.abs(rows) < 1) and np.all(rows[:, 3:] > 0)):
        raise ValueError("its openings are unsound")
    return tuple(Opening(row[:3], float(row[3]), float(row[4])) for row in rows)


def _voxels(arrays: dict[str, Any], key: str, most: int) -> Voxels | None:
    if key not in arrays:
        return None
    values = arrays[key].astype(np.uint8)
    if values.ndim != 3 or values.max() > most:
        raise ValueError(f"its map of {key} is unsound")
    return Voxels(values, _affine(arrays[f"{key}_to_head"]))


def _affine(values: Any) -> Any:
    matrix = values.astype(float).reshape(4, 4)
    if not 0 < abs(np.linalg.det(matrix)) < np.inf:
        raise ValueError("a transform in it is singular")
    return matrix
