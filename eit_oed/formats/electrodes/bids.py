"""BIDS electrodes.tsv with its sidecars, in and out, and the same positions for SimNIBS."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.arrays import Floats, transform
from eit_oed.errors import InputError
from eit_oed.formats import files, tables
from eit_oed.formats.electrodes.montage import LANDMARK_OF, Montage
from eit_oed.geometry import chart, frames
from eit_oed.geometry.frames import METRES
from eit_oed.geometry.head import LANDMARKS, Head

logger = logging.getLogger(__name__)

# The axes of the specification's coordinate systems, by the start of their names in lower case.
_ALS = ("ctf", "eeglab", "4dbti", "kityokogawa")
_RAS = (
    *("captrak", "elektaneuromag", "neuromagelektamegin", "chietiitab", "acpc", "scanras"),
    *("mni", "icbm", "ixi", "fsaverage", "fslr", "talairach", "oasis", "uncinfant", "individual"),
)
_COLUMNS = {
    "theta_deg": {"Description": "Polar angle from +z of the head frame.", "Units": "degree"},
    "phi_deg": {"Description": "Azimuth from +x towards +y of the head frame.", "Units": "degree"},
    "number": {"Description": "The electrode's number in tables of measurements."},
}


def sidecar_of(path: Path) -> Path | None:
    """Return the coordsystem.json that applies to an electrodes.tsv, if there is one.

    That is the nearest whose entities are all among the table's, as BIDS's inheritance has it.
    """
    if not path.name.endswith("electrodes.tsv"):
        return None
    entities = set(path.name.split("_")[:-1])
    in_dataset = any(entity.startswith("sub-") for entity in entities)
    folders = list(path.absolute().parents)[:4]
    root = next((i for i, f in enumerate(folders) if (f / "dataset_description.json").exists()), 0)
    for folder in folders[: root + 1]:
        found = {p: set(p.name.split("_")[:-1]) for p in sorted(folder.glob("*coordsystem.json"))}
        fitting = [
            p for p, own in found.items() if own == entities or (in_dataset and own < entities)
        ]
        if fitting:
            return max(fitting, key=lambda p: len(found[p]))
    return None


def with_sidecar(montage: Montage, path: Path) -> Montage:
    """Add what a coordsystem.json says: unit, axes and landmarks."""
    what = "a BIDS coordsystem.json"
    content = files.read_json(path, what)
    with files.reading(path, what):
        content = {key.lower().removeprefix("i"): value for key, value in content.items()}
        system = str(content.get("eegcoordinatesystem", "")).strip().lower()
        description = str(content.get("eegcoordinatesystemdescription", ""))
        spelt = re.search(r"\b(?=\w*[RL])(?=\w*[AP])(?=\w*[SI])[RLAPSI]{3}\b", description)
        named = "ALS" if system.startswith(_ALS) else "RAS" if system.startswith(_RAS) else None
        unit = str(content.get("eegcoordinateunits")).strip().lower()
        fiducials: dict[str, Floats] = {}
        for kind in ("fiducials", "anatomicallandmark"):
            marks = content.get(f"{kind}coordinates", {})
            theirs = str(content.get(f"{kind}coordinatesystem", system)).strip().lower()
            if marks and theirs != system:
                logger.warning(
                    "%s: its landmarks are in other coordinates, and are not used.", path
                )
                continue
            own = str(content.get(f"{kind}coordinateunits", unit)).strip().lower()
            scale = METRES[own] / METRES[unit] if {unit, own} <= set(METRES) else 1.0
            fiducials |= {
                LANDMARK_OF[name.lower()]: scale * np.array(x, dtype=float).reshape(3)
                for name, x in marks.items()
                if name.lower() in LANDMARK_OF
            }
        if not np.isfinite([*fiducials.values()]).all():
            raise InputError(f"{path}: a landmark's coordinate is no number. Mend or remove it.")
    return replace(
        montage,
        fiducials=fiducials | montage.fiducials,
        unit=unit if unit in METRES else montage.unit,
        axes=named or (spelt[0] if spelt else None),
    )


def write_positions(
    folder: Path, head: Head, names: Sequence[str], numbers: Sequence[int], points: Floats
) -> None:
    """Write the positions as BIDS, in the head frame and the scan's, and as SimNIBS CSV."""
    x, (theta, phi) = head.surface(points), np.degrees(chart.to_angles(points)).tolist()
    gaps = {} if list(numbers) == list(range(1, len(x) + 1)) else {"number": numbers}
    marks = {}  # estimates are not passed off as measurements
    if head.fiducials is not None:
        marks = {n: p for n, p in zip(LANDMARKS, head.fiducials, strict=True) if np.isfinite(p[0])}
    _write_electrodes(
        folder / "electrodes.tsv", names, x, {"theta_deg": theta, "phi_deg": phi} | gaps
    )
    frame = "The eit-oed head frame: RAS, with its origin in the middle of the head."
    _write_coordsystem(folder / "coordsystem.json", frame, "m", marks)
    millimetres = 1e3 * x
    if (scan := head.scan) is not None:
        x = transform(scan.matrix, x)
        marks = {n: transform(scan.matrix, p) for n, p in marks.items()}
        _write_electrodes(folder / "scan_electrodes.tsv", names, x, gaps)
        axes = scan.anatomical_axes()
        frame = f"{axes} axes: the coordinates of the scan that the head {head.name} came from."
        _write_coordsystem(folder / "scan_coordsystem.json", frame, scan.unit, marks)
        millimetres = 1e3 * METRES[scan.unit] * x @ frames.to_ras(axes, "").T
    rows = [["Electrode", *p, name] for name, p in zip(names, millimetres, strict=True)]
    tables.write_rows(folder / "simnibs.csv", rows, ",")


def _write_electrodes(
    path: Path, names: Sequence[str], x: Floats, more: Mapping[str, Sequence[float]]
) -> None:
    """Write an electrodes.tsv with `more` columns, and the electrodes.json that describes those."""
    rows = [[name, *p, *rest] for name, p, *rest in zip(names, x, *more.values(), strict=True)]
    tables.write_rows(path, [["name", "x", "y", "z", *more], *rows], "\t")
    if more:
        files.write_json(path.with_suffix(".json"), {name: _COLUMNS[name] for name in more})


def _write_coordsystem(path: Path, frame: str, unit: str, marks: Mapping[str, Floats]) -> None:
    """Write a coordsystem.json for a `frame` that is described in words."""
    content: dict[str, Any] = {}
    for kind in ("EEG", "AnatomicalLandmark")[: 1 + bool(marks)]:
        content |= {f"{kind}CoordinateSystem": "Other", f"{kind}CoordinateUnits": unit}
        content[f"{kind}CoordinateSystemDescription"] = frame
    if marks:
        content["AnatomicalLandmarkCoordinates"] = {name: x.tolist() for name, x in marks.items()}
    files.write_json(path, content)
