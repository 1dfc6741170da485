"""Tables of measurements and of protocols. docs/data.md describes them."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from eit_oed import limits, units
from eit_oed.arrays import Floats
from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import listing
from eit_oed.formats import recording, tables
from eit_oed.formats.numbering import ABSENT, Numbering
from eit_oed.formats.recording import Recording
from eit_oed.formats.tables import Row

logger = logging.getLogger(__name__)

_WHAT = "a table of measurements"
_HEADINGS = "Head the columns source, sink, plus, minus, volts; or source, sink, U1, U2, and so on."
_SYNONYMS = {
    "source": ("cs+", "i+"),
    "sink": ("cs_", "i_"),
    "plus": ("v+",),
    "minus": ("v_",),
    "volts": ("voltage", "volt", "v", "u"),
    "current": ("i", "amps", "amperes", "amplitude"),
    "frame": (),
}
_MEANING = {other: name for name, others in _SYNONYMS.items() for other in (name, *others)}
_GEOPHYSICS = {"a": "source", "b": "sink", "m": "plus", "n": "minus"}
_PREAMBLE = 60
"""Rows that may stand before the data, or repeat the header."""


class _Columns:
    """What the columns of one table mean."""

    def __init__(self, header: Row, numbering: Numbering) -> None:
        self.header, self._numbering = header, numbering
        self.named: dict[str, int] = {}
        self.currents: dict[int, int] = {}
        self.potentials: dict[int, int] = {}
        """The electrode of each column that holds one's current, or one's potential."""
        headings = [tables.heading(cell) for cell in header.cells]
        self._units = [unit for _, unit in headings]
        meaning = _meanings(header)
        for column, (name, _) in enumerate(headings):
            if name in meaning:
                self._add(self.named, meaning[name], column)
        for column in set(range(len(headings))) - set(self.named.values()):
            self._of_electrode(column, headings[column][0])
        for columns in (self.potentials, self.currents):
            if len({bool(self._units[column]) for column in columns}) > 1:
                raise header.error("only some electrodes' columns have a unit. Give it to each.")

    def value(self, row: Row, column: int, known: dict[str, float]) -> float | None:
        """Return a cell in SI units, or None if it is marked as missing."""
        name, unit = self.header.text(column), self._units[column]
        if unit and unit not in known:
            usual = "V, mV or uV" if known is units.VOLTAGE else "A, mA or uA"
            raise self.header.error(f"the unit of {name} is unknown. Use {usual}.")
        value = row.number(column, name)
        return None if value is None else known.get(unit, 1.0) * value

    def _add(self, table: dict[str, int], name: str, column: int) -> None:
        if table.setdefault(name, column) != column:
            raise self.header.error(f"two columns give the {name}. Remove one.")

    def _of_electrode(self, column: int, name: str) -> None:
        cell, find = self.header.cells[column], self._numbering.find
        bare = re.sub(r"\s*[(\[].*", "", cell)
        numbered = re.fullmatch(r"(i|u|v|ch|channel|)_?(\d+)", name)
        electrode = next(
            (
                m
                for key in (bare, name, re.sub("^[uv]_?", "", name))
                if (m := find(key)) is not None
            ),
            None,
        )
        table = self.potentials
        if numbered and numbered[1] == "i" and "source" not in self.named:
            table, electrode = self.currents, find(int(numbered[2]))
        elif numbered and numbered[1] != "i" and (electrode is None or numbered[1] == "u"):
            electrode = find(int(numbered[2]))
        elif electrode is None:
            return
        if electrode is None:
            raise self.header.error(
                f"there is a column {bare}, but the study has {self._numbering.last} electrodes, "
                "counted from 1. Give the study the layout that was measured with."
            )
        if electrode != ABSENT and electrode in table.values():
            raise self.header.error(
                f"two columns belong to {self._numbering.label(electrode)}. Remove one."
            )
        table[column] = electrode


class _Reader:
    """Turns rows into currents and readings, and counts what it leaves out."""

    def __init__(
        self, columns: _Columns, numbering: Numbering, amplitude: float, *, valued: bool
    ) -> None:
        self._columns, self._numbering, self._amplitude = columns, numbering, amplitude
        self._valued, self._count = valued, len(numbering.names)
        self._find = cache(numbering.find)
        self.needs_absent: list[int] = []
        self.without_value: list[int] = []

    def read(self, row: Row) -> tuple[Floats, Floats, Floats] | None:
        """Return a row's currents (M,), the weights (k, M) of its readings and their volts (k,)."""
        currents, named = self._currents(row), self._columns.named
        sense = self._pair(row, "plus", "minus") if "plus" in named else np.zeros(self._count)
        if currents is None or sense is None:
            self.needs_absent.append(row.line)
            return None
        if "plus" in named:
            volts = self._columns.value(row, named["volts"], units.VOLTAGE) if self._valued else 0.0
            if volts is not None:
                return currents, sense[None], np.array([volts])
        else:
            values = np.full(self._count, np.nan if self._columns.potentials else 0.0)
            for column, m in self._columns.potentials.items():
                if m != ABSENT:
                    values[m] = (
                        self._columns.value(row, column, units.VOLTAGE) if self._valued else 0.0
                    )
            if (read := np.isfinite(values)).sum() > 1:
                return (
                    currents,
                    np.eye(self._count)[read] - read / read.sum(),
                    values[read] - values[read].mean(),
                )
        self.without_value.append(row.line)
        return None

    def _pair(self, row: Row, first: str, second: str) -> Floats | None:
        """Return +1 at one electrode and −1 at another, or None if either is absent."""
        ends = []
        for name in (first, second):
            text = row.text(self._columns.named[name])
            if (electrode := self._find(text)) is None:
                raise row.error(
                    f"{name} is {text[:40]!r}, which is none of the study's electrodes. "
                    f"Number them from 1 to {self._numbering.last}, or use their names."
                )
            ends.append(electrode)
        if ABSENT in ends:
            return None
        if ends[0] == ends[1]:
            raise row.error(f"{first} and {second} are the same electrode. Make them differ.")
        weights = np.zeros(self._count)
        weights[ends[0]], weights[ends[1]] = 1, -1
        return weights

    def _currents(self, row: Row) -> Floats | None:
        columns = self._columns
        if "source" in columns.named:
            column = columns.named.get("current")
            current = (
                self._amplitude if column is None else columns.value(row, column, units.CURRENT)
            )
            if not current:
                raise row.error("the current is zero or missing. Check this row.")
            pair = self._pair(row, "source", "sink")
            return None if pair is None else current * pair
        currents = np.zeros(self._count + 1)  # the last takes what absent electrodes carry
        for column, m in columns.currents.items():
            currents[m] = currents[m] or columns.value(row, column, units.CURRENT) or 0.0
        if currents[ABSENT]:
            return None
        if not currents.any() or abs(currents.sum()) > 1e-3 * np.abs(currents).sum():
            raise row.error("the currents are zero, or do not sum to zero. Check this row.")
        return (currents - currents.sum() * np.abs(currents) / np.abs(currents).sum())[:-1]


def read_table(path: Path, numbering: Numbering, amplitude: float, *, measured: bool) -> Recording:
    """Read measurements, or with `measured` false a protocol, whose voltages may be left out."""
    columns, rows = _header_and_rows(path, numbering)
    named = columns.named
    _check_columns(columns, measured=measured)
    values = (
        [named["volts"]]
        if "volts" in named
        else []
        if "plus" in named
        else list(columns.potentials)
    )
    # A protocol's empty columns of values say nothing about what is read.
    valued = measured or not all(tables.is_missing(row.text(k)) for row in rows for k in values)
    reader = _Reader(columns, numbering, amplitude, valued=valued)
    frames: dict[str, list[tuple[Floats, Floats, Floats]]] = defaultdict(list)
    sizes: dict[str, int] = defaultdict(int)
    label = ""
    for row in rows:
        if "frame" in named:  # a merged cell names only its first row
            label = row.text(named["frame"]) or label
        if found := reader.read(row):
            frames[label].append(found)
            sizes[label] += len(found[2])
            if sizes[label] > limits.MEASUREMENTS:
                raise row.error(
                    f"a frame has over {limits.MEASUREMENTS} values. Add a column frame."
                )
    used = {k for name, k in named.items() if name != "current" or "source" in named}
    tables.tell_unused(columns.header, rows, [*used, *values, *columns.currents])
    _tell(path, reader, numbering)
    parts = []
    for readings in frames.values():
        currents = [drive for drive, _, volts in readings for _ in volts]
        _, sense, volts = zip(*readings, strict=True)
        parts.append(recording.from_rows(currents, np.vstack(sense), np.concatenate(volts)[None]))
    if not parts or (whole := recording.joined(parts, f"The frames of {path}")) is None:
        raise columns.header.error(
            "no measurement that can be used follows the header. Add the rows."
        )
    return whole


def write_table(
    path: Path, numbers: Sequence[int], protocol: Protocol, volts: Floats | None
) -> None:
    """Write measurements, or without `volts` a protocol, in the form that `read_table` reads."""
    currents, (pattern, sense) = protocol.currents, protocol.rows()
    drive: list[list[float]] = currents.tolist()
    header = [f"I{m}" for m in numbers]
    if np.all(np.count_nonzero(currents, axis=1) == 2):
        header = ["source", "sink", "current"]
        drive = [[numbers[row.argmax()], numbers[row.argmin()], row.max()] for row in currents]
    values = np.zeros(len(pattern)) if volts is None else volts
    rows: list[list[str | float]] = []
    if recording.is_pair(sense).all():
        header += ["plus", "minus", "volts"]
        for k, weights, value in zip(pattern, sense, values, strict=True):
            rows.append([*drive[k], numbers[weights.argmax()], numbers[weights.argmin()], value])
    else:
        header += [f"U{m}" for m in numbers]
        electrode = sense.argmax(axis=1)
        new = np.flatnonzero((np.diff(pattern) != 0) | (np.diff(electrode) <= 0)) + 1
        for members in np.split(np.arange(len(pattern)), new):
            read = dict(zip(np.array(numbers)[electrode[members]], values[members], strict=True))
            rows.append([*drive[pattern[members[0]]], *(read.get(m, "n/a") for m in numbers)])
    tables.write_rows(path, [header, *rows], ",")


def _meanings(header: Row) -> dict[str, str]:
    names = {tables.heading(cell)[0] for cell in header.cells}
    return _MEANING | (_GEOPHYSICS if {"a", "b"} <= names and "source" not in names else {})


def _is_header(row: Row) -> bool:
    meaning, names = _meanings(row), [tables.heading(cell)[0] for cell in row.cells]
    known = [meaning.get(name, name) for name in names]
    return (
        len(names) > 1
        and not all(map(tables.is_number, row.cells[2:4] or ["x"]))
        and any(re.fullmatch(r"source|sink|i_?0*1", name) for name in known)
    )


def _header_and_rows(path: Path, numbering: Numbering) -> tuple[_Columns, list[Row]]:
    """Find the header, which NumPy writes as a comment, and read as many rows as it allows."""
    start = tables.read_rows(path, _WHAT, _PREAMBLE, start_only=True)
    candidates = [row for row in start if not row.commented] + [
        r.uncommented() for r in start[::-1] if r.commented
    ]
    if (line := next((row.line for row in candidates if _is_header(row)), None)) is None:
        raise start[0].error(f"no header is found. {_HEADINGS}")
    framed = any("frame" in cell.lower() for row in start if row.line == line for cell in row.cells)
    rows = tables.read_rows(
        path, _WHAT, limits.FRAME_ROWS if framed else limits.MEASUREMENTS + _PREAMBLE
    )
    at = next(i for i, row in enumerate(rows) if row.line == line)
    tables.check_preamble(rows[:at])
    header, rows = tables.under_header(rows[at].uncommented(), rows[at + 1 :])
    rows = [
        replace(row, cells=[f"'{row.cells[0]}", *row.cells[1:]])
        if row.commented and numbering.find(row.cells[0]) is not None
        else row
        for row in rows
    ]
    return _Columns(header, numbering), tables.without_comments(rows, 2)


def _check_columns(columns: _Columns, *, measured: bool) -> None:
    needed = [] if columns.currents else ["source", "sink"]
    if columns.named.keys() & {"plus", "minus", "volts"}:
        needed += ["plus", "minus", *["volts"] * measured]
    elif measured and not columns.potentials:
        needed.append("volts")
    if absent := [name for name in needed if name not in columns.named]:
        raise columns.header.error(f"the column {absent[0]} is missing. {_HEADINGS}")


def _tell(path: Path, reader: _Reader, numbering: Numbering) -> None:
    """Warn of rows that were left out, and of numbers that may be meant as names."""
    absent = listing(numbering.absent.values())
    for lines, reason in (
        (reader.needs_absent, f"as they need an electrode that is not in the layout ({absent})"),
        (reader.without_value, "having no value"),
    ):
        if lines:
            logger.warning(
                "%s: %d rows are left out, %s: line %s.", path, len(lines), reason, listing(lines)
            )
    pairs = zip(numbering.names, numbering.numbers, strict=True)
    if shifted := [name for name, number in pairs if name.isdecimal() and int(name) != number]:
        logger.warning(
            "%s: numbers count the study's electrodes from 1, so %s is not the one named %s.",
            *(path, shifted[0], shifted[0]),
        )
