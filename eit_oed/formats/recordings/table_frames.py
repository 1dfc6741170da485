"""Tables of measurements and of protocols, read frame by frame. docs/data.md describes them."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eit_oed import limits
from eit_oed.errors import InputError, listing
from eit_oed.formats import tables
from eit_oed.formats.electrodes.numbering import Numbering
from eit_oed.formats.mishaps import Tell
from eit_oed.formats.recordings import recording
from eit_oed.formats.recordings.recording import Recording
from eit_oed.formats.recordings.table_lines import PROOF, Form, Lines
from eit_oed.formats.recordings.table_values import Setup
from eit_oed.formats.recordings.times import Stamp
from eit_oed.formats.tables import Row

logger = logging.getLogger(__name__)

CUT_OFF = "frames that a file's end cuts off"
_LABELS = "frame", "time", "date"
_MOST_SKIPPED = 1000
"""A frame's number that jumps further is torn itself."""


class Shape(NamedTuple):
    """How a table stood when it was last read."""

    header: list[str]
    rows: int
    """Of a whole frame, or 0 if that is not known."""
    frame: str
    """The name of the last that began."""
    day_first: bool | None
    """Of its dates, if they have shown that."""


@dataclass
class _Frame:
    """Rows that belong together."""

    form: Form
    name: str
    number: int
    """In its file."""
    clock: tuple[str, str]
    """The time and any date of its first row, as text."""
    torn: bool = False
    """Whether something was lost just before it, within it or after it."""
    rows: list[Row] = field(default_factory=list)
    setups: list[Setup] = field(default_factory=list)
    firsts: dict[bytes, Row] = field(default_factory=dict)
    """The first row of each kind of reading."""

    @property
    def called(self) -> str:
        """What messages and results call it."""
        return tables.name_in(self.name)[:40] or str(self.number)


class Table:
    """One pass over a table, which may go on in further files. It groups `Lines` into frames.

    In a log, which has someone to `tell`, a frame that a tear has left incomplete is left out.
    """

    def __init__(
        self,
        numbering: Numbering,
        amplitude: float,
        frequency: float | None = None,
        *,
        measured: bool = True,
        tell: Tell | None = None,
    ) -> None:
        self.lines = Lines(numbering, amplitude, frequency, tell, measured=measured)
        self._tell, self._measured = tell, measured
        self._unexplained: set[str] = set()
        self._first: _Frame | None = None
        self._open: _Frame | None = None
        self._carried: _Frame | None = None
        """The frame that was open when its file ended."""
        self._leading: Setup | None = None
        """The first row of a whole frame."""
        self._opened = ""
        """The name of the last frame that began."""
        self._name, self._clock, self._torn = "", ("", ""), True
        self._usual = self._previous = self._count = self._in_file = 0
        """The rows of a whole frame and of the last one, and the frames in all and in this file."""
        self._steady = self._shared = False
        """Whether two frames have had the usual rows, and whether a frame's rows share a time."""

    @property
    def shape(self) -> Shape | None:
        """What a later reader needs, to go on in a file that begins anywhere."""
        if (form := self.lines.form) is None or form.times is None:
            return None
        rows = self._usual * self._steady
        return Shape(form.columns.header.cells, rows, self._opened, form.times.day_first)

    def inherit(self, shape: Shape | None, path: Path) -> None:
        """Go on from an earlier reader, unless this one has begun."""
        if shape is not None and self.lines.form is None:
            self.lines.adopt(Row(path, 1, shape.header))
            assert self.lines.form is not None
            assert self.lines.form.times is not None
            self.lines.form.times.day_first = shape.day_first
            self._usual, self._steady, self._opened = shape.rows, shape.rows > 0, shape.frame

    def read(self, path: Path) -> Recording:
        """Return all frames of one file, without times. A frame's rows may lie anywhere."""
        frames, latest = list[_Frame](), dict[str, _Frame]()
        for part in filter(None, [*self._frames(path, None), *self._closed()]):
            earlier = latest.get(part.name) if "frame" in part.form.columns.named else None
            if earlier is None or not earlier.firsts.keys().isdisjoint(part.firsts):
                if earlier is not None and len(frames) == len(latest):
                    logger.warning(
                        "%s, line %d: the label %s comes again, and starts a further frame.",
                        *(path, part.rows[0].line, part.called),
                    )
                frames.append(part)
                latest[part.name] = part
            else:
                earlier.rows += part.rows
                earlier.setups += part.setups
                earlier.firsts |= part.firsts
        parts = [self._recording(frame) for frame in frames]
        self.lines.tell_left_out(any_used=self._count > 0)
        if parts and not self._measured and not any(np.isfinite(part.raw).any() for part in parts):
            parts = [replace(part, raw=np.zeros_like(part.raw)) for part in parts]  # says nothing
        if not parts or (whole := recording.concatenated(parts, path)) is None:
            assert self.lines.form is not None
            raise self.lines.form.columns.header.error(
                "no measurement that can be used follows the header. Add the rows."
            )
        if len(parts) == 1 and whole.lines is not None and parts[0].lines is not None:
            empty = np.setdiff1d(parts[0].lines, whole.lines).tolist()
            self.lines.tell_lines(empty, "having no value")
        return whole

    def stream(self, path: Path, until: Callable[[], bool] | None) -> Iterator[Recording | None]:
        """Yield a file's frames with their `stamp`, but for a last one that the next may complete.

        With `until`, follow the file as a `TextFile` does, and yield None while it rests.
        """
        told = False
        for frame in self._frames(path, until):
            if frame is not None:
                yield from self._stamped(frame)
                continue
            if self._count and not told:  # a followed table never ends
                self.lines.tell_left_out(any_used=self._count > 0)
                self.lines.trust()
                told = True
            yield None

    def finish(self) -> Iterator[Recording]:
        """Yield the last frame of a log that has ended."""
        for frame in self._closed():
            yield from self._stamped(frame)
        self.lines.check_end(max(self._usual, 1))
        if self.lines.form is not None:
            self.lines.tell_left_out(any_used=self._count > 0)

    def _frames(self, path: Path, until: Callable[[], bool] | None) -> Iterator[_Frame | None]:
        """Group consecutive rows. When they rest, a frame of the usual length is over."""
        self._in_file = 0
        for line in self.lines.of(path, until):
            if line is None:
                yield from self._closed() if self._is_full() else ()
                yield None
            elif not line[0].cells:
                self._tear()
            else:
                (row, setup), before = line, self._clock
                self._note_labels(row)
                yield from () if setup is None else self._joined(row, setup, before)
        yield from self._closed() if self._is_full() else ()
        self._tear()
        self._carried = self._open

    def _is_full(self) -> bool:
        return self._open is not None and self._steady and len(self._open.rows) == self._usual

    def _note_labels(self, row: Row) -> None:
        """Note a row's frame and time. A merged cell has its text in its first row."""
        assert self.lines.form is not None
        named, before = self.lines.form.columns.named, self._clock
        name, time, day = (row.text(named[k]) if k in named else "" for k in _LABELS)
        inherited = "" if name and name != self._name else before[0]
        self._name, self._clock = name or self._name, (time or inherited, day or before[1])

    def _joined(self, row: Row, setup: Setup, before: tuple[str, str]) -> Iterator[_Frame]:
        """Add a row to the open frame or to a new one, and yield those that are over."""
        assert self.lines.form is not None
        form, frame = self.lines.form, self._open
        named, key = form.columns.named, form.reader.key(setup)
        if frame is not None:
            again = key in frame.firsts and "time" in named
            by_time = again or (self._shared and "frame" not in named)
            later = self._clock != frame.clock and by_time
            leads = setup == self._leading and (self._torn or frame.torn)
            anew = leads or (again and (self._torn or self._is_full()))
            if later or anew or self._name != frame.name or form is not frame.form:
                self._shared = self._shared if self._steady else before == frame.clock
                yield from self._closed()
        if (frame := self._open) is None:
            self._in_file += 1
            self._tell_skipped(row)
            frame = self._open = _Frame(form, self._name, self._in_file, self._clock, self._torn)
        self._torn = False
        frame.rows.append(row)
        frame.setups.append(setup)
        if (first := frame.firsts.setdefault(key, row)) is not row:
            half = len(frame.firsts)
            twice = len(frame.rows) == 2 * half and frame.setups[:half] == frame.setups[half:]
            if twice and "time" in named and "frame" not in named:  # their times were rounded
                rows, frame.rows, frame.setups = frame.rows, frame.rows[:half], frame.setups[half:]
                firsts = dict(zip(frame.firsts, rows[half:], strict=True))
                yield from self._closed()
                self._open = replace(frame, rows=rows[half:], setups=[*frame.setups], firsts=firsts)
                self._open.number = self._in_file = self._in_file + 1
                self._steady = True
            elif self._measured and (columns := self._differences(first, row)):
                self.lines.fault(
                    row.error(
                        f"it repeats the readings of line {first.line}, but differs in "
                        f"{listing(columns)}, so the two are not averaged. Head that column "
                        "frame, time or frequency, or remove it."
                    ),
                    "Only the first is used.",
                )
        each = 1 if form.columns.by_row else len(form.columns.values)
        if len(frame.rows) * each > limits.MEASUREMENTS:
            self._open = None
            raise row.error(f"a frame has over {limits.MEASUREMENTS} values. Add a column frame.")

    def _tell_skipped(self, row: Row) -> None:
        """Name the frames of which a tear has left nothing, if their numbers show them."""
        before, now, self._opened = self._opened, self._name, self._name
        if self._tell is not None and self._torn and before.isdecimal() and now.isdecimal():
            skipped = range(int(before[:18]) + 1, int(now[:18]))
            if 0 < len(skipped) < _MOST_SKIPPED:
                first, last = skipped[0], skipped[-1]
                which = f"frames {first} to {last}" if skipped[1:] else f"frame {first}"
                self._tell("gaps", f"{row.path}, line {row.line}: nothing can be read of {which}.")

    def _tear(self) -> None:
        self._torn = True
        if self._open is not None:
            self._open.torn = True

    def _closed(self) -> Iterator[_Frame]:
        """Close the open frame, and yield it unless a tear has left it incomplete."""
        if (frame := self._open) is None:
            return
        self._open, count = None, len(frame.rows)
        lasting = count == self._previous and not frame.torn
        self._steady = lasting or (self._steady and count <= self._usual) or count == self._usual
        again, self._previous = count == self._previous, count
        self._usual = count if lasting else max(count, self._usual)
        self._leading = frame.setups[0] if count == self._usual else self._leading
        fragment = 2 * count < self._usual
        if self._tell is None or not (fragment or (frame.torn and count < self._usual)):
            yield frame
            return
        self._torn |= fragment and not again  # else the frames have become shorter for good
        first = frame.rows[0]
        self._tell(
            CUT_OFF if frame is self._carried else "incomplete frames",
            f"{first.path}, line {first.line}: frame {frame.called} has only {count} of its "
            f"{self._usual} rows here, and they are left out.",
        )

    def _differences(self, first: Row, row: Row) -> list[str]:
        """Name the unknown columns in which two rows differ, other than by counting the rows."""
        assert self.lines.form is not None
        found, columns = [], self.lines.form.columns
        for column in columns.unknown:
            before, now = (tables.as_number(r.text(column)) for r in (first, row))
            counts = (
                before is not None and now is not None and now - before == row.line - first.line
            )
            if first.text(column) != row.text(column) and not counts:
                found.append(columns.header.text(column) or f"column {column + 1}")
        return found

    def _recording(self, frame: _Frame, stamp: Stamp | None = None) -> Recording:
        self._first = first = self._first or frame
        compared = frame.form is first.form is self.lines.form and frame.form.columns.unknown
        for key in frame.firsts.keys() & first.firsts.keys() if compared else ():
            self._unexplained.update(self._differences(first.firsts[key], frame.firsts[key]))
        self._count += 1
        return replace(
            frame.form.reader.frame(frame.rows, frame.setups, frame.called),
            unexplained=sorted(self._unexplained),
            source=str(frame.rows[0].path),
            stamp=stamp,
            labelled=bool(frame.name),
        )

    def _stamped(self, frame: _Frame) -> Iterator[Recording]:
        times, marks = frame.form.times, frame.form.reader.marks
        assert times is not None
        try:
            stamp = times(frame.rows[0], *frame.clock, marks)
        except InputError as error:
            self.lines.fault(error, f"Frame {frame.called} is left out.")
            return
        found = self._recording(frame, stamp)
        if not self.lines.trusted and self._count >= PROOF:
            self.lines.trust()
        if times.doubt and self._count == 1:
            logger.warning("%s: %s", found.source, times.doubt)
        yield found


def read_table(
    path: Path,
    numbering: Numbering,
    amplitude: float,
    *,
    measured: bool,
    frequency: float | None = None,
) -> Recording:
    """Read measurements, or with `measured` false a protocol, whose voltages may be left out."""
    return Table(numbering, amplitude, frequency, measured=measured).read(path)
