"""A layout's positions for other programs: BIDS and SimNIBS."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eit_oed.arrays import Floats, transform
from eit_oed.formats import tables
from eit_oed.formats.electrodes import bids
from eit_oed.geometry import chart, frames
from eit_oed.geometry.head import LANDMARKS, Head


def write_positions(
    folder: Path, head: Head, names: Sequence[str], numbers: Sequence[int], points: Floats
) -> None:
    """Write the positions as BIDS, in the head frame and the scan's, and as SimNIBS CSV."""
    x, (theta, phi) = head.surface(points), np.degrees(chart.to_angles(points)).tolist()
    gaps = {} if list(numbers) == list(range(1, len(x) + 1)) else {"number": numbers}
    marks = {}  # estimates are not passed off as measurements
    if head.fiducials is not None:
        marks = {n: p for n, p in zip(LANDMARKS, head.fiducials, strict=True) if np.isfinite(p[0])}
    bids.write_electrodes(
        folder / "electrodes.tsv", names, x, {"theta_deg": theta, "phi_deg": phi} | gaps
    )
    frame = "The eit-oed head frame: RAS, with its origin in the middle of the head."
    bids.write_coordsystem(folder / "coordsystem.json", frame, "m", marks)
    millimetres = 1e3 * x
    if (scan := head.scan) is not None:
        x, marks = (
            transform(scan.matrix, x),
            {n: transform(scan.matrix, p) for n, p in marks.items()},
        )
        bids.write_electrodes(folder / "scan_electrodes.tsv", names, x, gaps)
        axes = scan.anatomical_axes()
        frame = f"{axes} axes: the coordinates of the scan that the head {head.name} came from."
        bids.write_coordsystem(folder / "scan_coordsystem.json", frame, scan.unit, marks)
        millimetres = 1e3 * frames.METRES[scan.unit] * x @ frames.to_ras(axes, "").T
    rows = [["Electrode", *p, name] for name, p in zip(names, millimetres, strict=True)]
    tables.write_rows(folder / "simnibs.csv", rows, ",")
