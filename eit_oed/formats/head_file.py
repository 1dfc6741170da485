"""The head file: an .npz archive, described in meshes/README.md."""

from pathlib import Path

import numpy as np

from eit_oed.errors import InputError
from eit_oed.formats import files
from eit_oed.geometry import chart
from eit_oed.geometry.frames import METRES, Scan
from eit_oed.geometry.head import Head

FORMAT = 1
_WHAT = "a head file from `eit-oed import-head`"


def write_head(path: Path, head: Head) -> None:
    """Write a head."""
    arrays: dict[str, object] = {"format": FORMAT, "name": head.name}
    arrays["coefficients"] = head.coefficients
    if head.scan is not None:
        arrays |= {"to_scan": head.scan.matrix, "scan_unit": head.scan.unit}
        arrays["scan_axes"] = head.scan.axes
    if head.fiducials is not None:
        arrays["fiducials"] = head.fiducials
    files.write_arrays(path, arrays)


def read_head(path: Path) -> Head:
    """Read a head, and make sure that its layers are nested and of a head's size."""
    arrays = files.read_arrays(path, _WHAT)
    with files.reading(path, _WHAT):
        files.check_format(path, int(arrays["format"]), FORMAT)
        splines = arrays["coefficients"].shape[1]
        coefficients = arrays["coefficients"].astype(float).reshape(3, splines, splines)
        scan, fiducials = None, None
        if "to_scan" in arrays:
            matrix = arrays["to_scan"].astype(float).reshape(4, 4)
            scan = Scan(matrix, str(arrays["scan_unit"]), str(arrays.get("scan_axes", "RAS")))
        if "fiducials" in arrays:
            fiducials = arrays["fiducials"].astype(float).reshape(4, 3)
        head = Head(str(arrays["name"]), coefficients, scan, fiducials)
        radii = np.stack([head.radius(chart.spiral(2000), layer) for layer in range(3)])
    nested = np.all(np.diff(radii, axis=0) < -1e-4) and radii.min() > 0.01 and radii.max() < 0.3
    if not nested or (
        scan and (scan.unit not in METRES or not abs(np.linalg.det(scan.matrix)) > 0)
    ):
        raise InputError(f"{path} does not hold three nested layers in metres. Import it again.")
    return head
