"""A recording with times, split into its baseline and the frames that follow."""

import hashlib
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from eit_oed import limits, units
from eit_oed.errors import InputError
from eit_oed.formats import frame_stream, recording, times
from eit_oed.formats.frame_stream import extent, time_of
from eit_oed.formats.measurements import NoTimesError
from eit_oed.formats.recording import Recording
from eit_oed.runtime import locking, progress, stop
from eit_oed.study import instrument
from eit_oed.study.setup import Setup

logger = logging.getLogger(__name__)

_POLL, _PROGRESS_EVERY = 0.25, 5.0
_UNKNOWN_GAP = 4.0
"""From a baseline on another clock to the recording, in correlation times of the drift."""


@dataclass(frozen=True)
class Moment:
    """A time that the user gave: seconds from the first frame, or a date and time."""

    option: str
    seconds: float
    on_calendar: bool = False

    @classmethod
    def parse(cls, option: str, given: str | float | None) -> "Moment | None":
        """Read a number of seconds, a duration with its unit, or an ISO time."""
        if given is None:
            return None
        if isinstance(given, str) and (date := times.of_calendar(given)):
            return cls(option, times.seconds(date), on_calendar=True)
        seconds = units.quantity(given, units.TIME) if isinstance(given, str) else given
        if seconds is None or not 0 <= seconds < times.CALENDAR:
            raise InputError(
                f"{option} {given} is no time. Give one from the first frame with its unit, as in "
                '"60 min", or a date and time as in 2026-03-01T14:05:00.'
            )
        return cls(option, float(seconds))

    def after(self, start: float) -> float:
        """Return it on the clock of a recording whose first frame is at `start`."""
        if self.on_calendar and start < times.CALENDAR:
            raise InputError(
                f'{self.option} is a date, and the frames have none. Write it as "60 min".'
            )
        return self.seconds + start * (not self.on_calendar)


class Frames:
    """The frames of one recording. It remembers what it has given by a hash."""

    def __init__(self, setup: Setup, path: Path, *, follow: bool) -> None:
        currents, self._setup, self.path = setup.study.currents, setup, path
        self._source = frame_stream.frames_of(
            path, setup.placement.numbering, currents.amplitude, currents.frequency, follow=follow
        )
        self._hash, self.count, self.start = hashlib.sha256(), 0, 0.0
        self.idle: Callable[[], None] = lambda: None
        """Is called now and then while no frame comes."""

    @property
    def digest(self) -> str:
        """Of the frames so far."""
        return self._hash.hexdigest()

    def __iter__(self) -> Iterator[Recording]:
        """Yield the next frames, and wait for them if the recording is followed."""
        while True:
            stop.check()
            try:
                frame = next(self._source)
            except StopIteration:
                return
            if frame is None:
                self.idle()
                locking.pause(_POLL)
                continue
            self.start = self.start if self.count else time_of(frame)
            self.count += 1
            self._hash.update(np.nan_to_num(np.append(frame.raw, time_of(frame))).tobytes())
            yield replace(frame, raw=frame.raw * instrument.volts_factor(self._setup.study))


class Meter:
    """Shows how much of a recording has been followed, once that takes a while."""

    def __init__(self, path: Path) -> None:
        self._path, self._shown, self._total = path, time.monotonic(), 0
        self._over = False

    def reached(self, count: int, frame: Recording) -> None:
        """Note a frame's line in a table, or the `count` of a folder's files."""
        if self._over or time.monotonic() - self._shown < _PROGRESS_EVERY:
            return
        self._total, self._shown = self._total or extent(self._path), time.monotonic()
        position = count if frame.lines is None else int(frame.lines.max())
        if position >= self._total:
            self.finish()
        else:
            progress.report("recording", 100 * position // self._total, 100)

    def finish(self) -> None:
        """Show that all which was there at first is done."""
        if self._total and not self._over:
            progress.report("recording", 100, 100)
        self._over = True


def opening(
    setup: Setup, frames: Frames, since: Moment | None, until: Moment, remedy: str = ""
) -> tuple[Recording, Recording]:
    """Return the baseline within a recording, and the first frame after it.

    A `remedy` replaces the advice for a recording that ends within its baseline.
    """
    parts: list[Recording] = []
    for frame in frames:
        if time_of(frame) >= until.after(frames.start):
            if parts:
                return _whole(setup, frames.path, parts), frame
            break
        if since is None or time_of(frame) >= since.after(frames.start):
            parts.append(replace(frame, unexplained=()))
        if len(parts) * frame.raw.size > limits.BASELINE_VALUES:
            raise InputError(
                f"{frames.path}: the baseline has over {limits.BASELINE_VALUES:,} values. Shorten "
                "it, or average the frames."
            )
    if not frames.count:
        raise InputError(f"{frames.path} has no frame. Add the rows.")
    if not parts:
        raise InputError(f"{frames.path} has no frame before {until.option}. Give a later time.")
    remedy = remedy or f"Give an earlier {until.option}, or --follow."
    raise InputError(
        f"{frames.path} ends {(time_of(parts[-1]) - frames.start) / 60:.4g} min after its first "
        f"frame, within the baseline. {remedy}"
    )


def separate(setup: Setup, frames: Frames, path: Path) -> tuple[Recording, Recording]:
    """Return a baseline from a file of its own on the recording's clock, and the first frame."""
    study = setup.study
    try:
        baseline = _whole(setup, path, list(Frames(setup, path, follow=False)))
    except NoTimesError:
        baseline = instrument.read_recording(study, path, setup.placement.numbering, "baseline")
        baseline = replace(baseline, times=None)
    if (first := next(iter(frames), None)) is None:
        raise InputError(f"{frames.path} has no frame. Add the rows.")
    own = baseline.times
    if own is None or own[-1] > frames.start or (own[0] < times.CALENDAR < frames.start):
        gap = _UNKNOWN_GAP * setup.nuisance.time
        logger.warning(
            "%s has no times before those of %s, so it is taken to end %g min before them.",
            *(path, frames.path, gap / 60),
        )
        own = study.monitor.interval * np.arange(len(baseline.raw)) if own is None else own
        baseline = replace(baseline, times=own - own[-1] + frames.start - gap)
    return baseline, first


def _whole(setup: Setup, path: Path, parts: list[Recording]) -> Recording:
    if not parts or (whole := recording.concatenated(parts, path)) is None:
        raise InputError(f"{path}: the baseline has no reading that most frames share. Mend it.")
    return instrument.as_studied(setup.study, path, whole)
