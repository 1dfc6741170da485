"""What went wrong in a log and was put right or left out, told without flooding the user."""

import logging
from collections import Counter
from collections.abc import Callable

from eit_oed.errors import printable

logger = logging.getLogger(__name__)

_TOLD = 50
"""So many mishaps of one kind each get a warning. Further ones are counted."""

type Tell = Callable[[str, str], None]
"""Takes a mishap's kind, in the plural, and a sentence about it."""


class Mishaps:
    """A `Tell` that logs warnings."""

    def __init__(self) -> None:
        self.counts = Counter[str]()
        self._last: dict[str, str] = {}

    def __call__(self, kind: str, sentence: str) -> None:
        """Tell of one mishap."""
        self.counts[kind] += 1
        self._last[kind], count = printable(sentence), self.counts[kind]
        if count <= _TOLD:
            logger.warning("%s", self._last[kind])
        elif count.bit_count() == 1:
            logger.info("%s", self._sum(kind))

    def untold(self) -> list[str]:
        """Sum up those that got no warning of their own."""
        return [self._sum(kind) for kind, count in self.counts.items() if count > _TOLD]

    def _sum(self, kind: str) -> str:
        return f"There are {self.counts[kind] - _TOLD} more {kind}. The last: {self._last[kind]}"
