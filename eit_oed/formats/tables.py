"""Tables of text, as instruments, people and spreadsheets write them."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from eit_oed.errors import InputError
from eit_oed.formats import files

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "none", "-"}
_FORMULA = ("=", "+", "-", "@", "'")
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None})


@dataclass(frozen=True)
class Row:
    """The cells of one line, trimmed."""

    path: Path
    line: int
    cells: list[str]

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
        if not is_number(text) or abs(value := float(_plain(text).replace(",", "."))) > 1e100:
            raise self.error(
                f"{name} is {text[:40]!r}, which is no number. "
                "Write it without unit or thousands separator, or as n/a."
            )
        return value


def is_number(text: str) -> bool:
    """Tell whether a cell holds a number, with a decimal point or comma."""
    return _NUMBER.fullmatch(_plain(text)) is not None


def heading(text: str) -> tuple[str, str]:
    """Split a column's heading, such as "X (mm)", into a name and a unit, in lower case."""
    match = re.fullmatch(
        r"#?\s*(.*?)(?:\s*[(\[](\w+)[)\]]|[ _/](mm|cm|m|[mµu]?[av]))?", text, re.S | re.I
    )
    assert match
    return re.sub(r"[ -]+", "_", match[1].lower()), (match[2] or match[3] or "").lower()


def read_rows(path: Path, what: str) -> list[Row]:
    """Read the rows that hold anything, whichever of tab, semicolon, comma or space parts them."""
    lines = files.read_text(path, what).split("\n")
    wanted = [(n, line) for n, line in enumerate(lines, 1) if line.strip()[:1] not in ("", "#")]
    with files.reading(path, what):
        delimiter = _delimiter([line for _, line in wanted[:200]])
        rows = [Row(path, n, _split(line, delimiter)) for n, line in wanted]
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise InputError(f"{path} has no rows. Give the path of {what}.")
    _check_decimal_marks(rows)
    indent = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    return [Row(path, row.line, row.cells[indent:]) for row in rows]


def write_rows(path: Path, rows: Iterable[Sequence[str | float]], delimiter: str) -> None:
    """Write a table in which no name can act as a spreadsheet's formula."""
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(
        [_as_text(cell) if isinstance(cell, str) else f"{cell:.12g}" for cell in row]
        for row in rows
    )
    files.write_text(path, text.getvalue())


def name_in(cell: str) -> str:
    """Return a cell as a name on one line, without the apostrophe that `write_rows` may add."""
    name = " ".join("".join(c if c.isprintable() else " " for c in cell).split())
    name = unicodedata.normalize("NFC", name)
    return name[1:] if name[:1] == "'" and name[1:].startswith(_FORMULA) else name


def _as_text(name: str) -> str:
    return f"'{name}" if name.startswith(_FORMULA) else name


def _plain(text: str) -> str:
    return text.translate(_PLAIN)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.replace("\u200b", "").strip() for cell in cells]


def _delimiter(lines: list[str]) -> str:
    """Take the first mark that most lines have, unless spaces set many more numbers free."""

    def numbers(delimiter: str) -> int:
        return sum(is_number(cell) for line in lines for cell in _split(line, delimiter))

    common = [mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) >= len(lines)]
    return next((mark for mark in common if 1.5 * numbers(mark) >= numbers(" ")), " ")


def _check_decimal_marks(rows: list[Row]) -> None:
    """Refuse a table in which a comma or a point might separate thousands."""
    numbers = [(row, cell) for row in rows for cell in row.cells if is_number(cell)]
    commas = [(row, cell) for row, cell in numbers if "," in cell]
    if commas and any("." in cell for _, cell in numbers):
        row, cell = commas[0]
        raise row.error(
            f"{cell} has a comma, and other numbers have a point. Use one decimal mark "
            "throughout, and no thousands separator."
        )
