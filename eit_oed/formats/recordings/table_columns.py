"""What the columns of a table of measurements mean. docs/data.md describes them."""

import re
from collections.abc import Mapping
from functools import cached_property

from eit_oed import units
from eit_oed.formats import tables
from eit_oed.formats.electrodes.numbering import ABSENT, Numbering
from eit_oed.formats.tables import Row

HEADINGS = "Head the columns source, sink, plus, minus, volts; or source, sink, U1, U2, and so on."
_SYNONYMS = {
    "source": ("cs+", "i+"),
    "sink": ("cs_", "i_"),
    "plus": ("v+",),
    "minus": ("v_",),
    "volts": ("voltage", "volt", "v", "u", "real", "re", "magnitude", "mag", "abs"),
    "imag": ("imaginary", "im"),
    "phase": ("angle", "arg"),
    "current": ("i", "amps", "amperes", "amplitude"),
    "frame": (),
    "time": ("timestamp", "time_stamp", "datetime", "date_time", "elapsed", "elapsed_time"),
    "date": (),
    "frequency": ("freq",),
}
_MEANING = {other: name for name, others in _SYNONYMS.items() for other in (name, *others)}
_GEOPHYSICS = {"a": "source", "b": "sink", "m": "plus", "n": "minus"}
_PARTS = "real|re|magnitude|mag|abs|imaginary|imag|im|phase|angle|arg"
_PART = re.compile(rf"(?P<before>{_PARTS})_(?P<last>.+)|(?P<first>.+)_(?P<after>{_PARTS})")
"""As in "Re U1" or "U1 phase"."""


class Columns:
    """The columns of one table. Those of its values are keyed by electrode, or by None."""

    def __init__(self, header: Row, numbering: Numbering, *, measured: bool) -> None:
        self.header, self._numbering = header, numbering
        self.named: dict[str, int] = {}
        self.currents: dict[int, int] = {}
        self.weights: dict[int, int] = {}
        self.potentials: dict[int, int] = {}
        self.imag: dict[int, int] = {}
        self.phase: dict[int, int] = {}
        """The electrode of each column that holds such a thing of one electrode."""
        headings = [tables.heading(cell) for cell in header.cells]
        self.units = [unit for _, unit in headings]
        meaning = _meanings(header)
        for column, (name, _) in enumerate(headings):
            known = meaning.get(name)
            if known and self.named.setdefault(known, column) != column:
                raise header.error(f"two columns give the {known}. Remove one.")
        if "time" not in self.named and "date" in self.named:
            self.named["time"] = self.named.pop("date")
        for column in sorted(set(range(len(headings))) - set(self.named.values())):
            self._of_electrode(column, headings[column][0])
        for columns in (self.potentials, self.currents):
            if len({bool(self.units[column]) for column in columns}) > 1:
                raise header.error("only some electrodes' columns have a unit. Give it to each.")
        self._check(measured=measured)

    @property
    def by_row(self) -> bool:
        """Whether each row is one reading, and not all the potentials of a pattern."""
        return "plus" in self.named or bool(self.weights)

    @property
    def values(self) -> list[int]:
        """The columns of volts, or of their real parts or magnitudes, in the readings' order."""
        if self.by_row:
            return [self.named["volts"]] if "volts" in self.named else []
        return sorted(
            (k for k, m in self.potentials.items() if m != ABSENT), key=self.potentials.__getitem__
        )

    def second_parts(self, kind: str) -> list[int]:
        """Return the "imag" or "phase" column that goes with each of `values`, if there are any."""
        if self.by_row:
            return [self.named[kind]] if kind in self.named else []
        by_electrode = {m: column for column, m in getattr(self, kind).items()}
        lacking = [k for k in self.values if self.potentials[k] not in by_electrode]
        if by_electrode and lacking:
            raise self.header.error(
                f"{self.header.text(lacking[0])} has no column of its {kind}. Add it."
            )
        return [by_electrode[self.potentials[k]] for k in self.values if by_electrode]

    @property
    def setup(self) -> list[int]:
        """The columns that say what a row drives and reads."""
        names = ["source", "sink", "current"] if "source" in self.named else []
        named = [self.named[name] for name in (*names, "plus", "minus") if name in self.named]
        return [*named, *self.currents, *self.weights]

    @cached_property
    def unknown(self) -> list[int]:
        """The columns that are not understood."""
        names = "frame", "time", "date", "frequency"
        others = [self.named[name] for name in names if name in self.named]
        values = self.values if self.by_row else [*self.potentials, *self.imag, *self.phase]
        second = self.second_parts("imag") + self.second_parts("phase")
        used = {*self.setup, *others, *values, *second}
        return sorted(set(range(len(self.units))) - used)

    @cached_property
    def needed(self) -> int:
        """How many cells a row must have, to hold every column that is understood."""
        return max(set(range(len(self.units))) - set(self.unknown)) + 1

    def factor(self, column: int, known: Mapping[str, float]) -> float:
        """Return what takes a column's numbers to SI units."""
        if (unit := self.units[column]) and unit not in known:
            usual = "V, mV or uV" if known is units.VOLTAGE else ", ".join(list(known)[:4])
            usual = "A, mA or uA" if known is units.CURRENT else usual
            raise self.header.error(
                f"the unit of {self.header.text(column)} is unknown. Use {usual}."
            )
        return known.get(unit, 1.0)

    def value(self, row: Row, column: int, known: Mapping[str, float]) -> float | None:
        """Return a cell in SI units, or None if it is marked as missing."""
        factor, value = self.factor(column, known), row.number(column, self.header.text(column))
        return None if value is None else factor * value

    def _of_electrode(self, column: int, name: str) -> None:
        cell, find, table = self.header.cells[column], self._numbering.find, self.potentials
        bare = re.sub(r"\s*[(\[].*", "", cell)
        if find(bare) is None and (part := _PART.fullmatch(name)):
            name, kind = part["last"] or part["first"], _MEANING[part["before"] or part["after"]]
            table = {"imag": self.imag, "phase": self.phase}.get(kind, table)
        numbered = re.fullmatch(r"(i|w|u|v|ch|channel|)_?(\d+)", name)
        keys = bare, name, re.sub("^[uv]_?", "", name)
        electrode = next((m for key in keys if (m := find(key)) is not None), None)
        if numbered and numbered[1] == "i" and "source" not in self.named:
            table, electrode = self.currents, find(int(numbered[2]))
        elif numbered and numbered[1] == "w" and "volts" in self.named:
            table, electrode = self.weights, find(int(numbered[2]))
        elif (
            numbered and numbered[1] not in ("i", "w") and (electrode is None or numbered[1] == "u")
        ):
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

    def _check(self, *, measured: bool) -> None:
        needed = [] if self.currents else ["source", "sink"]
        if self.named.keys() & {"plus", "minus", "volts"} and not self.weights:
            needed += ["plus", "minus", *["volts"] * measured]
        elif measured and not self.potentials:
            needed.append("volts")
        if absent := [name for name in needed if name not in self.named]:
            raise self.header.error(f"the column {absent[0]} is missing. {HEADINGS}")
        if self.second_parts("imag") and self.second_parts("phase"):
            raise self.header.error("there are imaginary parts and phases. Keep one of the two.")


def is_header(row: Row) -> bool:
    """Tell whether a row names the columns."""
    meaning, names = _meanings(row), [tables.heading(cell)[0] for cell in row.cells]
    known = [meaning.get(name, name) for name in names]
    return (
        len(names) > 1
        and not all(map(tables.is_number, row.cells[2:4] or ["x"]))
        and any(re.fullmatch(r"source|sink|i_?0*1", name) for name in known)
    )


def _meanings(header: Row) -> dict[str, str]:
    names = {tables.heading(cell)[0] for cell in header.cells}
    return _MEANING | (_GEOPHYSICS if {"a", "b"} <= names and "source" not in names else {})
