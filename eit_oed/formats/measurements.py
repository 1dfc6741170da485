"""Tables of measurements and of protocols, read frame by frame. docs/data.md describes them."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np

from eit_oed import limits, units
from eit_oed.errors import InputError, listing
from eit_oed.formats import files, recording, tables, workbook
from eit_oed.formats.measurement_columns import HEADINGS, Columns, is_header
from eit_oed.formats.measurement_rows import FrameReader, Setup
from eit_oed.formats.numbering import Numbering
from eit_oed.formats.recording import Recording
from eit_oed.formats.tables import Row
from eit_oed.formats.times import Clock

logger = logging.getLogger(__name__)

_WHAT = "a table of measurements"
_PREAMBLE = 60
"""Rows that may stand before the data."""
_SAME_FREQUENCY = 0.02


class NoTimesError(InputError):
    """Times were asked of a recording that has none."""


@dataclass
class _Frame:
    """Rows that belong together."""

    name: str
    clock: str
    """The time of its first row, as text."""
    rows: list[Row] = field(default_factory=list)
    setups: list[Setup] = field(default_factory=list)
    firsts: dict[bytes, Row] = field(default_factory=dict)
    """The first row of each channel."""


class Table:
    """One pass over a table. `frequency` picks among rows that state theirs."""

    def __init__(
        self,
        path: Path,
        numbering: Numbering,
        amplitude: float,
        frequency: float | None = None,
        *,
        measured: bool = True,
    ) -> None:
        self._path, self._numbering, self._amplitude = path, numbering, amplitude
        self._frequency, self._picks, self._measured = frequency, frequency is not None, measured
        self._other_frequencies: set[float] = set()
        self._unexplained: set[str] = set()
        self._first: _Frame | None = None
        self._clock: Clock | None = None

    def read(self, *, timed: bool = False) -> Recording:
        """Return all frames, with their times if `timed`. A frame's rows may lie anywhere."""
        frames, latest = list[_Frame](), dict[str, _Frame]()
        for part in filter(None, self._frames(self._batches(follow=False, limited=True))):
            earlier = latest.get(part.name) if "frame" in self._columns.named else None
            if earlier is None or not earlier.firsts.keys().isdisjoint(part.firsts):
                if earlier is not None and len(frames) == len(latest):
                    logger.warning(
                        "%s, line %d: the label %s comes again, and starts a further frame.",
                        *(self._path, part.rows[0].line, part.name),
                    )
                frames.append(part)
                latest[part.name] = part
            else:
                earlier.rows += part.rows
                earlier.setups += part.setups
                earlier.firsts |= part.firsts
        parts = [self._recording(frame, number, timed) for number, frame in enumerate(frames, 1)]
        self.tell()
        if parts and not self._measured and not any(np.isfinite(part.raw).any() for part in parts):
            parts = [replace(part, raw=np.zeros_like(part.raw)) for part in parts]  # says nothing
        if not parts or (whole := recording.concatenated(parts, self._path)) is None:
            raise self._columns.header.error(
                "no measurement that can be used follows the header. Add the rows."
            )
        if len(parts) == 1 and whole.lines is not None and parts[0].lines is not None:
            self._tell_lines(np.setdiff1d(parts[0].lines, whole.lines).tolist(), "having no value")
        return whole

    def stream(self, *, follow: bool = False, timed: bool = True) -> Iterator[Recording | None]:
        """Yield frame after frame, in bounded memory. While a followed table rests, yield None."""
        number, told = 0, False
        for frame in self._frames(self._batches(follow=follow, limited=False)):
            number += frame is not None
            if frame is None and number and not told:  # a followed table never ends
                self.tell()
                told = True
            yield None if frame is None else self._recording(frame, number, timed)
        self.tell()

    def tell(self) -> None:
        """Warn of rows that were left out."""
        absent = listing(self._numbering.absent.values())
        reason = f"as they need an electrode that is not in the layout ({absent})"
        self._tell_lines(self._reader.needs_absent, reason)
        if others := listing(f"{f:g}" for f in sorted(self._other_frequencies)):
            if self._first is None:
                raise InputError(
                    f"{self._path} was measured at {others} Hz. "
                    "Set currents.frequency to one of these."
                )
            logger.warning(
                "%s: the rows at %s Hz are left out, for currents.frequency.", self._path, others
            )

    def _tell_lines(self, lines: list[int], reason: str) -> None:
        if lines:
            logger.warning(
                "%s: %d rows are left out, %s: line %s.",
                self._path,
                len(lines),
                reason,
                listing(lines),
            )

    def _batches(self, *, follow: bool, limited: bool) -> Iterator[list[Row]]:
        """Find the header, which NumPy writes as a comment, and yield the rows of data."""
        batches: Iterator[list[Row]]
        if self._path.suffix.lower() in workbook.SUFFIXES:
            if follow:
                raise InputError(
                    f"{self._path} is a workbook, which cannot be followed. Write a CSV file."
                )
            batches = iter([tables.read_rows(self._path, _WHAT, limits.FRAME_ROWS)])
        else:
            batches = tables.stream_rows(self._path, _WHAT, follow=follow)
        batches = (batch for batch in batches if batch or follow)
        start: list[Row] = []
        for start in batches:
            if start:
                break
            yield []
        header, rows = self._header(start)
        self._columns = Columns(header, self._numbering, measured=self._measured)
        self._reader = FrameReader(self._columns, self._numbering, self._amplitude)
        if limited:
            self._check_size()
        used = set(range(len(header.cells))) - set(self._columns.unknown)
        tables.tell_unused(header, [row for row in rows if not row.commented], used)
        _check_numbers(self._path, self._numbering)
        for batch in chain([rows], batches):
            if any(row.commented for row in batch):
                own = [self._as_data(row) for row in batch if not self._repeats_header(row)]
                data = tables.without_comments(own, 2)
            else:
                data = [row for row in batch if row.cells != self._heading.cells]
            tables.check_widths(header, data)
            if data or not batch:
                yield data

    def _header(self, start: list[Row]) -> tuple[Row, list[Row]]:
        if all(row.commented for row in start):
            raise InputError(f"{self._path} has no rows. Give the path of {_WHAT}.")
        opening = start[:_PREAMBLE]
        plain, comments = ([row for row in opening if row.commented == c] for c in (False, True))
        candidates = plain + [row.uncommented() for row in comments[::-1]]
        if (line := next((row.line for row in candidates if is_header(row)), None)) is None:
            raise start[0].error(f"no header is found. {HEADINGS}")
        at = next(i for i, row in enumerate(start) if row.line == line)
        tables.check_preamble(start[:at])
        self._heading = start[at].uncommented()
        return tables.under_header(self._heading, start[at + 1 :])

    def _check_size(self) -> None:
        """Refuse a table that is too long to hold, before its rows are parsed."""
        framed = self._columns.named.keys() & {"frame", "time"}
        most = limits.FRAME_ROWS if framed else limits.MEASUREMENTS + _PREAMBLE
        if self._path.suffix.lower() not in workbook.SUFFIXES:
            with files.reading(self._path, _WHAT, limits.TEXT_BYTES):
                content = self._path.read_bytes()
            if max(content.count(b"\n"), content.count(b"\r")) > most:
                raise tables.too_long(self._path, _WHAT, most)

    def _repeats_header(self, row: Row) -> bool:
        return (row.uncommented() if row.commented else row).cells == self._heading.cells

    def _as_data(self, row: Row) -> Row:
        """An electrode's name may begin as a comment does."""
        if row.commented and self._numbering.find(row.cells[0]) is not None:
            return replace(row, cells=[f"'{row.cells[0]}", *row.cells[1:]])
        return row

    def _frames(self, batches: Iterable[list[Row]]) -> Iterator[_Frame | None]:
        """Group consecutive rows. When they rest, a frame of the usual length is over."""
        frame: _Frame | None = None
        name = clock = last = ""
        usual, shared = 0, False  # the rows of a frame, and whether the first frame's share a time
        for batch in batches:
            if not batch:
                if frame is not None and len(frame.rows) == usual:
                    yield frame
                    frame = None
                yield None
                continue
            named, each = (
                self._columns.named,
                1 if self._columns.by_row else len(self._columns.values),
            )
            for row in batch:  # a merged cell has its text in its first row
                name = row.text(named["frame"]) or name if "frame" in named else name
                clock = row.text(named["time"]) or clock if "time" in named else clock
                if not self._at_frequency(row) or (setup := self._reader.setup(row)) is None:
                    continue
                channel = self._reader.channel(setup)
                if frame is not None:
                    again = channel in frame.firsts and "time" in named
                    later = clock != frame.clock and (again or (shared and "frame" not in named))
                    if later or name != frame.name:
                        shared = last == frame.clock if not usual else shared
                        usual = max(usual, len(frame.rows))
                        yield frame
                        frame = None
                frame, last = frame or _Frame(name, clock), clock
                frame.rows.append(row)
                frame.setups.append(setup)
                if (first := frame.firsts.setdefault(channel, row)) is not row:
                    self._check_repeat(first, row)
                if len(frame.rows) * each > limits.MEASUREMENTS:
                    raise row.error(
                        f"a frame has over {limits.MEASUREMENTS} values. Add a column frame."
                    )
        if frame is not None:
            yield frame

    def _at_frequency(self, row: Row) -> bool:
        if (column := self._columns.named.get("frequency")) is None:
            return True
        if (value := self._columns.value(row, column, units.FREQUENCY)) is None:
            raise row.error("the frequency is missing. Give it in each row.")
        self._frequency = self._frequency or value
        if abs(value - self._frequency) <= _SAME_FREQUENCY * self._frequency:
            return True
        if not self._picks:
            raise row.error(
                f"this row is at {value:g} Hz, and the first at {self._frequency:g} Hz. "
                "Set currents.frequency to one of them."
            )
        self._other_frequencies.add(value)
        return False

    def _differences(self, first: Row, row: Row) -> list[str]:
        """Name the unknown columns in which two rows differ, other than by counting the rows."""
        found = []
        for column in self._columns.unknown:
            before, now = (tables.as_number(r.text(column)) for r in (first, row))
            counts = (
                before is not None and now is not None and now - before == row.line - first.line
            )
            if first.text(column) != row.text(column) and not counts:
                found.append(self._columns.header.text(column) or f"column {column + 1}")
        return found

    def _check_repeat(self, first: Row, row: Row) -> None:
        if self._measured and (columns := self._differences(first, row)):
            raise row.error(
                f"it repeats the readings of line {first.line}, but differs in {listing(columns)}, "
                "so the two are not averaged. Head that column frame, time or frequency, "
                "or remove it."
            )

    def _recording(self, frame: _Frame, number: int, timed: bool) -> Recording:
        self._first = first = self._first or frame
        for channel in frame.firsts.keys() & first.firsts.keys() if self._columns.unknown else ():
            self._unexplained.update(
                self._differences(first.firsts[channel], frame.firsts[channel])
            )
        found = self._reader.frame(frame.rows, frame.setups, frame.name or str(number))
        times = np.array([self._time(frame)]) if timed else None
        return replace(found, times=times, unexplained=sorted(self._unexplained))

    def _time(self, frame: _Frame) -> float:
        columns = self._columns
        if (column := columns.named.get("time")) is None:
            error = columns.header.error("the column time is missing. Add it, as in time (min).")
            raise NoTimesError(str(error))
        self._clock = self._clock or Clock(columns.header, column, columns.units[column])
        return self._clock(frame.rows[0], frame.clock, self._reader.marks)


def read_table(
    path: Path,
    numbering: Numbering,
    amplitude: float,
    *,
    measured: bool,
    frequency: float | None = None,
) -> Recording:
    """Read measurements, or with `measured` false a protocol, whose voltages may be left out."""
    return Table(path, numbering, amplitude, frequency, measured=measured).read()


def _check_numbers(path: Path, numbering: Numbering) -> None:
    """Warn of numbers that may be meant as names."""
    pairs = zip(numbering.names, numbering.numbers, strict=True)
    if shifted := [name for name, number in pairs if name.isdecimal() and int(name) != number]:
        logger.warning(
            "%s: numbers count the study's electrodes from 1, so %s is not the one named %s.",
            *(path, shifted[0], shifted[0]),
        )
