"""Excel workbooks."""

import logging
from itertools import islice
from pathlib import Path

from eit_oed import limits
from eit_oed.errors import InputError, listing
from eit_oed.formats import files

logger = logging.getLogger(__name__)

_SUFFIXES = (".xlsx", ".xlsm")
_MOST_COLUMNS = 600


def is_workbook(path: Path) -> bool:
    """Tell by its name whether a file is one that is read here."""
    return path.suffix.lower() in _SUFFIXES


def read_cells(path: Path, what: str, most: int) -> list[tuple[int, list[str]]]:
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
