"""The lines of a text file of any size, which may still be growing."""

import codecs
import os
import re
from collections.abc import Iterator
from pathlib import Path

from eit_oed.errors import InputError
from eit_oed.formats import files

_CHUNK = 2**18
_LONGEST_LINE = 2**20


def lines_of(path: Path, what: str, *, follow: bool = False) -> Iterator[list[str]]:
    """Yield a file's lines in batches, decoded as `files.read_text` would.

    With `follow` it never ends: it yields an empty batch whenever there is no further whole line.
    """
    with files.reading(path, what, 2**62):
        file = path.open("rb")
    with file:
        while len(data := file.read(_CHUNK)) < 4 and follow:
            file.seek(0)
            yield []
        decoder, rest, count = codecs.getincrementaldecoder(files.encoding_of(data))(), "", 0
        while data or follow:
            try:
                text = rest + decoder.decode(data)
            except UnicodeDecodeError as error:
                text = rest + files.legacy_text(path, what, error.object, error, count)
                decoder = codecs.getincrementaldecoder("cp1252")("replace")
            if not count:
                files.refuse_binary(path, what, text)
            # A carriage return at the very end may be half of a line's end.
            *lines, rest = re.split(r"\r\n|\n|\r(?!\Z)", text) if "\r" in text else text.split("\n")
            if len(rest) > _LONGEST_LINE:
                raise InputError(f"{path}, line {count + len(lines) + 1} never ends. Give {what}.")
            count += len(lines)
            if lines or not data:
                yield [line.replace("\ufeff", "") for line in lines]
            if not (data := file.read(_CHUNK)) and follow:
                _check_still_there(path, file.fileno(), file.tell())
        if rest := rest.replace("\ufeff", "").rstrip("\r\x1a\0"):
            yield [rest]


def _check_still_there(path: Path, descriptor: int, position: int) -> None:
    """Raise `ReplacedError` if the name now belongs to another file, or to a shorter one."""
    try:
        status = path.stat()
    except OSError:  # between a writer's removing and renaming
        return
    if status.st_size < position or not os.path.samestat(status, os.fstat(descriptor)):
        raise ReplacedError(f"{path} was replaced while it was read. Run the same command again.")


class ReplacedError(InputError):
    """A file that was followed has been written anew, and must be read from its start."""
