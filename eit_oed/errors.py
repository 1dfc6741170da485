"""The three ways in which a command ends without a result."""

from collections.abc import Iterable
from difflib import get_close_matches


class EitOedError(Exception):
    """Base of every error that eit-oed raises on purpose. Its text is meant for the user."""

    exit_status = 1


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
