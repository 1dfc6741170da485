"""From the rows of one frame of a table to its protocol and its volts."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import itemgetter

import numpy as np

from eit_oed import units
from eit_oed.arrays import Floats, Ints
from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import InputError
from eit_oed.formats import tables
from eit_oed.formats.electrodes.numbering import ABSENT, Numbering
from eit_oed.formats.recordings import recording
from eit_oed.formats.recordings.recording import Recording
from eit_oed.formats.recordings.table_columns import Columns
from eit_oed.formats.tables import Row

_ANGLES = {"deg": np.pi / 180, "°": np.pi / 180, "degrees": np.pi / 180, "rad": 1.0, "radians": 1.0}
_KEPT = 100_000
"""So many different setups of a row are remembered."""

type Setup = tuple[str, ...]
"""The cells that say what a row drives and reads."""


class FrameReader:
    """Reads frames. What their rows drive and read is worked out once, since it repeats."""

    def __init__(
        self,
        columns: Columns,
        numbering: Numbering,
        amplitude: float,
        unreadable: Callable[[InputError], None],
    ) -> None:
        """`unreadable` gets the error of each value that is no number, and may raise it."""
        self._unreadable = unreadable
        self._columns, self._numbering, self._amplitude = columns, numbering, amplitude
        self._count, self._values = len(numbering.names), columns.values
        self._imag, self._phase = (columns.second_parts(kind) for kind in ("imag", "phase"))
        self._setup, self._setups = itemgetter(*columns.setup), dict[Setup, Floats | None]()
        self._protocol = lru_cache(4)(self._protocol_of)
        self.key = lru_cache(_KEPT)(self._key)
        self._radians: float | None = None
        self.marks = tables.DecimalMarks()
        self.needs_absent: list[int] = []
        """The lines that were left out for an electrode that is not in the layout."""

    def setup(self, row: Row) -> Setup | None:
        """Return what a row drives and reads, or None if that needs an absent electrode."""
        try:
            key: Setup = self._setup(row.cells)
        except IndexError:
            key = tuple(map(row.text, self._columns.setup))
        if key not in self._setups:
            if len(self._setups) > _KEPT:
                self._setups = dict(list(self._setups.items())[_KEPT // 2 :])
            self._setups[key] = self._parsed(row)
        if self._setups[key] is not None:
            return key
        self.needs_absent += [row.line] * (len(self.needs_absent) < _KEPT)
        return None

    def _key(self, setup: Setup) -> bytes:
        """Return what tells a row's readings from another's, whatever its current's strength."""
        both = self._setups[setup]
        assert both is not None
        return (np.round(both[0] / both[0].max(), 3) + 0).tobytes() + both[1].tobytes()

    def frame(self, rows: Sequence[Row], setups: Sequence[Setup], name: str) -> Recording:
        """Return one frame. Without columns of values, as in a protocol, they are zero."""
        protocol, each = self._protocol(tuple(setups))
        lines: Ints = np.repeat([row.line for row in rows], each)[None]
        if not self._values:
            return Recording(protocol, np.zeros(lines.shape), [name], lines)
        values = self._volts(rows, self._values)
        if self._imag:
            values = values + 1j * self._volts(rows, self._imag)
        elif self._phase:
            values = values * np.exp(1j * self._angles(rows))
        raw = recording.in_phase(protocol, values.reshape(1, -1))
        return Recording(protocol, raw, [name], lines)

    def _volts(self, rows: Sequence[Row], columns: list[int]) -> Floats:
        factors = [self._columns.factor(column, units.VOLTAGE) for column in columns]
        return self._numbers(rows, columns) * factors

    def _numbers(self, rows: Sequence[Row], columns: list[int]) -> Floats:
        return tables.numbers(self._columns.header, rows, columns, self.marks, self._unreadable)

    def _angles(self, rows: Sequence[Row]) -> Floats:
        """Return the phases. Some readings are negative, so degrees reach far beyond 2π."""
        angles = self._numbers(rows, self._phase)
        if self._columns.units[self._phase[0]]:
            return angles * [self._columns.factor(column, _ANGLES) for column in self._phase]
        if self._radians is None and np.nan_to_num(angles).any():
            self._radians = _ANGLES["deg" if np.nanmax(np.abs(angles)) > 6.3 else "rad"]
        return angles * (self._radians or 1.0)

    def _protocol_of(self, setups: tuple[Setup, ...]) -> tuple[Protocol, int]:
        """Return a frame's protocol, and how many readings each row holds."""
        currents, sense = np.array([self._setups[setup] for setup in setups]).swapaxes(0, 1)
        if self._columns.by_row:
            return recording.protocol_of(currents, sense), 1
        read = [self._columns.potentials[column] for column in self._values] or range(self._count)
        ones = np.eye(self._count)[list(read)]
        sense = np.tile(ones - ones.mean(axis=0), (len(setups), 1))
        return recording.protocol_of(np.repeat(currents, len(ones), axis=0), sense), len(ones)

    def _parsed(self, row: Row) -> Floats | None:
        """Return a row's currents and the weights of its reading, as (2, M)."""
        columns = self._columns
        if "source" in columns.named:
            column = columns.named.get("current")
            current = (
                self._amplitude if column is None else columns.value(row, column, units.CURRENT)
            )
            if not current:
                raise row.error("the current is zero or missing. Check this row.")
            currents = self._pair(row, "source", "sink", current)
        else:
            currents = self._balanced(row, columns.currents, "currents", units.CURRENT)
        sense: Floats | None = np.zeros(self._count)
        if columns.weights:
            sense = self._balanced(row, columns.weights, "weights", {})
        elif columns.by_row:
            sense = self._pair(row, "plus", "minus", 1.0)
        return None if currents is None or sense is None else np.stack([currents, sense])

    def _pair(self, row: Row, first: str, second: str, size: float) -> Floats | None:
        """Return +size at one electrode and −size at another, or None if either is absent."""
        ends = []
        for name in (first, second):
            text = row.text(self._columns.named[name])
            if (electrode := self._numbering.find(text)) is None:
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
        weights[ends[0]], weights[ends[1]] = size, -size
        return weights

    def _balanced(
        self, row: Row, columns: dict[int, int], what: str, known: dict[str, float]
    ) -> Floats | None:
        """Return a value for each electrode, summing to zero, or None if an absent one has one."""
        values = np.zeros(self._count + 1)  # the last takes those of absent electrodes
        for column, m in columns.items():
            values[m] = values[m] or self._columns.value(row, column, known) or 0.0
        if values[ABSENT]:
            return None
        if not values.any() or abs(values.sum()) > 1e-3 * np.abs(values).sum():
            raise row.error(f"the {what} are zero, or do not sum to zero. Check this row.")
        return (values - values.sum() * np.abs(values) / np.abs(values).sum())[:-1]
