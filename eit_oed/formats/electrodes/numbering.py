"""How a study and its tables refer to electrodes: by number or by name."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from eit_oed.formats import tables

ABSENT = -1
"""Stands for an electrode that its file lists, but that is not in the layout."""


@dataclass(frozen=True)
class Numbering:
    """The layout's electrodes. Numbers are their file's rows, so leaving one out shifts none."""

    names: Sequence[str]
    numbers: Sequence[int]
    absent: dict[int, str] = field(default_factory=dict)
    """The names, by number, of those that were left out."""

    @classmethod
    def plain(cls, names: Sequence[str]) -> "Numbering":
        """Count some electrodes from 1."""
        return cls(names, range(1, len(names) + 1))

    @property
    def last(self) -> int:
        """The highest number."""
        return max([*self.numbers, *self.absent])

    def find(self, key: str | int) -> int | None:
        """Return an electrode's index in the layout, or `ABSENT`, or None if it is unknown."""
        number = tables.as_number(str(key))
        if number is not None and number in self._by_number:
            return self._by_number[number]
        return self._by_name.get(tables.name_in(str(key)).lower())

    def label(self, electrode: int) -> str:
        """Return what to call an electrode in a message."""
        name, number = self.names[electrode], self.numbers[electrode]
        return f"electrode {number}" if name in (f"E{number}", str(number)) else name

    @cached_property
    def _by_number(self) -> dict[float, int]:
        return dict.fromkeys(self.absent, ABSENT) | {n: m for m, n in enumerate(self.numbers)}

    @cached_property
    def _by_name(self) -> dict[str, int]:
        absent = dict.fromkeys(map(str.lower, self.absent.values()), ABSENT)
        return absent | {name.lower(): m for m, name in enumerate(self.names)}
