"""The frames of a recording with times, one after the other, perhaps while it is being written."""

import logging
import time
from collections.abc import Iterator
from pathlib import Path

from eit_oed.errors import InputError
from eit_oed.formats import sciospec, workbook
from eit_oed.formats.measurements import NoTimesError, Table
from eit_oed.formats.numbering import Numbering
from eit_oed.formats.recording import Recording
from eit_oed.formats.text_stream import ReplacedError

logger = logging.getLogger(__name__)

_WRITING = 2.0
"""A folder's last frame may still be being written for so many seconds after its last change."""


def time_of(frame: Recording) -> float:
    """Return the time of a frame from `frames_of`, in seconds."""
    assert frame.times is not None
    return float(frame.times[0])


def extent(path: Path) -> int:
    """Return about how many lines a table has, or how many frames a folder."""
    if path.is_dir():
        return len(sciospec.frames_in(path, required=False))
    if not path.is_file() or path.suffix.lower() in workbook.SUFFIXES:
        return 0
    with path.open("rb") as file:
        return sum(part.count(b"\n") for part in iter(lambda: file.read(2**20), b""))


def frames_of(
    path: Path, numbering: Numbering, amplitude: float, frequency: float | None, *, follow: bool
) -> Iterator[Recording | None]:
    """Yield frames in the order of time. With `follow`, yield None whenever there is no new one."""
    if path.suffix.lower() in (".mat", ".eit"):
        raise NoTimesError(
            f"{path} has no frames with times. Give a table with a column time, or a folder of "
            "Sciospec's frames."
        )
    last = seen_until = -float("inf")
    while True:
        source = (
            _folder(path, numbering, frequency, follow=follow)
            if path.is_dir()
            else Table(path, numbering, amplitude, frequency).stream(follow=follow)
        )
        try:
            for frame in source:
                if frame is None or time_of(frame) > seen_until:
                    last = last if frame is None else _later(path, frame, last)
                    yield frame
        except ReplacedError:  # by a longer copy, or by the recording's next part
            seen_until = last
        else:
            return


def _later(path: Path, frame: Recording, last: float) -> float:
    if (back := last - time_of(frame)) > 0:
        place = frame.names[0] if frame.lines is None else f"line {frame.lines.min()}"
        raise InputError(
            f"{path}, {place}: the time goes back by {back:g} s. Sort the frames by time. If the "
            "clocks were changed, give the times with their zone, as in 2026-10-25T02:30:00+01:00."
        )
    return time_of(frame)


def _folder(
    folder: Path, numbering: Numbering, frequency: float | None, *, follow: bool
) -> Iterator[Recording | None]:
    done, sound = set[str](), False
    while True:
        new = [p for p in sciospec.frames_in(folder, required=not follow) if p.name not in done]
        if follow and new and abs(time.time() - new[-1].stat().st_mtime) < _WRITING:
            new.pop()
        for path in new:
            done.add(path.name)
            try:
                frame = sciospec.read_frame(path, numbering, frequency)
                if frame.times is None:
                    raise InputError(f"{path} has no time in its header. Export a table instead.")
            except InputError as error:
                if not sound:
                    raise
                logger.warning("%s That frame is left out.", error)
            else:
                sound = True
                yield frame
        if not follow:
            return
        yield None
