"""Electrode positions in the formats of the field."""

import logging
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from eit_oed import limits
from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing
from eit_oed.formats import files, tables
from eit_oed.formats.tables import Row
from eit_oed.geometry.frames import METRES
from eit_oed.geometry.head import LANDMARKS

logger = logging.getLogger(__name__)

_WHAT = "an electrode file"
_FIDUCIALS = {
    "NAS": ("nas", "nz", "nasion", "fidnz", "na"),
    "LPA": ("lpa", "fidt9", "lhj"),
    "RPA": ("rpa", "fidt10", "rhj"),
    "INI": ("ini", "inion", "fidiz"),
}
_LANDMARK_OF = {alias: name for name, aliases in _FIDUCIALS.items() for alias in aliases}
_NAMES = ("name", "label", "labels", "electrode", "channel", "site")
_SIMNIBS_KINDS = ("electrode", "referenceelectrode", "fiducial", "headpoint", "coilpos")
_SYSTEMS = {"ctf": "ALS", "eeglab": "ALS", "eeglab-hj": "ALS", "4dbti": "ALS", "kityokogawa": "ALS"}


@dataclass(frozen=True, eq=False)
class Montage:
    """Named positions, in the coordinates and the unit of their file."""

    names: list[str]
    positions: Floats
    """(n, 3). If the file gives only angles, these are unit vectors."""
    fiducials: dict[str, Floats] = field(default_factory=dict)
    angles: Floats | None = None
    """(n, 2): θ and φ in degrees, which our own tables have."""
    unit: str | None = None
    axes: str | None = None

    def landmarks(self) -> Floats | None:
        """Return the rows of `LANDMARKS`, with NaN for a missing inion, if the others are there."""
        if not set(LANDMARKS[:3]) <= set(self.fiducials):
            return None
        return np.array([self.fiducials.get(name, np.full(3, np.nan)) for name in LANDMARKS])


def read_montage(path: Path) -> Montage:
    """Read BIDS, SimNIBS CSV, .elc, .sfp or a plain table, without fiducial and n/a rows."""
    is_elc = path.suffix.lower() == ".elc"
    montage = _elc(path) if is_elc else _table(tables.read_rows(path, _WHAT))
    if len(montage.names) > limits.SITES:
        raise InputError(f"{path} has more than {limits.SITES} positions. Keep only electrodes.")
    if twice := [n for n, count in Counter(map(str.lower, montage.names)).items() if count > 1]:
        raise InputError(f"{path} lists {listing(twice)} more than once. Make the names differ.")
    sidecar = sidecar_of(path)
    return _with_sidecar(montage, sidecar) if sidecar else montage


def sidecar_of(path: Path) -> Path | None:
    """Return the coordsystem.json that belongs to a BIDS electrodes.tsv, if there is one."""
    sidecar = path.with_name(path.name.removesuffix("electrodes.tsv") + "coordsystem.json")
    return sidecar if path.name.endswith("electrodes.tsv") and sidecar.is_file() else None


def _table(rows: list[Row]) -> Montage:
    for i, row in enumerate(rows):
        columns = {tables.heading(cell)[0]: k for k, cell in reversed(list(enumerate(row.cells)))}
        if {"x", "y", "z"} <= set(columns) or {"theta_deg", "phi_deg"} <= set(columns):
            return _with_header(row, columns, rows[i + 1 :])
    start = next((i for i, row in enumerate(rows) if _coordinates_at(row) is not None), None)
    if start is None:
        raise rows[0].error("no positions follow. Give each electrode a row of name, x, y and z.")
    _check_titles(rows[:start])
    x = _coordinates_at(rows[start])
    assert x is not None
    if rows[start].text(0).lower() in _SIMNIBS_KINDS:
        return _collect(rows[start:], [1, 2, 3], name=4, kind=0)
    return _collect(rows[start:], [x, x + 1, x + 2], name=x - 1 if x else 3)


def _coordinates_at(row: Row) -> int | None:
    """Return the column of x: the first of the last three numbers that stand side by side."""
    numeric = [tables.is_number(cell) for cell in row.cells]
    return next((i for i in reversed(range(len(numeric) - 2)) if all(numeric[i : i + 3])), None)


def _check_titles(rows: list[Row]) -> None:
    for row in rows:
        if sum(map(tables.is_number, row.cells)) == 2 and len(row.cells) <= 5:
            raise row.error("this row has two coordinates. Give x, y and z.")


def _with_header(header: Row, columns: dict[str, int], rows: list[Row]) -> Montage:
    headings = [tables.heading(cell)[0] for cell in header.cells]
    if twice := [h for h in ("x", "y", "z", "theta_deg", "phi_deg") if headings.count(h) > 1]:
        raise header.error(f"two columns are headed {twice[0]}. Remove one.")
    rows = [row for row in rows if row.cells != header.cells]
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise row.error("this row has more cells than the header. Is a decimal comma unquoted?")
    name = next((columns[n] for n in _NAMES if n in columns), None)
    if name is None and headings[0] not in ("x", "y", "z", "theta_deg", "phi_deg"):
        name = 0
    if {"theta_deg", "phi_deg"} <= set(columns):
        found = _collect(rows, [columns["theta_deg"], columns["phi_deg"]], name)
        return replace(found, positions=np.empty((len(found.names), 0)), angles=found.positions)
    unit = tables.heading(header.cells[columns["x"]])[1]
    found = _collect(rows, [columns[axis] for axis in "xyz"], name, columns.get("type"))
    return replace(found, unit=unit or None)


def _collect(
    rows: list[Row], coordinates: list[int], name: int | None, kind: int | None = None
) -> Montage:
    names, positions, fiducials, missing = [], [], {}, []
    for number, row in enumerate(rows, 1):
        label = tables.name_in(row.text(name) if name is not None else "") or str(number)
        values = [row.number(column, f"a coordinate of {label}") for column in coordinates]
        role = row.text(kind).lower() if kind is not None else ""
        marked = role.startswith("fid") or label.lower().startswith("fid")
        landmark = _LANDMARK_OF.get(label.lower(), "INI" if marked and label == "Iz" else None)
        if None in values:
            missing.append(label)
        elif landmark:
            fiducials[landmark] = np.array(values)
        elif not (marked or role in ("headpoint", "coilpos") or label.lower() == "headshape"):
            names.append(label)
            positions.append(values)
    if missing:
        logger.warning("%s: %s left out, having no position.", rows[0].path, listing(missing))
    return Montage(names, np.array(positions).reshape(-1, len(coordinates)), fiducials)


def _elc(path: Path) -> Montage:
    """ASA's format: a block of positions, perhaps as `name: x y z`, and a block of labels."""
    blocks: dict[str, list[Row]] = {"": [], "positions": [], "labels": []}
    block, unit = blocks[""], None
    for number, line in enumerate(files.read_text(path, _WHAT).split("\n"), 1):
        cells = line.partition("#")[0].replace(":", " ").split()
        keyword = cells[0].lower() if cells else ""
        if keyword == "unitposition":
            unit = cells[-1].lower()
        elif keyword in ("positions", "labels") or keyword.startswith(("number", "polygons")):
            block = blocks.get(keyword, blocks[""])
        elif cells:
            block.append(Row(path, number, cells))
    rows, labels = blocks["positions"], [cell for row in blocks["labels"] for cell in row.cells]
    labels = labels or [row.cells[0] for row in rows if len(row.cells) == 4]
    if not rows or len(labels) != len(rows):
        raise InputError(
            f"{path} has {len(rows)} positions and {len(labels)} labels. "
            "If it is cut short, copy it again."
        )
    named = [replace(r, cells=[n, *r.cells[-3:]]) for r, n in zip(rows, labels, strict=True)]
    return replace(_collect(named, [1, 2, 3], 0), unit=unit)


def _with_sidecar(montage: Montage, path: Path) -> Montage:
    """Add what a BIDS coordsystem.json says: unit, axes and landmarks."""
    what = "a BIDS coordsystem.json"
    content = files.read_json(path, what)
    with files.reading(path, what):
        system = str(content.get("EEGCoordinateSystem", "")).lower()
        description = str(content.get("EEGCoordinateSystemDescription", ""))
        spelt = re.search(r"\b([RL][AP][SI]|[AP][RL][SI])\b", description)
        axes = spelt[1] if spelt else _SYSTEMS.get(system, "RAS" if system == "captrak" else None)
        unit = str(content.get("EEGCoordinateUnits"))
        marks_unit = content.get("AnatomicalLandmarkCoordinateUnits", unit)
        scale = METRES[marks_unit] / METRES[unit] if {unit, marks_unit} <= set(METRES) else 1.0
        fiducials = {}
        if str(content.get("AnatomicalLandmarkCoordinateSystem", system)).lower() == system:
            fiducials = {
                _LANDMARK_OF[name.lower()]: scale * np.array(x, dtype=float).reshape(3)
                for name, x in content.get("AnatomicalLandmarkCoordinates", {}).items()
                if name.lower() in _LANDMARK_OF
            }
    declared = unit if unit in METRES else None
    return replace(montage, fiducials=fiducials | montage.fiducials, unit=declared, axes=axes)
