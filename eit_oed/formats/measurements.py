"""Tables of measurements and of protocols. docs/measurements.md describes them."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eit_oed import limits
from eit_oed.arrays import Floats
from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import InputError, listing
from eit_oed.formats import tables
from eit_oed.formats.tables import Row

_WHAT = "a table of measurements"
_SYNONYMS = {"voltage": "volts"} | dict.fromkeys(("i", "amps", "amperes", "amplitude"), "current")
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6}
_UNITS = {"": 1.0} | {prefix + unit: k for prefix, k in _PREFIXES.items() for unit in "av"}
_KNOWN = re.compile(r"source|sink|plus|minus|volts|current|[ui]\d+|")

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Table:
    """A protocol, with what was measured under it."""

    protocol: Protocol
    volts: Floats
    """In the order of the protocol's rows. Potentials have their pattern's mean removed."""


class _Reader:
    """The columns of one table."""

    def __init__(self, header: Row, names: Sequence[str], amplitude: float) -> None:
        self._header, self._amplitude, self._count = header, amplitude, len(names)
        self._index = {str(m + 1): m for m in range(len(names))}
        self._index = {name.lower(): m for m, name in enumerate(names)} | self._index
        self.columns: dict[str, tuple[int, float]] = {}
        for column, cell in enumerate(header.cells):
            name, unit = tables.heading(cell)
            name = _SYNONYMS.get(name, name)
            if name and name in self.columns:
                raise header.error(f"two columns are headed {cell}. Remove one.")
            self.columns[name] = column, _UNITS.get(unit, np.nan)
        if unused := [name for name in self.columns if not _KNOWN.fullmatch(name)]:
            logger.warning("%s: these columns are not used: %s.", header.path, listing(unused))
        if shifted := [n for m, n in enumerate(names) if n.isdigit() and n != str(m + 1)]:
            logger.warning(
                "%s: numbers count the study's electrodes from 1, so %s is not the one named %s.",
                *(header.path, shifted[0], shifted[0]),
            )
        for name in self.columns:
            if name[:1] in "ui" and name[1:].isdigit() and not 0 < int(name[1:]) <= len(names):
                raise header.error(
                    f"there is a column {name.upper()}, but the study has {len(names)} "
                    "electrodes. Give the study the layout that was measured with."
                )

    def value(self, row: Row, name: str) -> float | None:
        if name not in self.columns:
            return None
        column, scale = self.columns[name]
        if np.isnan(scale):
            raise self._header.error(f"the unit of {name} is unknown. Use V, mV, uV, A, mA or uA.")
        value = row.number(column, name)
        return None if value is None else scale * value

    def pair(self, row: Row, first: str, second: str) -> Floats:
        """Return +1 at one electrode and −1 at another."""
        weights = np.zeros(self._count)
        for name, sign in ((first, 1), (second, -1)):
            text = tables.name_in(row.text(self.columns[name][0]))
            key = text.lower().removesuffix(".0").removesuffix(",0")
            if (electrode := self._index.get(key, self._index.get(key.lstrip("0")))) is None:
                raise row.error(
                    f"{name} is {text[:40]!r}, which is none of the study's electrodes. "
                    f"Number them from 1 to {self._count}, or use their names."
                )
            weights[electrode] += sign
        if not weights.any():
            raise row.error(f"{first} and {second} are the same electrode. Make them differ.")
        return weights

    def currents(self, row: Row) -> Floats:
        if "source" in self.columns:
            current = self.value(row, "current") if "current" in self.columns else self._amplitude
            currents = (current or 0.0) * self.pair(row, "source", "sink")
        else:
            currents = np.array([self.value(row, f"i{m + 1}") or 0.0 for m in range(self._count)])
        if not currents.any() or abs(currents.sum()) > 1e-3 * np.abs(currents).sum():
            raise row.error("the currents are zero, or do not sum to zero. Check this row.")
        return currents - currents.sum() * np.abs(currents) / np.abs(currents).sum()

    def readings(self, row: Row, *, measured: bool) -> tuple[Floats, Floats]:
        """Return the sense weights (k, M) and the volts (k,) of a row."""
        if "plus" in self.columns:
            sense = self.pair(row, "plus", "minus")[None]
            volts = self.value(row, "volts") if measured or "volts" in self.columns else 0.0
            return (sense[:0], np.empty(0)) if volts is None else (sense, np.array([volts]))
        values = np.array([self.value(row, f"u{m + 1}") for m in range(self._count)], dtype=float)
        if not measured and not any(f"u{m + 1}" in self.columns for m in range(self._count)):
            values[:] = 0.0
        read = np.isfinite(values)
        if read.sum() < 2:
            return np.empty((0, self._count)), np.empty(0)
        sense = np.eye(self._count)[read] - read / read.sum()
        return sense, values[read] - values[read].mean()


def read_table(path: Path, names: Sequence[str], amplitude: float, *, measured: bool) -> Table:
    """Read measurements, or with `measured` false a protocol, whose voltages may be left out."""
    rows = tables.read_rows(path, _WHAT)
    start = next((i for i, row in enumerate(rows) if _is_header(row)), None)
    if start is None:
        raise rows[0].error(
            "no header is found. Head the columns source, sink, plus, minus, volts; "
            "or source, sink, U1, U2, and so on."
        )
    header, reader = rows[start], _Reader(rows[start], names, amplitude)
    _check_columns(header, reader, measured=measured)
    if not measured:  # a protocol's empty columns of values say nothing about what is read
        voltages = [name for name in reader.columns if re.fullmatch(r"volts|u\d+", name)]
        if not any(row.text(reader.columns[n][0]) for row in rows[start + 1 :] for n in voltages):
            reader.columns = {k: v for k, v in reader.columns.items() if k not in voltages}
    patterns: dict[bytes, int] = {}
    pattern, sense, volts = [], [], []
    for row in rows[start + 1 :]:
        if row.cells == header.cells:
            continue
        if any(row.cells[len(header.cells) :]):
            raise row.error("this row has more cells than the header. Is a decimal comma unquoted?")
        currents, (weights, values) = reader.currents(row), reader.readings(row, measured=measured)
        if len(values):
            pattern += [patterns.setdefault(currents.tobytes(), len(patterns))] * len(values)
            sense.append(weights)
            volts.append(values)
        if len(pattern) > limits.MEASUREMENTS:
            raise row.error(
                f"there are over {limits.MEASUREMENTS} values. Average repeated frames."
            )
    if not pattern:
        raise header.error("no measurement follows the header. Add the rows.")
    drives = np.array([np.frombuffer(key) for key in patterns])
    general = Protocol(drives, np.array(pattern), np.vstack(sense))
    complete = Protocol(drives)
    same = all(map(np.array_equal, general.rows(), complete.rows()))
    return Table(complete if same else general, np.concatenate(volts))


def paired(data: Table, baseline: Table) -> tuple[Protocol, Floats, Floats] | None:
    """Return the measurements that both tables have, with the volts of each, or None.

    Potentials are referred anew to the mean of the electrodes that both tables read.
    """
    drives_seen: dict[bytes, Floats] = {}
    found = [_by_channel(table, drives_seen) for table in (data, baseline)]
    if 0 < (shared := len(found[0].keys() & found[1].keys())) < len(found[0]):
        logger.warning("The baseline has only %d of the %d measurements.", shared, len(found[0]))
    groups: dict[tuple[bytes, bytes], list[int]] = {}
    for drive, group, electrode in found[0]:
        if (drive, group, electrode) in found[1]:
            groups.setdefault((drive, group), []).append(electrode)
    patterns: dict[bytes, int] = {}
    pattern, sense, volts = [], [], []
    for (drive, group), read in groups.items():
        values = np.array([[table[drive, group, m] for table in found] for m in read])
        if group:
            weights = np.frombuffer(group)[None]
        else:
            weights = np.eye(data.protocol.currents.shape[1])[read]
            weights, values = weights - weights.mean(axis=0), values - values.mean(axis=0)
        pattern += [patterns.setdefault(drive, len(patterns))] * len(values)
        sense.append(weights)
        volts.append(values)
    if not pattern:
        return None
    drives = np.array([np.frombuffer(key) for key in patterns])
    after, before = np.vstack(volts).T
    return Protocol(drives, np.array(pattern), np.vstack(sense)), after, before


def write_table(path: Path, protocol: Protocol, volts: Floats | None) -> None:
    """Write measurements, or without `volts` a protocol, in the form that `read_table` reads."""
    currents, (pattern, sense) = protocol.currents, protocol.rows()
    numbers = range(1, currents.shape[1] + 1)
    drive: list[list[float]] = currents.tolist()
    header = [f"I{m}" for m in numbers]
    if np.all(np.count_nonzero(currents, axis=1) == 2):
        header = ["source", "sink", "current"]
        drive = [[row.argmax() + 1, row.argmin() + 1, row.max()] for row in currents]
    values = np.zeros(len(pattern)) if volts is None else volts
    rows: list[list[str | float]] = []
    if _differential(sense).all():
        header += ["plus", "minus", "volts"]
        for k, weights, value in zip(pattern, sense, values, strict=True):
            rows.append([*drive[k], weights.argmax() + 1, weights.argmin() + 1, value])
    else:
        header += [f"U{m}" for m in numbers]
        electrode = sense.argmax(axis=1)
        new = np.flatnonzero((np.diff(pattern) != 0) | (np.diff(electrode) <= 0)) + 1
        for members in np.split(np.arange(len(pattern)), new):
            read = dict(zip(electrode[members] + 1, values[members], strict=True))
            rows.append([*drive[pattern[members[0]]], *(read.get(m, "n/a") for m in numbers)])
    tables.write_rows(path, [header, *rows], ",")


def _differential(sense: Floats) -> Floats:
    return sense.max(axis=1) == 1


def _by_channel(table: Table, drives: dict[bytes, Floats]) -> dict[tuple[bytes, bytes, int], float]:
    """Key each value by its currents, and by its pair or electrode. Repeats are averaged.

    Patterns that differ only in strength count as the first of them in `drives`.
    """
    pattern, sense = table.protocol.rows()
    values: dict[tuple[bytes, bytes, int], list[float]] = {}
    for k, weights, pair, volts in zip(
        pattern, sense, _differential(sense), table.volts, strict=True
    ):
        currents = table.protocol.currents[k]
        drive = drives.setdefault((np.round(currents / currents.max(), 3) + 0).tobytes(), currents)
        group, electrode = (weights.tobytes(), 0) if pair else (b"", int(weights.argmax()))
        scaled = volts * drive.max() / currents.max()
        values.setdefault((drive.tobytes(), group, electrode), []).append(scaled)
    return {key: float(np.mean(repeats)) for key, repeats in values.items()}


def _is_header(row: Row) -> bool:
    return bool({"source", "sink", "i1"} & {tables.heading(cell)[0] for cell in row.cells})


def _check_columns(header: Row, reader: _Reader, *, measured: bool) -> None:
    columns = set(reader.columns)
    needed = ["source", "sink"] if "i1" not in columns or "source" in columns else []
    if columns & {"plus", "minus", "volts"}:
        needed += ["plus", "minus", *["volts"] * measured]
    elif measured and not any(name[:1] == "u" and name[1:].isdigit() for name in columns):
        needed.append("volts")
    if absent := [name for name in needed if name not in columns]:
        raise InputError(
            f"{header.path}, line {header.line}: the column {absent[0]} is missing. "
            "Head the columns source, sink, plus, minus, volts; or source, sink, U1, U2, and so on."
        )
