"""Electrode positions as a table, with a header or without."""

import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from eit_oed import limits, units
from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing
from eit_oed.formats import tables
from eit_oed.formats.electrodes.montage import LANDMARK_OF, Montage
from eit_oed.formats.tables import Row
from eit_oed.geometry import chart
from eit_oed.geometry.frames import METRES

logger = logging.getLogger(__name__)

WHAT = "an electrode file"
_NAMES = ("name", "label", "labels", "electrode", "channel", "site", "ch_name", "id")
_SIMNIBS_KINDS = ("electrode", "referenceelectrode", "fiducial", "headpoint", "coilpos")
_NO_ELECTRODES = {"headpoint", "coilpos", "headshape", "total", "sum", "mean", "average"}
_AXIS = re.compile(r"(?:(?:pos|position|coord|loc)_?)?([xyz])(?:_?(?:pos|position|coord\w*))?")
_OWN_ANGLES = ("theta_deg", "phi_deg")
_COORDINATES = (*"xyz", *_OWN_ANGLES, "theta", "phi")
_SPHERE = 0.09
"""The radius (m) that a cap of angles is given before it is fitted to a head."""


def read_table(path: Path) -> Montage:
    """Read BIDS, SimNIBS CSV, EEGLAB's .ced, .sfp, Slicer's .fcsv or any plain table."""
    rows = tables.read_rows(path, WHAT, 5 * limits.SITES)
    if path.suffix.lower() == ".fcsv":
        return _slicer(rows)
    for i in sorted(range(len(rows)), key=lambda i: rows[i].commented):
        hash_is_heading = rows[i].text(0) == "#" and _width(rows[i:]) == len(rows[i].cells)
        header = rows[i] if hash_is_heading else rows[i].uncommented()
        found = set(_columns(header))
        if any(set(keys) <= found for keys in ("xyz", _OWN_ANGLES, ("theta", "phi"))):
            tables.check_preamble(rows[:i])
            header, below = tables.with_units(header, rows[i + 1 :])
            tables.check_widths(header, below)
            return _with_header(header, below)
    return _bare(_data(rows))


def collect(
    rows: list[Row], coordinates: list[int], name: int | None, kind: int | None = None
) -> Montage:
    """Gather rows into a montage. Landmarks and points of the head's shape are no electrodes."""
    names, absent = list[str](), dict[int, str]()
    positions, numbers, fiducials, others = [], [], {}, []
    labels = [tables.name_in(row.text(name)).lower() for row in rows] if name is not None else []
    nasion_too = any(LANDMARK_OF.get(label) == "NAS" and label != "nz" for label in labels)
    for row in rows:
        number = len(names) + len(absent) + 1
        label = tables.name_in(row.text(name) if name is not None else "") or str(number)
        values = [row.number(column, f"a coordinate of {label}") for column in coordinates]
        role = row.text(kind).lower() if kind is not None else ""
        marked = role.startswith("fid") or label.lower().startswith("fid")
        landmark = LANDMARK_OF.get(label.lower(), "INI" if marked and label == "Iz" else None)
        if nasion_too and label.lower() == "nz":  # then it is the 10-10 site at the same place
            others.append(label)
            continue
        if landmark in fiducials:
            raise row.error(f"{landmark} is given twice. Keep one.")
        if landmark and None not in values:
            fiducials[landmark] = np.array(values)
        elif landmark or marked or {role, label.lower()} & _NO_ELECTRODES:
            others.append(label)
        elif None in values:
            absent[number] = label
        else:
            names.append(label)
            positions.append(np.array(values))
            numbers.append(number)
    for reason, left in (("having no position", absent.values()), ("being no electrodes", others)):
        if left:
            logger.warning(
                "%s: left out, %s: %s.", rows[0].path, reason, listing(dict.fromkeys(left))
            )
    return Montage(names, np.reshape(positions, (-1, len(coordinates))), numbers, fiducials, absent)


def _width(rows: list[Row]) -> int:
    return len(rows[min(1, len(rows) - 1)].cells)


def _key(cell: str) -> str:
    name = tables.heading(cell)[0]
    return axis[1] if (axis := _AXIS.fullmatch(name)) else name


def _columns(header: Row) -> dict[str, int]:
    return {_key(cell): k for k, cell in reversed(list(enumerate(header.cells)))}


def _data(rows: list[Row], *, comments: bool = True) -> list[Row]:
    """Leave out comments. A row that starts like #8, or in a format without comments, is a name."""
    hashed = r"#\d+" if comments else r"[#%/].*"
    rows = [
        replace(row, cells=[f"'{row.cells[0]}", *row.cells[1:]])
        if re.fullmatch(hashed, row.text(0)) and sum(map(tables.is_number, row.cells[1:])) >= 3
        else row
        for row in rows
    ]
    return tables.without_comments(rows, 3)


def _with_header(header: Row, rows: list[Row]) -> Montage:
    columns, keys = _columns(header), [_key(cell) for cell in header.cells]
    if twice := [key for key in _COORDINATES if keys.count(key) > 1]:
        raise header.error(f"two columns are headed {twice[0]}. Remove one.")
    cartesian, own_angles = (set(wanted) <= set(columns) for wanted in ("xyz", _OWN_ANGLES))
    bids = header.path.name.endswith("electrodes.tsv")
    if not (rows := _data(rows, comments=not (own_angles or bids))):
        raise header.error("no positions follow the header. Add the rows.")
    coordinates = _OWN_ANGLES if own_angles else "xyz" if cartesian else ("theta", "phi")
    where = [columns[key] for key in coordinates]
    name = next((columns[n] for n in _NAMES if n in columns), None)
    if name is None and keys[0] not in _COORDINATES:
        name = 0
    eeglab = "sph_theta" in columns
    if eeglab:  # it ends a row early if the channel has no position
        rows = [replace(row, cells=row.cells + [""] * len(keys)) for row in rows]
    found = collect(rows, where, name, columns.get("type"))
    used = [*where, name, columns.get("type")]
    if (column := columns.get("number")) is not None:
        numbers = [tables.as_number(row.text(column)) or 0.0 for row in rows]
        if numbers == list(range(1, len(rows) + 1)):
            used.append(column)
        elif name != column and bids and _has_gaps(found, numbers):
            absent = {n: f"number {n}" for n in range(1, int(numbers[-1])) if n not in numbers}
            found = replace(found, numbers=[int(n) for n in numbers], absent=absent)
            used.append(column)
    if own_angles and found.fiducials:
        logger.warning("%s: left out, being landmarks: %s.", header.path, listing(found.fiducials))
    if own_angles:
        if cartesian:
            used += _check_agreement(rows, [columns[axis] for axis in "xyz"], where)
        found = replace(found, positions=np.empty((len(found.names), 0)), angles=found.positions)
    elif cartesian:
        found = replace(found, unit=_unit(header, where))
    else:
        found = _on_sphere(found, header.path)
    if eeglab:  # its other columns say the same in angles, and its sphere may have any size
        return _resized(replace(found, axes="ALS"))
    tables.tell_unused(header, rows, used)
    return found


def _unit(header: Row, where: list[int]) -> str | None:
    given = {tables.heading(header.cells[k])[1] for k in where} - {""}
    sizes = {units.LENGTH.get(unit) for unit in given}
    if len(sizes) > 1 or not sizes <= set(METRES.values()):
        raise header.error(f"x, y and z are in {listing(sorted(given))}. Use one of m, cm and mm.")
    return next((name for name, metres in METRES.items() if metres in sizes), None)


def _has_gaps(found: Montage, numbers: list[float]) -> bool:
    """Tell whether numbers are like those that we write if some electrodes were left out."""
    ascending = bool(np.all(np.diff([0, *numbers]) > 0)) and all(n % 1 == 0 for n in numbers)
    return ascending and len(numbers) == len(found.names) and numbers[-1] <= limits.SITES


def _check_agreement(rows: list[Row], xyz: list[int], angles: list[int]) -> list[int]:
    """Refuse a row whose x, y and z were edited without its angles. Return their columns."""
    for row in rows:
        x, both = ([row.number(k, "a coordinate") for k in columns] for columns in (xyz, angles))
        if None not in (*x, *both):
            ray = chart.directions(chart.from_angles(*np.radians(np.array(both))[:, None]))[0]
            if ray @ np.array(x) < np.cos(np.radians(1.5)) * np.linalg.norm(np.array(x)):
                raise row.error("x, y and z do not lie at theta_deg and phi_deg. Remove either.")
    return xyz


def _on_sphere(found: Montage, path: Path) -> Montage:
    """Read θ from the vertex and φ from the right ear, signed as in BESA and BrainVision or not."""
    if np.abs(found.positions).max(initial=0) < 2 * np.pi:
        raise InputError(f"{path}: theta and phi are too small for degrees. Convert them.")

    def cartesian(angles: Floats) -> Floats:
        return _SPHERE * chart.directions(chart.from_angles(*np.radians(angles.T)))

    marks = {name: cartesian(x[None])[0] for name, x in found.fiducials.items()}
    return replace(
        found, positions=cartesian(found.positions), fiducials=marks, unit="m", axes="RAS"
    )


def _resized(found: Montage) -> Montage:
    """Give positions on a unit sphere the size of a head."""
    if not np.allclose(np.linalg.norm(found.positions, axis=1), 1, atol=0.05):
        return found
    marks = {name: _SPHERE * x for name, x in found.fiducials.items()}
    return replace(found, positions=_SPHERE * found.positions, fiducials=marks, unit="m")


def _slicer(rows: list[Row]) -> Montage:
    """3D Slicer's markups, whose comments state the axes: RAS or 0, and LPS or 1."""
    comments = " ".join(" ".join(row.cells) for row in rows if row.commented)
    in_lps = re.search(r"CoordinateSystem\s*=\s*(LPS|1)", comments, re.I)
    found = collect([row for row in rows if not row.commented], [1, 2, 3], 11)
    return replace(found, unit="mm", axes="LPS" if in_lps else "RAS")


def _bare(rows: list[Row]) -> Montage:
    """Tell the columns of a table without a header by where its numbers stand."""
    runs = [_numbers_in(row) for row in rows]
    start = next((i for i, run in enumerate(runs) if len(run) >= 3), len(rows))
    for row in rows[:start]:
        if sum(map(tables.is_number, row.cells)) == 2 and len(row.cells) <= 5:
            raise row.error(
                "this row has two numbers. Give x, y and z, or head angles theta and phi."
            )
    if start == len(rows):
        raise rows[0].error("no positions follow. Give each electrode a row of name, x, y and z.")
    run, first = runs[start], start
    while first and _unplaced(rows[first - 1], run):
        first -= 1
    rows, example = rows[first:], rows[start]
    if rows[0].text(0).lower() in _SIMNIBS_KINDS:  # a direction may stand before the name
        named = [
            replace(row, cells=[*row.cells[:4], row.text(_simnibs_name(row))])
            if len(row.cells) > 3
            else row
            for row in rows
        ]
        if any(_simnibs_name(row) > 4 for row in rows):
            logger.info(
                "%s: the directions are not used, as the electrodes are round.", rows[0].path
            )
        return collect(named, [1, 2, 3], name=4, kind=0)
    counts = len(run) > 3 and _counts(rows, run[0])
    if len(run) - counts not in (3, 6) and not _constant(rows, run[counts + 3 :]):
        raise rows[0].error(
            f"it is not clear which of its {len(run)} numbers are x, y and z. Add a header."
        )
    where = run[counts : counts + 3]
    words = [k for k, cell in enumerate(example.cells) if cell and not tables.is_number(cell)]
    name = words[-1 if words and words[-1] < run[0] else 0] if words else run[0] if counts else None
    in_order = [tables.as_number(row.text(run[0])) for row in rows] == list(range(1, len(rows) + 1))
    tables.tell_unused(None, rows, [*where, name, run[0] if in_order else None])
    return _resized(collect(rows, where, name))


def _unplaced(row: Row, columns: list[int]) -> bool:
    """Tell an electrode without a position from a title, which is shorter or has other words."""
    cells = row.cells[columns[0] : columns[-1] + 1]
    blank = [cell for cell in cells if not tables.is_number(cell)]
    title = " " in row.text(0) and not any(cells)
    return len(cells) == len(columns) and all(map(tables.is_missing, blank)) and not title


def _numbers_in(row: Row) -> list[int]:
    """Return the columns of a row's longest run of numbers."""
    marks = "".join("n" if tables.is_number(cell) else "-" for cell in row.cells)
    return list(max((range(*run.span()) for run in re.finditer("n+", marks)), key=len, default=()))


def _simnibs_name(row: Row) -> int:
    """Return the column of the name, which follows one position or more, of three numbers each."""
    return 1 + max(3, len(_numbers_in(row)) // 3 * 3)


def _counts(rows: list[Row], column: int) -> bool:
    """Tell whether a column holds different whole numbers without a sign, as names do."""
    cells = [row.text(column) for row in rows]
    values = [v for cell in cells if (v := tables.as_number(cell)) is not None]
    return len(set(values)) == len(values) and all(0 <= v < 1e4 and v % 1 == 0 for v in values)


def _constant(rows: list[Row], columns: list[int]) -> bool:
    """Tell whether columns hold only a few values and none below zero, like radii or weights."""
    values = {tables.as_number(row.text(k)) or 0.0 for row in rows for k in columns}
    return len(values) <= max(2, len(rows) // 4) and min(values, default=0) >= 0
