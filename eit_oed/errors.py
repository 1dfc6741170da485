"""The three ways in which a command ends without a result."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

_CONTROL = re.compile(
    "[\\x00-\\x08\\x0b-\\x1f\\x7f-\\x9f\\u202a-\\u202e\\u2066-\\u2069\\ud800-\\udfff]+"
)
"""What steers a terminal or reverses text, and bytes of a name that could not be decoded."""


class EitOedError(Exception):
    """Base of every error that eit-oed raises on purpose. Its text is meant for the user."""

    exit_status = 1

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(EitOedError):
    """A file, key or option is wrong. The message names it, and the remedy."""

    exit_status = 2


class ComputationError(EitOedError):
    """Meshing, solving or writing failed, although the input was valid."""


class MeshingError(ComputationError):
    """One layout could not be meshed. A search skips that layout and goes on."""


class StoppedError(EitOedError):
    """A signal stopped the run at a checkpoint. The same call resumes it."""

    exit_status = 75


def printable(text: str) -> str:
    """Return text that may come from a file, with one mark for each run of control characters."""
    return _CONTROL.sub("\N{REPLACEMENT CHARACTER}", text)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence with the known word nearest to `word`, or else with all of them."""
    spelling = {name.lower(): name for name in known}
    if close := get_close_matches(word.lower(), spelling, n=1):
        return f"Did you mean {spelling[close[0]]}?"
    return f"Choose from {listing(spelling.values(), most=24)}."


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, and count those beyond the first `most`."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest
