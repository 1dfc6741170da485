"""Tables, as instruments, people, NumPy and spreadsheets write them."""

import csv
import io
import logging
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest
from operator import itemgetter
from pathlib import Path

import numpy as np

from eit_oed import limits, units
from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing
from eit_oed.formats import files, unsupported
from eit_oed.formats.text_stream import TORN, TextFile

logger = logging.getLogger(__name__)

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
"""A number whose mark may be a decimal one, or may separate thousands."""
_WHOLE = re.compile(r"[+-]?[1-9]\d{0,2}", re.ASCII)
_ENDING = re.compile(r"(.+?)(?: in |\s*/\s*|[ _,]+)([^\W_]+)")
"""A heading and its last word, which may be a unit."""
_MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "none", "-"}
_FORMULA = ("=", "+", "-", "@", "'", "#", "%")
_COMMENT = ("#", "%", "//")
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None})
_STATED = {*units.LENGTH, *units.VOLTAGE, *units.CURRENT, "deg", "°"} - {"a", "na"}
"""The units that are no words of a title."""
_UNITS = _STATED | {"a", "na", "rad", *units.TIME, *units.FREQUENCY}
_AS_NAN = dict.fromkeys([*_MISSING, *map(str.upper, _MISSING), "NaN"], "nan")
_IN_NUMBERS = b"0123456789eE+-.;na"
_START = 200
"""The lines from which a table's delimiter is told."""
_CELLS_PER_ROW = 16
"""On average, in a table that has the most rows allowed."""
_WORKBOOKS = (".xlsx", ".xlsm")
_MOST_COLUMNS = 600
"""Of a workbook's sheet that are read."""


@dataclass(slots=True)
class Row:
    """The cells of one line, trimmed."""

    path: Path
    line: int
    cells: list[str]

    @property
    def commented(self) -> bool:
        """Whether the line starts as a comment does. It may be a header or a name all the same."""
        return bool(self.cells) and self.cells[0].startswith(_COMMENT)

    def uncommented(self) -> "Row":
        """Return the row without its comment mark."""
        first = self.text(0).lstrip("#%/ ") if self.commented else self.text(0)
        return replace(self, cells=[first] * bool(first or not self.commented) + self.cells[1:])

    def error(self, problem: str) -> InputError:
        """Return an error that names this file and line."""
        return InputError(f"{self.path}, line {self.line}: {problem}")

    def text(self, column: int) -> str:
        """Return a cell, or nothing if the row is too short."""
        return self.cells[column] if column < len(self.cells) else ""

    def number(self, column: int, name: str) -> float | None:
        """Return a cell's value, or None if it is marked as missing."""
        if column >= len(self.cells):
            raise self.error(f"the row ends before {name}. Is the file cut short?")
        text = self.cells[column]
        if text.lower() in _MISSING:
            return None
        if (value := as_number(text)) is None:
            raise self.error(
                f"{name} is {text[:40]!r}, which is no number. "
                "Write it without unit or thousands separator, or as n/a."
            )
        return value


def as_number(text: str) -> float | None:
    """Return the number in a cell, with a decimal point or comma, or None if it holds none."""
    text = text if text.isascii() else text.translate(_PLAIN)
    if _NUMBER.fullmatch(text) is None:
        return None
    return value if abs(value := float(text.replace(",", "."))) <= 1e100 else None


def is_number(text: str) -> bool:
    """Tell whether a cell holds a number."""
    return as_number(text) is not None


def is_missing(text: str) -> bool:
    """Tell whether a cell is empty, or marked as missing."""
    return text.lower() in _MISSING


def check_preamble(rows: Sequence[Row]) -> None:
    """Refuse rows of data above a header, and warn of lines there that state an amount or unit."""
    for row in rows:
        if sum(map(is_number, row.cells)) >= 3 and not row.commented:
            raise row.error("these numbers stand above the header. Move the header to the top.")
    for row in rows:
        line = " ".join(row.cells)
        if any(re.sub(r"^[\d.,]+", "", word.lower()) in _STATED for word in line.split()):
            logger.warning(
                "%s, line %d: %r stands above the header, and is not used. State a unit in a "
                "heading, as in volts (mV), and a current in a column.",
                *(row.path, row.line, line[:60]),
            )


def heading(text: str) -> tuple[str, str]:
    """Split a column's heading, such as "X (mm)", into a name and a unit, in lower case."""
    name, unit = name_in(text).lower(), ""
    if bracketed := re.fullmatch(r"(.+?)\s*[(\[]\s*(?:in )?([^()\[\]]+?)\s*[)\]]", name):
        name, unit = bracketed.groups()
    elif (ending := _ENDING.fullmatch(name)) and ending[2] in _UNITS - {"deg"}:
        name, unit = ending.groups()
    return re.sub(r"[ .-]+", "_", name), unit


def is_workbook(path: Path) -> bool:
    """Tell by its name whether a file is one that is read here."""
    return path.suffix.lower() in _WORKBOOKS


def read_rows(path: Path, what: str, most: int) -> list[Row]:
    """Read the rows that hold anything, from a workbook or from text with any usual delimiter.

    More than `most` rows are refused before they are parsed.
    """
    if is_workbook(path):
        numbered, delimiter = _workbook_cells(path, what, most + 1), ""
    else:
        unsupported.refuse_known(path, what)
        text = files.read_text(path, what)
        filled = (
            (n, line.rstrip("\n")) for n, line in enumerate(io.StringIO(text), 1) if line.strip()
        )
        lines = list(islice(filled, most + 1))
        with files.reading(path, what):
            delimiter = _delimiter_of(lines)
            if len(lines) > most or sum(map(text.count, "\t;,")) > 2 * _CELLS_PER_ROW * most:
                raise too_long(path, what, most)
            numbered = [(n, _split(line, delimiter)) for n, line in lines]
    if len(numbered) > most:
        raise too_long(path, what, most)
    rows = [Row(path, n, cells) for n, cells in numbered if any(cells)]
    data = [row for row in rows if not row.commented]
    if not data:
        raise InputError(f"{path} has no rows. Give the path of {what}.")
    _check_marks(data, delimiter)
    indent = min(next(i for i, cell in enumerate(row.cells) if cell) for row in data)
    return [row if row.commented else replace(row, cells=row.cells[indent:]) for row in rows]


def too_long(path: Path, what: str, most: int) -> InputError:
    """Return the error for a table of more than `most` rows."""
    return InputError(
        f"{path} is too long: {what} may have about {most:,} rows. Check that it is the right "
        "file, and average or leave out what repeats."
    )


def stream_rows(text: TextFile, *, checked: bool) -> Iterator[list[Row]]:
    """Yield what `read_rows` gives in batches, for a text file of any size that may still grow.

    The first batch tells the delimiter, and may be `checked` for numbers that could mean two
    things. An empty one says that no further line is there yet. A row without cells marks a place
    where something was lost.
    """
    count, delimiter, indent, lines = 0, "", 0, list[tuple[int, str]]()
    for batch in chain(text, [None]):
        lines += [(n, line) for n, line in enumerate(batch or (), count + 1) if line.strip()]
        count += len(batch or ())
        if not delimiter and len(lines) < (1 if batch is None else _START if batch else 4):
            yield from [[]] if batch == [] else []
            continue
        first, delimiter = not delimiter, delimiter or _delimiter_of(lines)
        rows = []
        for number, line in lines:
            rows += [Row(text.path, number, [])] * line.startswith(TORN)
            if any(cells := _split(line.removeprefix(TORN), delimiter)):
                rows.append(Row(text.path, number, cells))
        if first and (data := [row for row in rows if row.cells and not row.commented]):
            if checked:
                _check_marks(data[:_START], delimiter)
            indent = min(next(i for i, cell in enumerate(row.cells) if cell) for row in data)
        if indent:
            rows = [
                row if row.commented else replace(row, cells=row.cells[indent:]) for row in rows
            ]
        yield from [rows] * bool(rows) + [[]] * (batch == [])
        lines = []


class DecimalMarks:
    """Refuses a table that has numbers with a point and numbers with a comma."""

    def __init__(self) -> None:
        self.mark = ""

    def note(self, row: Row, number: str) -> None:
        """Take note of one number."""
        mark = "," if "," in number else "." if "." in number else self.mark
        if self.mark not in ("", mark):
            raise row.error(
                f"{number} has another decimal mark than the numbers before it. Use one "
                "throughout, and no thousands separator."
            )
        self.mark = mark


def numbers(
    header: Row,
    rows: Sequence[Row],
    columns: list[int],
    marks: DecimalMarks,
    unreadable: Callable[[InputError], None],
) -> Floats:
    """Return some columns' numbers (rows, columns), with NaN for what is marked as missing.

    A cell that is neither is NaN too, unless `unreadable` raises the error that it is given.
    """
    with suppress(IndexError, ValueError):  # all at once, if there is nothing unusual
        pick = itemgetter(*columns)
        picked = [pick(row.cells) for row in rows]
        cells = list(chain.from_iterable(picked)) if len(columns) > 1 else picked
        text = ";".join(map(_AS_NAN.get, cells, cells))
        if marks.mark == "," and "." not in text:
            text = text.replace(",", ".")
        elif marks.mark != ".":
            raise ValueError
        values = np.array(text.split(";"), dtype=float).reshape(len(rows), len(columns))
        if not (text.encode().translate(None, _IN_NUMBERS) or np.any(np.abs(values) > 1e100)):
            return values

    def number(row: Row, column: int) -> float:
        try:
            if (value := row.number(column, header.text(column))) is not None:
                marks.note(row, row.cells[column])
                return value
        except InputError as error:
            unreadable(error)
        return np.nan

    return np.array([[number(row, column) for column in columns] for row in rows])


def with_units(header: Row, rows: Sequence[Row]) -> tuple[Row, list[Row]]:
    """Return a header with any row of units merged in, and the rows below that do not repeat it."""
    rows = [row for row in rows if row.uncommented().cells != header.cells]
    below = [cell.strip("()[] ") for cell in rows[0].uncommented().cells] if rows else []
    if below and all(cell.lower() in _UNITS | _MISSING for cell in below):
        if len(below) < len(header.cells):
            raise rows[0].error("these units fit no columns. Write each as in volts (mV).")
        cells = [
            f"{a} ({b})" if b.lower() in _UNITS else a
            for a, b in zip(header.cells, below, strict=False)
        ]
        header, rows = replace(header, cells=cells), rows[1:]
    return header, rows


def check_widths(header: Row, rows: Sequence[Row]) -> None:
    """Refuse a row that has more cells than its header."""
    for row in rows:
        if any(row.cells[len(header.cells) :]) and not row.commented:
            raise row.error("this row has more cells than the header. Is a decimal comma unquoted?")


def tell_unused(header: Row | None, rows: Sequence[Row], used: Iterable[int | None]) -> None:
    """Warn of each column that holds something, and is not among those `used`."""
    columns = zip_longest(*(row.cells for row in rows), fillvalue="")
    filled = [k for k, cells in enumerate(columns) if any(c.lower() not in _MISSING for c in cells)]
    if unused := sorted(set(filled) - set(used)):
        names = [(header and header.text(k)) or f"column {k + 1}" for k in unused]
        logger.warning(
            "%s: these columns are not used: %s.", rows[0].path, listing(names, most=200)
        )


def without_comments(rows: Sequence[Row], least_numbers: int) -> list[Row]:
    """Leave out comments, and warn of those that have as many numbers as a row of data."""
    comments = (row.uncommented() for row in rows if row.commented)
    if lines := [row.line for row in comments if sum(map(is_number, row.cells)) >= least_numbers]:
        logger.warning("%s: left out, being comments: line %s.", rows[0].path, listing(lines))
    return [row for row in rows if not row.commented]


def write_rows(path: Path, rows: Iterable[Sequence[str | float]], delimiter: str) -> None:
    """Write a table in which no name can act as a comment or a spreadsheet's formula."""
    files.write_text(path, text_of(rows, delimiter))


def text_of(rows: Iterable[Sequence[str | float]], delimiter: str) -> str:
    """Return what `write_rows` writes."""
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(
        [_as_text(cell) if isinstance(cell, str) else f"{cell:.12g}" for cell in row]
        for row in rows
    )
    return text.getvalue()


def name_in(cell: str) -> str:
    """Return a cell as a name on one line, without the apostrophe that `write_rows` may add."""
    name = " ".join("".join(c if c.isprintable() else " " for c in cell).split())
    name = unicodedata.normalize("NFC", name)
    return name[1:] if name[:1] == "'" and name[1:].startswith(_FORMULA) else name


def _as_text(name: str) -> str:
    return f"'{name}" if name.startswith(_FORMULA) else name


def _split(line: str, delimiter: str) -> list[str]:
    bare = line[:1].isdecimal() and line.isascii() and not (" " in line or '"' in line)
    if bare and delimiter != " ":
        if delimiter == "\t" or "\t" not in line:
            return line.split(delimiter)
        return _split(f" {line}", delimiter)
    if line.lstrip().startswith(_COMMENT) and delimiter not in line.strip().lstrip("#%/ "):
        delimiter = next((mark for mark in "\t;," if mark in line), " ")  # NumPy's own header
    if delimiter == " ":
        line = re.sub(r" ([(\[][^\W\d]+[)\]])", r"\1", " ".join(line.split()))  # as in volts (mV)
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.replace("\u200b", "").strip() for cell in cells]


def _delimiter_of(numbered: list[tuple[int, str]]) -> str:
    """Take the first mark that most lines have, unless spaces set many more numbers free."""
    start = [line for _, line in numbered[:_START]]
    lines = [line for line in start if not line.lstrip().startswith(_COMMENT)] or start

    def numbers(delimiter: str) -> int:
        return sum(is_number(cell) for line in lines for cell in _split(line, delimiter))

    common = [mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) >= len(lines)]
    by_spaces = numbers(" ")
    return next((mark for mark in common if not by_spaces or 1.5 * numbers(mark) >= by_spaces), " ")


def _check_marks(rows: list[Row], delimiter: str) -> None:
    """Refuse a table in which a comma or a point might separate thousands."""
    marked = {
        mark: [
            (row, k)
            for row in rows
            for k, cell in enumerate(row.cells)
            if mark in cell and is_number(cell)
        ]
        for mark in ",."
    }
    if marked[","] and marked["."]:
        row, k = marked[","][0]
        raise row.error(
            f"{row.cells[k]} has a comma, and other numbers have a point. Use one decimal mark "
            "throughout, and no thousands separator."
        )
    mark = "," if marked[","] else "."
    grouped = all(_GROUPED.fullmatch(r.cells[k].translate(_PLAIN)) for r, k in marked[mark])
    if not (marked[mark] and grouped):
        return
    row, k = marked[mark][0]
    if mark == "," and delimiter != ";":  # only semicolons go with decimal commas
        raise row.error(
            f"{row.cells[k]} may have a decimal mark or a thousands separator. "
            "Write no separator, or another number of decimals than three."
        )
    columns = {column for _, column in marked[mark]}
    whole = any(_WHOLE.fullmatch(other.text(column)) for other in rows for column in columns)
    if (whole and delimiter != ",") or (mark == "." and delimiter == ";"):
        logger.warning(
            "%s, line %d: %s is read with a decimal mark. If that separates thousands, remove it.",
            *(row.path, row.line, row.cells[k]),
        )


def _workbook_cells(path: Path, what: str, most: int) -> list[tuple[int, list[str]]]:
    """Return the number and the cells, as text, of up to `most` rows of the first filled sheet."""
    import openpyxl

    with files.reading(path, what, limits.TEXT_BYTES), path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
        filled = [s for s in book.worksheets if any(map(any, islice(s.values, 100)))]
        if not filled:
            raise InputError(f"{path} has no rows. Give the path of {what}.")
        rows = [
            ["" if value is None else str(value).strip() for value in row[:_MOST_COLUMNS]]
            for row in islice(filled[0].values, 3 * most)
        ]
    if len(filled) > 1:
        others = listing(sheet.title for sheet in filled[1:])
        logger.warning("%s: only the sheet %s is read, and not %s.", path, filled[0].title, others)
    width = max(map(len, rows))
    return [(n, row + [""] * (width - len(row))) for n, row in enumerate(rows, 1) if any(row)]
