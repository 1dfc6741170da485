"""A layout's positions for other programs: BIDS and SimNIBS."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.arrays import Floats, transform
from eit_oed.formats import files, tables
from eit_oed.geometry import chart, landmarks
from eit_oed.geometry.frames import METRES
from eit_oed.geometry.head import LANDMARKS, Head


def write_positions(folder: Path, head: Head, names: Sequence[str], points: Floats) -> None:
    """Write the positions as BIDS, in the head frame and the scan's, and as SimNIBS CSV."""
    x, marks = head.surface(points), landmarks.landmarks(head)
    angles = np.degrees(chart.to_angles(points)).T
    header = ["name", "x", "y", "z"]
    rows = [[name, *p, *a] for name, p, a in zip(names, x, angles, strict=True)]
    tables.write_rows(folder / "electrodes.tsv", [[*header, "theta_deg", "phi_deg"], *rows], "\t")
    frame = "The eit-oed head frame: RAS, with its origin in the middle of the head."
    _write_sidecar(folder / "coordsystem.json", frame, "m", marks, head)
    unit = "m"
    if head.scan is not None:
        x, marks, unit = *(transform(head.scan.matrix, p) for p in (x, marks)), head.scan.unit
        rows = [[name, *p] for name, p in zip(names, x, strict=True)]
        tables.write_rows(folder / "scan_electrodes.tsv", [header, *rows], "\t")
        frame = f"The coordinates of the file that the head {head.name} was imported from."
        _write_sidecar(folder / "scan_coordsystem.json", frame, unit, marks, head)
    millimetres = 1e3 * METRES[unit] * x
    rows = [["Electrode", *p, name] for name, p in zip(names, millimetres, strict=True)]
    tables.write_rows(folder / "simnibs.csv", rows, ",")


def _write_sidecar(path: Path, frame: str, unit: str, marks: Floats, head: Head) -> None:
    content: dict[str, Any] = {
        "EEGCoordinateSystem": "Other",
        "EEGCoordinateUnits": unit,
        "EEGCoordinateSystemDescription": frame,
    }
    if head.fiducials is not None:  # estimates are not passed off as measurements
        known = zip(LANDMARKS, marks.tolist(), np.isfinite(head.fiducials[:, 0]), strict=True)
        content |= {
            "AnatomicalLandmarkCoordinates": {name: x for name, x, measured in known if measured},
            "AnatomicalLandmarkCoordinateSystem": "Other",
            "AnatomicalLandmarkCoordinateUnits": unit,
            "AnatomicalLandmarkCoordinateSystemDescription": frame,
        }
    files.write_json(path, content)
