"""Times in a recording: a number with its unit, or an ISO 8601 date and time."""

import re
from datetime import UTC, datetime

from eit_oed import units
from eit_oed.formats import tables
from eit_oed.formats.tables import Row

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d|\d{8}T\d", re.ASCII)
CALENDAR = 1e8
"""A time of more seconds than this counts from 1970."""


def of_calendar(text: str) -> datetime | None:
    """Return an ISO date and time, or None if the text is none."""
    try:
        return datetime.fromisoformat(text.upper()) if _ISO.match(text.upper()) else None
    except ValueError:
        return None


def seconds(moment: datetime) -> float:
    """Return the seconds since 1970. A time without a zone counts as UTC."""
    return (
        moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    ).total_seconds()


class Clock:
    """Reads a column of times, all of which must be of one kind."""

    def __init__(self, header: Row, column: int, unit: str) -> None:
        if unit and unit not in units.TIME and unit not in ("utc", "iso", "iso 8601"):
            raise header.error(f"the unit of {header.text(column)} is unknown. Use s, min or h.")
        self._factor, self._kind = units.TIME.get(unit), ""

    def __call__(self, row: Row, text: str, marks: tables.DecimalMarks) -> float:
        """Return a cell in seconds."""
        kind, value = "a duration", units.quantity(text.replace(",", "."), units.TIME)
        if (number := tables.as_number(text)) is not None:
            if self._factor is None:
                raise row.error(
                    f"the time {text} has no unit. Head its column as in time (min), or if it is "
                    "a spreadsheet's date, format it as in 2026-03-01T14:05:00."
                )
            marks.note(row, text)
            value = self._factor * number
        elif moment := of_calendar(text):
            kind, value = (
                f"a date with{'' if moment.tzinfo else 'out'} a time zone",
                seconds(moment),
            )
        if value is None or abs(value) > 1e12:
            raise row.error(
                f"the time is {text[:40]!r}. Write a number under time (s) or time (min), "
                "or a date and time as in 2026-03-01T14:05:00."
            )
        if self._kind not in ("", kind):
            raise row.error(f"this time is {kind}, and the first is {self._kind}. Write all alike.")
        self._kind = kind
        return value
