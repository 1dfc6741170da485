"""The lines of a table of measurements: its header, its rows of data, and whatever is neither."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from eit_oed import limits, units
from eit_oed.errors import InputError, listing
from eit_oed.formats import files, tables, unsupported
from eit_oed.formats.electrodes.numbering import Numbering
from eit_oed.formats.mishaps import Tell
from eit_oed.formats.recordings.table_columns import HEADINGS, Columns, is_header
from eit_oed.formats.recordings.table_values import FrameReader, Setup
from eit_oed.formats.recordings.times import TimeColumn
from eit_oed.formats.tables import Row
from eit_oed.formats.text_stream import TextFile

logger = logging.getLogger(__name__)

WHAT = "a table of measurements"
PROOF = 3
"""So many faults within a log's first so many frames are its form, and no mishap."""
_EXPORT = "Export the measured voltages as a table, with a column time if they have times."
_PREAMBLE = 60
"""Rows that may stand before the data."""
_SAME_FREQUENCY = 0.02


class NoTimesError(InputError):
    """Times were asked of a recording that has none."""


@dataclass(eq=False)
class Form:
    """One header, and what reads the rows below it."""

    columns: Columns
    reader: FrameReader
    times: TimeColumn | None = None


class Lines:
    """Reads file after file under the latest header. `frequency` picks among the rows.

    Any fault is an error, unless the table is a log that has someone to `tell` of its mishaps.
    Then a bad row or value is left out.
    """

    def __init__(
        self,
        numbering: Numbering,
        amplitude: float,
        frequency: float | None,
        tell: Tell | None,
        *,
        measured: bool,
    ) -> None:
        self._numbering, self._amplitude, self._tell = numbering, amplitude, tell
        self._frequency, self._picks, self._measured = frequency, frequency is not None, measured
        self._other_frequencies: set[float] = set()
        self._path, self._text = Path(), list[TextFile]()
        self.form: Form | None = None
        self._above: list[list[str]] = []
        """The lines above the data, which a logger writes again when it restarts."""
        self.trusted = False
        """Whether the log has shown that it can be read."""
        self._doubts: list[tuple[InputError, str]] = []
        self._since: list[InputError] = []
        """The faults since the last sound row."""

    @property
    def position(self) -> int:
        """In the bytes of the latest file."""
        return sum(text.position for text in self._text)

    def of(
        self, path: Path, until: Callable[[], bool] | None
    ) -> Iterator[tuple[Row, Setup | None] | None]:
        """Yield each row of data with what it drives and reads, or None if it is of no use.

        A row without cells stands where something was lost. With `until`, the file is followed as
        a `TextFile` is, and None is yielded while it rests.
        """
        for batch in self._batches(path, until):
            for row in batch:
                try:
                    setup = self._setup(row) if row.cells else None
                except InputError as error:
                    self._not_data(row, error)
                    yield from [(replace(row, cells=[]), None)] * (self._tell is not None)
                else:
                    self._since = [] if setup else self._since
                    yield row, setup
            if not batch:
                yield None

    def check_end(self, rows: int) -> None:
        """Refuse a log that never proved sound, or ends in faults for several frames of `rows`."""
        if self._doubts or len(self._since) > PROOF * rows:
            raise self._doubts[0][0] if self._doubts else self._since[0]

    def fault(self, error: InputError, outcome: str) -> None:
        """Raise an error, or tell of it with its `outcome` if the table is a log."""
        if self._tell is None:
            raise error
        self._since += [error] * (len(self._since) <= PROOF * limits.MEASUREMENTS)
        cause = str(error).removeprefix(str(self._path)).split(". ")[0].rstrip(".")
        sentence = f"{self._path if cause.startswith(',') else ''}{cause}. {outcome}"
        if self.trusted:
            self._tell("bad rows", sentence)
        else:
            self._doubts.append((error, sentence))
            if len(self._doubts) >= PROOF:
                raise self._doubts[0][0]

    def trust(self) -> None:
        """Take the faults so far, and all further ones, for mishaps."""
        assert self._tell is not None
        for _, sentence in self._doubts:
            self._tell("bad rows", sentence)
        self.trusted, self._doubts = True, []

    def tell_left_out(self, *, any_used: bool) -> None:
        """Warn of rows that the study has no use for."""
        assert self.form is not None
        absent = listing(self._numbering.absent.values())
        reason = f"as they need an electrode that is not in the layout ({absent})"
        self.tell_lines(self.form.reader.needs_absent, reason)
        if others := listing(f"{f:g}" for f in sorted(self._other_frequencies)):
            if not any_used:
                raise InputError(
                    f"{self._path} was measured at {others} Hz. "
                    "Set currents.frequency to one of these."
                )
            logger.warning(
                "%s: the rows at %s Hz are left out, for currents.frequency.", self._path, others
            )

    def tell_lines(self, lines: list[int], reason: str) -> None:
        """Warn that some lines are left out."""
        if lines:
            logger.warning(
                "%s: %d rows are left out, %s: line %s.",
                *(self._path, len(lines), reason, listing(lines)),
            )

    def _batches(self, path: Path, until: Callable[[], bool] | None) -> Iterator[list[Row]]:
        """Find the header, which NumPy writes as a comment, and yield the rows below it."""
        self._path, self._text = path, []
        batches: Iterator[list[Row]]
        if tables.is_workbook(path):
            batches = iter([tables.read_rows(path, WHAT, limits.FRAME_ROWS)])
        else:
            unsupported.refuse_known(path, WHAT, export=_EXPORT)
            self._text = [TextFile(path, WHAT, self._tell, until)]
            batches = tables.stream_rows(self._text[0], checked=not self.trusted)
        begun, most = False, np.inf
        for batch in batches:
            if batch and not begun:
                batch, begun = self._below_header(batch), True
                most = np.inf if self._tell else self._most_rows()
                if not batch:
                    continue
            if batch and batch[-1].line > most:
                raise tables.too_long(path, WHAT, int(most))
            if any(row.commented for row in batch):
                own = [self._as_data(row) for row in batch if not self._stood_above(row)]
                if not (batch := tables.without_comments(own, 2)):
                    continue
            yield batch
        if not begun and self.form is None and until is None:
            raise InputError(f"{path} has no rows. Give the path of {WHAT}.")

    def _below_header(self, start: list[Row]) -> list[Row]:
        opening = [row for row in start[:_PREAMBLE] if row.cells]
        plain, comments = ([row for row in opening if row.commented == c] for c in (False, True))
        candidates = plain + [row.uncommented() for row in comments[::-1]]
        line = next((row.line for row in candidates if _is_whole_header(row)), None)
        at = next((i for i, row in enumerate(start) if row.line == line and row.cells), len(start))
        goes_on = line is None or any(sum(map(tables.is_number, r.cells)) > 2 for r in start[:at])
        if self.form is not None:
            self.form.reader.marks.mark = ""
            if goes_on and (
                self.trusted or any(tables.is_number(c) for r in plain for c in r.cells)
            ):
                return start
        if all(row.commented for row in start):
            raise InputError(f"{self._path} has no rows. Give the path of {WHAT}.")
        if line is None:
            raise start[0].error(f"no header is found. {HEADINGS}")
        tables.check_preamble(start[:at])
        header, rows = tables.with_units(start[at].uncommented(), start[at + 1 :])
        above = start[: at + 1 + (header.cells != start[at].uncommented().cells)]
        self._above += [row.uncommented().cells for row in above if not self._stood_above(row)]
        self.adopt(header)
        assert self.form is not None
        width, unknown = len(header.cells), self.form.columns.unknown
        fitting = [row for row in rows if not row.commented and not any(row.cells[width:])]
        tables.tell_unused(header, fitting, set(range(width)) - set(unknown))
        _check_numbers(self._path, self._numbering)
        return rows

    def adopt(self, header: Row) -> None:
        """Read further rows under a header."""
        if self.form is not None and header.cells == self.form.columns.header.cells:
            return
        columns = Columns(header, self._numbering, measured=self._measured)
        if self._tell is not None and "time" not in columns.named:
            error = header.error("the column time is missing. Add it, as in time (min).")
            raise NoTimesError(str(error))
        unreadable = partial(self.fault, outcome="That value is left out.")
        reader = FrameReader(columns, self._numbering, self._amplitude, unreadable)
        self.form = Form(columns, reader)
        if self._tell is not None:
            forms = [
                columns.units[columns.named[k]] for k in ("time", "date") if k in columns.named
            ]
            self.form.times = TimeColumn(header, columns.named["time"], *forms)

    def _most_rows(self) -> int:
        """Return how many rows a table that is read whole may have, and refuse a longer one."""
        assert self.form is not None
        framed = self.form.columns.named.keys() & {"frame", "time"}
        most = limits.FRAME_ROWS if framed else limits.MEASUREMENTS + _PREAMBLE
        if self._text and self._path.suffix.lower() != ".gz":
            with files.reading(self._path, WHAT, limits.TEXT_BYTES):
                content = self._path.read_bytes()
            if max(content.count(b"\n"), content.count(b"\r")) > most:
                raise tables.too_long(self._path, WHAT, most)
        return most + 1

    def _stood_above(self, row: Row) -> bool:
        return row.uncommented().cells in self._above

    def _as_data(self, row: Row) -> Row:
        """An electrode's name may begin as a comment does."""
        if row.commented and self._numbering.find(row.cells[0]) is not None:
            return replace(row, cells=[f"'{row.cells[0]}", *row.cells[1:]])
        return row

    def _setup(self, row: Row) -> Setup | None:
        """Return what a row drives and reads, or None if the study has no use for it."""
        assert self.form is not None
        columns = self.form.columns
        if len(row.cells) != len(columns.units):
            if self._tell is None:
                tables.check_widths(columns.header, [row])
            elif len(row.cells) < columns.needed or any(row.cells[len(columns.units) :]):
                raise row.error(
                    f"this row has {len(row.cells)} cells for {len(columns.units)} columns. "
                    "Is it torn, or is a decimal comma unquoted?"
                )
        return self.form.reader.setup(row) if self._at_frequency(row) else None

    def _not_data(self, row: Row, error: InputError) -> None:
        """Pass over what a logger writes when it restarts, and leave out any other such row."""
        if self._stood_above(row):
            return
        if self._tell is not None and _is_whole_header(row):
            try:
                self.adopt(row)
            except InputError as other:
                self.fault(other, "The header before it stays in use.")
        elif self._tell is not None and not _has_numbers(row):
            words = " ".join(row.cells)[:40]
            self._tell("lines of text", f"{row.path}, line {row.line}: {words!r} is passed over.")
        else:
            self.fault(error, "That row is left out.")

    def _at_frequency(self, row: Row) -> bool:
        assert self.form is not None
        if (column := self.form.columns.named.get("frequency")) is None:
            return True
        if (value := self.form.columns.value(row, column, units.FREQUENCY)) is None:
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


def _has_numbers(row: Row) -> bool:
    """Tell a row of data from a message, even if it has another delimiter."""
    return any(map(tables.is_number, re.split(r"[;\t|]", ";".join(row.cells))))


def _is_whole_header(row: Row) -> bool:
    """Tell whether a row names the columns, and is not written onto the start of a torn one."""
    return is_header(row) and not row.cells[0][:1].isdecimal()


def _check_numbers(path: Path, numbering: Numbering) -> None:
    """Warn of numbers that may be meant as names."""
    pairs = zip(numbering.names, numbering.numbers, strict=True)
    if shifted := [name for name, number in pairs if name.isdecimal() and int(name) != number]:
        logger.warning(
            "%s: numbers count the study's electrodes from 1, so %s is not the one named %s.",
            *(path, shifted[0], shifted[0]),
        )
