"""Times as loggers and spreadsheets write them. `timeline` puts them in order."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Literal

from eit_oed import units
from eit_oed.formats import tables
from eit_oed.formats.tables import Row

DAY, HOUR = units.TIME["d"], units.TIME["h"]
CALENDAR = 1e8
"""A time of more seconds than this counts from 1970."""

_EPOCH = datetime(1970, 1, 1)
_DATE = re.compile(
    r"(?:(?P<year>\d{4})(?P<mark>[-/.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)\.?"
    r"|(?P<a>\d\d?)(?P<order>[/.-])(?P<b>\d\d?)(?P=order)(?P<last>\d{4}),?)"
    r"(?P<between>T| +|_)(?P<rest>.+)",
    re.ASCII,
)
_ZONE = (
    r" ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?(?P<sign>[+-])(?P<zh>[01]\d)(?::?(?P<zm>[0-5]\d)(?::00)?)?)"
)
_END = rf"(?P<fraction>[.,]\d+)?(?: ?(?P<half>[AP]M))?(?:{_ZONE})?"
_TIMES_OF_DAY = [
    re.compile(form + _END, re.ASCII)
    for form in (
        r"(?P<h>\d\d?)(?P<mark>[:.-])(?P<m>[0-5]\d)(?P=mark)(?P<s>[0-5]\d|60)",
        r"(?P<h>\d\d?):(?P<m>[0-5]\d)(?P<s>)",
        r"(?P<h>\d\d)(?P<m>[0-5]\d)(?P<s>[0-5]\d|60|)",
        r"(?P<h>\d\d)(?P<m>)(?P<s>)(?![.,]|-\d\d$)",  # 14.58 and 14-05 may be hours and minutes
    )
]
_DURATION = re.compile(
    r"(?:(?P<d>\d{1,5})(?: ?DAYS?,? | ?D |\.))?(?P<h>\d{1,6}):(?P<m>[0-5]\d)"
    r"(?::(?P<s>(?:[0-5]\d|60)(?:[.,]\d+)?))?",
    re.ASCII,
)
_AMOUNT = r"(\d{1,12}(?:[.,]\d+)?)"
_ISO_DURATION = re.compile(
    rf"P(?=.*\d)(?:{_AMOUNT}D)?(?:T(?:{_AMOUNT}H)?(?:{_AMOUNT}M)?(?:{_AMOUNT}S)?)?", re.ASCII
)
_FORM = re.compile(r"utc|iso( 8601)?|local|[ymdhsft:./ \[\]-]{4,}")
"""What a heading may state in the place of a unit, such as dd/mm/yyyy hh:mm."""

type Kind = Literal["number", "clock", "date", "zoned date"]


@dataclass(frozen=True, slots=True)
class Stamp:
    """A time as a recording states it."""

    seconds: float
    """Those of a date count from 1970, in UTC if it has a zone."""
    kind: Kind
    """A "clock" is a time of day or a duration, which look alike."""
    zone: float = 0.0
    """Seconds ahead of UTC."""
    tick: float = 1.0
    """The unit of a number, in seconds."""

    @property
    def dated(self) -> bool:
        """Whether it tells the day, as a Unix time does too."""
        return self.seconds > CALENDAR or self.kind in ("date", "zoned date")

    @property
    def local(self) -> datetime:
        """What a clock on the wall showed. It has the right day only if that is `dated`."""
        return _EPOCH + timedelta(seconds=min(max(self.seconds + self.zone, -6e10), 2e11))


def of_date(text: str, day_first: bool | None = None) -> Stamp | None:
    """Return a date with its time, or None if the text is none or could mean two."""
    if (parts := _DATE.fullmatch(text.strip().upper())) is None:
        return None
    if parts["year"]:
        year, month, day = (int(parts[key]) for key in ("year", "month", "day"))
    else:
        if (day_first := _day_first(parts, day_first)) is None:
            return None
        year, month, day = (int(parts[k]) for k in ("last", *("ba" if day_first else "ab")))
    try:
        midnight = DAY * (date(year, month, day) - _EPOCH.date()).days
    except ValueError:
        return None
    if (found := _of_day(parts["rest"])) is None:
        return None
    seconds, zone = found
    if zone is None:
        return Stamp(midnight + seconds, "date")
    return Stamp(midnight + seconds - zone, "zoned date", zone)


class TimeColumn:
    """Reads the cells of one column of times."""

    def __init__(self, header: Row, column: int, form: str, date_form: str = "") -> None:
        """`form` is the unit or the format in its heading, and `date_form` that of the dates."""
        if form and form not in units.TIME and not _FORM.fullmatch(form):
            raise header.error(
                f"the unit of {header.text(column)} is unknown. Use ns, us, ms, s, min, h or d."
            )
        self._tick, self._form = units.TIME.get(form), form
        order = re.match(r"(d+|m+)[/.-]", date_form or form)
        self.day_first = order[1][0] == "d" if order else None
        self.doubt: str | None = None
        """What had to be assumed."""

    def __call__(self, row: Row, text: str, day: str, marks: tables.DecimalMarks) -> Stamp:
        """Return a cell's time. `day` is any cell of a column of dates."""
        if (number := tables.as_number(text)) is not None:
            self.doubt = (
                "its column of dates is not used, as its times are numbers." if day else None
            )
            return self._number(row, text, number, marks)
        if day and not _DATE.match(text.upper()):
            text = f"{re.sub(r'[T ]00:00(:00)?$', '', day)} {text}"
        if parts := _DATE.fullmatch(text.upper()):
            self.day_first = self.day_first if parts["year"] else self._order(row, parts)
            stamp = of_date(text, self.day_first)
        else:
            stamp = self._without_date(text.upper())
        if stamp is None or abs(stamp.seconds) > 1e12:
            raise row.error(
                f"the time is {text[:40]!r}. Write a number under time (s) or time (min), a time "
                "as in 14:05:00, or a date and time as in 2026-03-01T14:05:00."
            )
        return stamp

    def _number(self, row: Row, text: str, number: float, marks: tables.DecimalMarks) -> Stamp:
        if self._tick is None:
            raise row.error(
                f"the time {text[:40]} has no unit. Head its column as in time (min), or if it is "
                "a spreadsheet's date, format it as in 2026-03-01T14:05:00."
            )
        if abs(self._tick * number) > 1e12:
            raise row.error(f"the time {text[:40]} is too large for its unit. Mend the heading.")
        marks.note(row, text)
        return Stamp(self._tick * number, "number", tick=self._tick)

    def _order(self, row: Row, parts: re.Match[str]) -> bool:
        if (day_first := _day_first(parts, self.day_first)) is None:
            raise row.error(
                f"the time is {parts[0][:40]!r}, whose day may come first or second. Put "
                "(dd/mm/yyyy) or (mm/dd/yyyy) after the heading of its column."
            )
        return day_first

    def _without_date(self, text: str) -> Stamp | None:
        if (seconds := units.quantity(text.replace(",", "."), units.TIME)) is not None:
            return Stamp(seconds, "number")
        if parts := _ISO_DURATION.fullmatch(text):
            amounts = [_decimal(part) for part in parts.groups()]
            return Stamp(sum(map(float.__mul__, amounts, (DAY, HOUR, 60.0, 1.0))), "number")
        if self._form.startswith("mm:ss"):
            parts = re.fullmatch(r"(\d{1,6}):([0-5]\d(?:[.,]\d+)?)", text, re.ASCII)
            return parts and Stamp(60 * int(parts[1]) + _decimal(parts[2]), "number")
        if parts := _DURATION.fullmatch(text):
            if not parts["s"] and not self._form.startswith("hh:mm"):
                self.doubt = (
                    "its times are read as hours and minutes. If they are minutes and seconds, "
                    "head their column time (mm:ss)."
                )
            days, hours, minutes, seconds = map(_decimal, parts.groups())
            return Stamp(DAY * days + HOUR * hours + 60 * minutes + seconds, "clock")
        if re.match(r"\d\d?([:.-])\d\d(\1\d| ?[AP]M)", text) and (found := _of_day(text)):
            return Stamp((found[0] - (found[1] or 0)) % DAY, "clock")
        return None


def _day_first(parts: re.Match[str], known: bool | None) -> bool | None:
    """Tell whether a date that ends with its year begins with its day, if that can be told."""
    if known is not None:
        return known
    if parts["order"] == "." or int(parts["a"]) > 12:
        return True
    return False if int(parts["b"]) > 12 else None


def _of_day(text: str) -> tuple[float, float | None] | None:
    """Return the seconds since midnight and any zone. A fraction is of the last part (ISO 8601)."""
    if (parts := next(filter(None, (f.fullmatch(text) for f in _TIMES_OF_DAY)), None)) is None:
        return None
    hours = int(parts["h"])
    if parts["half"]:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * (parts["half"] == "PM")
    seconds = HOUR * hours + 60 * _decimal(parts["m"]) + _decimal(parts["s"])
    seconds += _decimal(parts["fraction"]) * (1 if parts["s"] else 60)
    if hours > 23 and seconds != DAY:
        return None
    zone = HOUR * _decimal(parts["zh"]) + 60 * _decimal(parts["zm"])
    return seconds, (-zone if parts["sign"] == "-" else zone) if parts["zone"] else None


def _decimal(text: str | None) -> float:
    return float((text or "0").replace(",", "."))
