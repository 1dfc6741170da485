"""Reading files as people save them, and writing files whole or not at all."""

import codecs
import io
import json
import logging
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed import limits
from eit_oed.errors import ComputationError, EitOedError, InputError
from eit_oed.formats import unsupported

logger = logging.getLogger(__name__)

type PathLike = str | os.PathLike[str]

PARTIAL = ".part-"
"""Starts the name of a file that is still being written."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def reading(path: Path, what: str, most_bytes: int = limits.FILE_BYTES) -> Iterator[None]:
    """Check that a file can be read, and blame it for whatever a parser raises in the block."""
    if not path.is_file():
        state = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"{path} {state}. Give the path of {what}.")
    if (size := path.stat().st_size) > most_bytes:
        raise InputError(
            f"{path} has {size / 2**20:.0f} MiB, and {what} may have {most_bytes // 2**20}. "
            "Check that it is the right file."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except EitOedError:
        raise
    except Exception as error:  # damaged files make parsers raise almost anything
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} cannot be read as {what} ({cause}). If it is cut short or damaged, "
            "copy or export it again."
        ) from error


def read_text(path: Path, what: str, most_bytes: int = limits.TEXT_BYTES) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252 text, and end every line with a line feed."""
    with reading(path, what, most_bytes):
        data = path.read_bytes()
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        text = legacy_text(path, what, data, error)
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
    refuse_binary(path, what, text)
    return text.rstrip("\x1a\0")


def encoding_of(start: bytes) -> str:
    """Return the Unicode encoding that a file's first bytes point to."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def refuse_binary(path: Path, what: str, start: str) -> None:
    """Refuse a file whose decoded start is no text."""
    if "\0" in start.rstrip("\x1a\0")[:2000]:
        unsupported.refuse_known(path, what)
        raise InputError(f"{path} is no text file. Save {what} as text.")


def legacy_text(
    path: Path, what: str, data: bytes, error: UnicodeDecodeError, skipped: int = 0
) -> str:
    """Decode what is not Unicode as Windows-1252, and say so if that may have changed a word."""
    line = data.count(b"\n", 0, error.start) + 1 + skipped
    text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if error.encoding != "utf-8":
        raise InputError(f"{path}, line {line}: its UTF-16 or UTF-32 is broken. Save {what} again.")
    if "\0" not in text and (words := re.findall(r"\w*[^\0-\x7fµ°²]\w*", text)):
        logger.warning(
            "%s, line %d: this is not UTF-8, and is read as Windows-1252, which gives %r. "
            "If that is wrong, save the file as UTF-8.",
            *(path, line, words[0]),
        )
    return text


def natural_order(name: str) -> tuple[str, str]:
    """Return a key that sorts names by the numbers in them, so that f_9 comes before f_10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name), name


def read_json(path: Path, what: str) -> dict[str, Any]:
    """Read a JSON object."""
    text = read_text(path, what)
    with reading(path, what):
        return dict(json.loads(text).items())


def read_arrays(path: Path, what: str) -> dict[str, Any]:
    """Read an .npz file, without pickle."""
    with reading(path, what):
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
                raise InputError(f"{path} unpacks to more than {what} can hold. Check the path.")
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)


def check_format(path: Path, found: object, newest: int) -> None:
    """Refuse a file that a later release wrote."""
    if type(found) is not int or found < 1:
        raise InputError(f"{path} has format {found!r}, which is no version. Write format = 1.")
    if found > newest:
        raise InputError(
            f"{path} has format {found}, and this release reads up to format {newest}. "
            "Upgrade eit-oed."
        )


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield a path to write to. The file replaces `path` only once it is whole and on disk."""
    partial = path.with_name(f"{PARTIAL}{os.urandom(4).hex()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise ComputationError(
            f"{path} cannot be written ({error.strerror or error}). Free some space or mend the "
            "permissions, then run the same command again."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text."""
    with writing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write strict JSON."""
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write an .npz file, without pickle."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    with writing(path) as partial:
        partial.write_bytes(buffer.getvalue())
