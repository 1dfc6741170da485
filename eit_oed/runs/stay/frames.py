"""A recording with times, split into its baseline and the frames that follow."""

import hashlib
import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from eit_oed import limits, units
from eit_oed.errors import InputError, listing
from eit_oed.formats.files import PathLike
from eit_oed.formats.recordings import log_files, recording, times
from eit_oed.formats.recordings.kept_frames import Followed
from eit_oed.formats.recordings.log import Log
from eit_oed.formats.recordings.recording import Recording
from eit_oed.formats.recordings.table_lines import NoTimesError
from eit_oed.formats.recordings.timeline import time_of
from eit_oed.formats.recordings.times import Stamp
from eit_oed.runtime import locking, progress, stop
from eit_oed.study import instrument
from eit_oed.study.setup import Setup

logger = logging.getLogger(__name__)

_PROGRESS_EVERY = 5.0
_POLL, _SLOWEST_POLL, _IDLE_SHARE = 0.25, 10.0, 0.01
"""Seconds between two looks for new frames. They grow so that looking takes that share at most."""
_UNKNOWN_GAP = 4.0
"""From a baseline on another clock to the recording, in correlation times of the drift."""


@dataclass(frozen=True)
class Moment:
    """A time that the user gave: seconds from the first frame, or a date and time."""

    option: str
    seconds: float
    date: Stamp | None = None

    @classmethod
    def parse(cls, option: str, given: str | float | None) -> "Moment | None":
        """Read a number of seconds, a duration with its unit, or an ISO time."""
        if given is None:
            return None
        if isinstance(given, str) and (date := times.of_date(given)):
            return cls(option, date.seconds, date)
        seconds = units.quantity(given, units.TIME) if isinstance(given, str) else given
        if seconds is None or not 0 <= seconds < times.CALENDAR:
            raise InputError(
                f"{option} {given} is no time. Give one from the first frame with its unit, as in "
                '"60 min", or a date and time as in 2026-03-01T14:05:00.'
            )
        return cls(option, float(seconds))

    def is_reached(self, frame: Recording, start: float) -> bool:
        """Tell whether a frame is at this time or later, if the first was at `start`.

        A date is compared with the frame's own. Without a zone, it is in that of the frame.
        """
        if self.date is None:
            return time_of(frame) >= start + self.seconds
        stamp = frame.stamp
        assert stamp is not None
        if not stamp.dated:
            raise InputError(
                f'{self.option} is a date, and the frames have none. Write it as "60 min".'
            )
        if self.date.zone and stamp.kind == "date":
            raise InputError(
                f"{self.option} has a time zone, and the frames have none. Write it as their "
                "clock shows it, without a zone."
            )
        if self.date.kind != "date":
            return stamp.seconds >= self.seconds
        if stamp.kind != "date" and time_of(frame) == start:
            zone = f"UTC{stamp.zone / times.HOUR:+g} h" if stamp.zone else "UTC"
            logger.warning("%s has no time zone, so it is in the frames', %s.", self.option, zone)
        return stamp.seconds + stamp.zone >= self.seconds


def paths_of(data: PathLike | Sequence[PathLike]) -> dict[str, Path]:
    """Return what `--data` names, by the names that those have among a result's inputs."""
    given = [data] if isinstance(data, str | os.PathLike) else data
    if not isinstance(given, Sequence) or not given:
        raise InputError(f"data is {data!r}. Give the path of a recording, or a list of them.")
    found = [Path(path) for path in given]
    if len({path.resolve() for path in found}) < len(found):
        raise InputError("--data names a recording twice. Give each once.")
    return {f"data {k}" if k > 1 else "data": path for k, path in enumerate(found, 1)}


class Frames:
    """The frames of one recording, in any number of files. It remembers them by a hash."""

    def __init__(
        self, setup: Setup, *paths: Path, follow: bool = False, kept: Followed | None = None
    ) -> None:
        currents, self._setup, self._paths = setup.study.currents, setup, paths
        self.name = listing(paths)
        """What messages call the recording."""
        numbering, drive = setup.placement.numbering, (currents.amplitude, currents.frequency)
        self._log = Log(paths, numbering, *drive, follow=follow, kept=kept)
        self._source, self.mishaps = iter(self._log), self._log.mishaps
        self._hash, self.count, self.start = hashlib.sha256(), 0, 0.0
        self._shown: float | None = time.monotonic()
        """When progress was last shown, until all that was there at first has been read."""
        self._began, self._resting = time.monotonic(), False
        self.idle: Callable[[], None] = lambda: None
        """Is called now and then while no frame comes."""

    @property
    def digest(self) -> str:
        """Of the frames so far."""
        return self._hash.hexdigest()

    @property
    def written(self) -> float:
        """When any of its files last changed, in seconds since 1970."""
        return max(map(log_files.last_change, self._paths))

    def __iter__(self) -> Iterator[Recording]:
        """Yield the next frames, and wait for them if the recording is followed."""
        while True:
            stop.check()
            began = time.process_time()
            try:
                frame = next(self._source)
            except StopIteration:
                self._show_progress(done=True)
                return
            self._show_progress(done=frame is None)
            if frame is None:
                pause = np.clip((time.process_time() - began) / _IDLE_SHARE, _POLL, _SLOWEST_POLL)
                self.idle()
                self._wait(pause if self._resting else _POLL)
                self._resting = True
                continue
            self.start = self.start if self.count else time_of(frame)
            self.count, self._resting = self.count + 1, False
            self._hash.update(np.nan_to_num(np.append(frame.raw, time_of(frame))).tobytes())
            yield replace(frame, raw=frame.raw * instrument.volts_factor(self._setup.study))

    def _wait(self, seconds: float) -> None:
        for _ in range(round(seconds / _POLL)):
            stop.check()
            locking.pause(_POLL)

    def _show_progress(self, *, done: bool) -> None:
        """Show how much of the files has been read, once that takes a while."""
        if self._shown is None:
            return
        if done:
            if self._shown > self._began:
                progress.report("recording", 100, 100)
            self._shown = None
        elif time.monotonic() - self._shown > _PROGRESS_EVERY:
            self._shown = time.monotonic()
            progress.report("recording", min(int(100 * self._log.share), 99), 100)


def baseline_within(
    setup: Setup, frames: Frames, since: Moment | None, until: Moment, remedy: str = ""
) -> tuple[Recording, Recording]:
    """Return the baseline within a recording, and the first frame after it.

    A `remedy` replaces the advice for a recording that ends within its baseline.
    """
    parts: list[Recording] = []
    for frame in frames:
        if until.is_reached(frame, frames.start):
            if parts:
                return _whole(setup, frames.name, parts), frame
            break
        if since is None or since.is_reached(frame, frames.start):
            parts.append(replace(frame, unexplained=()))
        if len(parts) * frame.raw.size > limits.BASELINE_VALUES:
            raise InputError(
                f"{frames.name}: the baseline has over {limits.BASELINE_VALUES:,} values. Shorten "
                "it, or average the frames."
            )
    if not frames.count:
        raise InputError(f"{frames.name} has no frame. Add the rows.")
    if not parts:
        raise InputError(f"{frames.name} has no frame before {until.option}. Give a later time.")
    remedy = remedy or f"Give an earlier {until.option}, or --follow."
    raise InputError(
        f"{frames.name} ends {(time_of(parts[-1]) - frames.start) / 60:.4g} min after its first "
        f"frame, within the baseline. {remedy}"
    )


def baseline_apart(setup: Setup, frames: Frames, path: Path) -> tuple[Recording, Recording]:
    """Return a baseline from a file of its own on the recording's clock, and the first frame."""
    study = setup.study
    try:
        baseline = _whole(setup, str(path), list(Frames(setup, path)))
    except NoTimesError:
        baseline = instrument.read_recording(study, path, setup.placement.numbering, "baseline")
        baseline = replace(baseline, times=None)
    if (first := next(iter(frames), None)) is None:
        raise InputError(f"{frames.name} has no frame. Add the rows.")
    clock = baseline.times
    if clock is None or clock[-1] > frames.start or (clock[0] < times.CALENDAR < frames.start):
        gap = _UNKNOWN_GAP * setup.nuisance.time
        logger.warning(
            "%s has no times before those of %s, so it is taken to end %g min before them.",
            *(path, frames.name, gap / 60),
        )
        clock = study.monitor.interval * np.arange(len(baseline.raw)) if clock is None else clock
        baseline = replace(baseline, times=clock - clock[-1] + frames.start - gap)
    return baseline, first


def _whole(setup: Setup, path: str, parts: list[Recording]) -> Recording:
    if not parts or (whole := recording.concatenated(parts, path)) is None:
        raise InputError(f"{path}: the baseline has no reading that most frames share. Mend it.")
    return instrument.as_studied(setup.study, path, whole)
