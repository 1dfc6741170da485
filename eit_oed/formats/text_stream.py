"""The lines of a text file of any size, which may be gzipped, and may still be growing."""

import codecs
import os
import re
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from eit_oed.errors import InputError
from eit_oed.formats import files
from eit_oed.formats.mishaps import Mishaps, Tell

TORN = "\0"
"""Begins a line before which something was lost. No line holds it otherwise."""
_CHUNK = 2**18
_LONGEST_LINE = 100_000
"""Further characters of a line are dropped, so that it counts as torn."""
_GZIP = b"\x1f\x8b\x08"
_COMPARED = 256
"""So many bytes at the start, and before the place reached, show whether a file was rewritten."""
_FILLED_WITHIN = 5.0
"""Seconds in which a share fills NUL bytes that have data after them. Longer, they are a loss."""
_RECENT = 200
_HOLE = re.compile("\0{8,}")


class TextFile:
    """Yields a file's lines in batches, decoded as `files.read_text` would.

    With `until` it is followed: it yields an empty batch whenever there is no further whole line.
    It then ends when `until()` holds, or when its name has come to mean other content.
    """

    def __init__(
        self, path: Path, what: str, tell: Tell | None, until: Callable[[], bool] | None = None
    ) -> None:
        """Only a log has someone to `tell`. Its last line is distrusted if that has no end."""
        self.path, self._what, self._until = path, what, until
        self._tell, self._is_log = tell or Mishaps(), tell is not None
        self.position = 0
        """In the file's bytes."""
        self._start = self._recent = b""
        self._hole = -1, 0.0
        """Where NUL bytes with data after them were first seen, and when."""
        self._rested = -1, 0
        """Where only NUL bytes were last found, and when the file had changed."""

    def __iter__(self) -> Iterator[list[str]]:
        decoder, rest, count, recent = None, "", 0, list[str]()
        for data in self._unpacked():
            if decoder is None and data:
                decoder = codecs.getincrementaldecoder(_encoding(data))()
            if decoder is None or not data:
                yield []
                continue
            try:
                text = rest + decoder.decode(data)
            except UnicodeDecodeError as error:
                text = rest + files.legacy_text(self.path, self._what, error.object, error, count)
                decoder = codecs.getincrementaldecoder("cp1252")("replace")
            if not count:
                files.refuse_binary(self.path, self._what, _HOLE.sub("", text))
            # A carriage return at the very end may be half of a line's end.
            *lines, rest = re.split(r"\r\n|\n|\r(?!\Z)", text) if "\r" in text else text.split("\n")
            rest = _HOLE.sub("\0" * 8, rest)[:_LONGEST_LINE]
            if lines:
                yield [self._clean(line, number) for number, line in enumerate(lines, count + 1)]
            count, recent = count + len(lines), (recent + lines[-_RECENT:])[-_RECENT:]
        if rest := rest.replace("\ufeff", "").rstrip("\x1a\0"):
            cut = self._until is not None or (self._is_log and _ends_early(rest, recent))
            if cut and not rest.endswith("\r"):
                rest = TORN
                self._tell(
                    "bad rows", f"{self.path}, line {count + 1} never ends, and is left out."
                )
            yield [rest if rest == TORN else self._clean(rest.rstrip("\r"), count + 1)]

    def _clean(self, line: str, number: int) -> str:
        """Return a line without NUL bytes. What came before them is torn, and the rest is whole."""
        line = line.replace("\ufeff", "")[:_LONGEST_LINE]
        if "\0" not in line:
            return line
        before, after = line[: line.index("\0")], line[line.rindex("\0") + 1 :]
        lost = "What stands before them is left out." if before else "They are passed over."
        self._tell(
            "runs of NUL bytes",
            f"{self.path}, line {number} holds NUL bytes, as a power cut leaves them. {lost}",
        )
        return TORN + after

    def _unpacked(self) -> Iterator[bytes]:
        """Yield what a gzipped file holds. Where a member was cut off, NUL bytes stand for it."""
        unpacker, used = zlib.decompressobj(31), False
        for chunk in self._chunks():
            if not chunk or not self._start.startswith(_GZIP):
                yield chunk
                continue
            for data in filter(None, re.split(b"(?=" + _GZIP + b")", chunk)):
                if used and not unpacker.eof and _is_member(data):
                    unpacker = zlib.decompressobj(31)
                    yield bytes(8)
                try:
                    while data := data.lstrip(b"\0") if unpacker.eof else data:
                        unpacker, used = zlib.decompressobj(31) if unpacker.eof else unpacker, True
                        yield from filter(None, [unpacker.decompress(data, _CHUNK)])
                        data = unpacker.unused_data if unpacker.eof else unpacker.unconsumed_tail
                    while not unpacker.eof and (data := unpacker.decompress(b"", _CHUNK)):
                        yield data
                except zlib.error as error:
                    raise InputError(
                        f"{self.path} is damaged ({error}). Copy it again, or unpack what is left."
                    ) from None
        if used and not unpacker.eof:
            self._tell("files that are cut short", f"{self.path} is cut short. Its start is read.")

    def _chunks(self) -> Iterator[bytes]:
        """Yield the file's bytes, and while it is followed, none whenever there are no more."""
        with files.reading(self.path, self._what, 2**62):
            file = self.path.open("rb")
        with file:
            last = self._until is None
            while (data := self._read(file.fileno(), last=last)) is not None:
                if data:
                    self.position += len(data)
                    self._start = (self._start + data)[:_COMPARED]
                    self._recent = (self._recent + data[-_COMPARED:])[-_COMPARED:]
                    yield data
                elif last:
                    return
                elif not (last := self._is_over(file.fileno())):  # else its end is read first
                    yield b""

    def _read(self, descriptor: int, *, last: bool) -> bytes | None:
        """Return the next bytes that are there for good, or None if the file is another now."""
        try:
            data = os.pread(descriptor, _CHUNK, self.position)
            if self._until is None:
                return data
            for known, at in ((self._start, 0), (self._recent, self.position - len(self._recent))):
                if os.pread(descriptor, len(known), at) != known:
                    return None
            return data if last else self._arrived(data, descriptor)
        except OSError as error:  # on a share, as when another host has replaced the file
            if self._until is None:
                raise InputError(
                    f"{self.path} cannot be read to its end ({error.strerror}). Run the same "
                    "command again."
                ) from error
            return None

    def _arrived(self, data: bytes, descriptor: int) -> bytes:
        """Return the bytes before any NUL that a writer or a share may still fill in."""
        if len(start := self._start + data[:4]) < 4:  # too few to tell the encoding
            return b""
        if start.startswith(_GZIP):
            return data
        width = {"utf-16": 2, "utf-32": 4}.get(_encoding(start)[:6], 1)
        letters = np.frombuffer(data, f"u{width}", len(data) // width)
        if letters.all() or letters[0]:
            return data[: width * (len(letters) if letters.all() else int(letters.argmin()))]
        if not letters.any() and self._hole[0] != self.position and not self._goes_on(descriptor):
            return b""  # space that was set aside
        if self._hole[0] != self.position:
            self._hole = self.position, time.monotonic()
        if time.monotonic() - self._hole[1] < _FILLED_WITHIN:
            return b""
        lost = width * (int(np.argmax(letters != 0)) or len(letters))
        self._hole = (self.position + lost if lost == len(data) else -1), self._hole[1]
        return data[:lost]

    def _goes_on(self, descriptor: int) -> bool:
        """Tell whether data lie behind the NUL bytes here. It looks when a change brings none."""
        status = os.fstat(descriptor)
        (place, changed), self._rested = self._rested, (self.position, status.st_mtime_ns)
        if place >= 0 and (place != self.position or changed == status.st_mtime_ns):
            return any(os.pread(descriptor, 4, max(status.st_size - 4, 0)))
        places = range(self.position, status.st_size, _CHUNK)
        return any(os.pread(descriptor, _CHUNK, at).strip(b"\0") for at in places)

    def _is_over(self, descriptor: int) -> bool:
        assert self._until is not None
        try:
            named = self.path.stat()
            # A writer may go on with the old file for as long as the new one is empty.
            replaced = named.st_size > 0 and not os.path.samestat(named, os.fstat(descriptor))
        except OSError:  # between a writer's removing and renaming
            replaced = False
        return replaced or self._until()


def _is_member(data: bytes) -> bool:
    """Tell whether some bytes begin a member of a gzip file, and do not only look like that."""
    with suppress(zlib.error):
        return data.startswith(_GZIP) and b"\n" in zlib.decompressobj(31).decompress(data, _CHUNK)
    return False


def _ends_early(line: str, others: list[str]) -> bool:
    """Tell whether a line's last number is shorter than that of any of many others."""
    own, *usual = (len(re.split(r"[,;|\s][+-]?", text.rstrip())[-1]) for text in [line, *others])
    lengths = [n for n, text in zip(usual, others, strict=True) if text.rstrip()[-1:].isdecimal()]
    return len(lengths) > _RECENT / 10 and line[-1] not in "aAnN" and own < min(lengths[1:])


def _encoding(start: bytes) -> str:
    return "utf-8" if start.startswith(b"\0" * 4) else files.encoding_of(start)
