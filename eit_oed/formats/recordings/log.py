"""The frames of a log, one after the other: from any number of files, perhaps still being written.

Files are told apart by their frames, and not by their names. One that has changed in any way but
by growing is read again from its start, and the frames that are known are passed over. That one
rule covers files that are rotated, replaced, copied over or written with an overlap.
"""

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from eit_oed.errors import InputError
from eit_oed.formats import tables
from eit_oed.formats.electrodes.numbering import Numbering
from eit_oed.formats.mishaps import Mishaps
from eit_oed.formats.recordings import log_files, sciospec, timeline
from eit_oed.formats.recordings.kept_frames import Followed
from eit_oed.formats.recordings.log_files import Signature, signature
from eit_oed.formats.recordings.recording import Recording
from eit_oed.formats.recordings.table_frames import CUT_OFF, Table
from eit_oed.formats.recordings.table_lines import NoTimesError
from eit_oed.formats.recordings.timeline import Timeline
from eit_oed.formats.recordings.times import Stamp

_WRITING = 2.0
"""A frame's file that looks incomplete must stay as it is for so many seconds."""
_START = 7
"""So many frames tell where a file belongs."""
_ROUNDING = 6e-4
"""A value that was saved again with four digits differs by at most this part."""


class ChangedError(InputError):
    """A recording no longer holds the frames that a run has followed."""


def frames_of(
    path: Path, numbering: Numbering, amplitude: float, frequency: float | None, *, follow: bool
) -> Iterator[Recording | None]:
    """Return the frames of one file or folder, as a `Log` yields them."""
    return iter(Log([path], numbering, amplitude, frequency, follow=follow))


class Log:
    """Yields frames in the order of time. With `follow`, None says that there is no new one yet."""

    def __init__(
        self,
        paths: Sequence[Path],
        numbering: Numbering,
        amplitude: float,
        frequency: float | None,
        *,
        follow: bool,
        kept: Followed | None = None,
    ) -> None:
        """The frames that an earlier run has `kept` come first, and further ones join them."""
        self._paths, self._follow, self._kept = list(paths), follow, kept
        self._numbering, self._frequency = numbering, frequency
        self.mishaps = Mishaps()
        self._new_table = partial(Table, numbering, amplitude, frequency)
        self._untold: list[tuple[str, str]] = []
        """The table's mishaps since its last frame. If the next is known, they have been told."""
        self._table = self._new_table(tell=lambda *mishap: self._untold.append(mishap))
        self._timeline = Timeline(self.mishaps, finished=not follow)
        self._known: dict[int, int] = {}
        """For the fingerprint of each frame so far, the last round of reading that met it."""
        self._round, self._latest = 0, 0
        self._done: dict[Path, Signature | None] = {}
        """What each file was like when it had been read."""
        self._starts: dict[Path, tuple[Signature | None, list[Recording]]] = {}
        self._resting: dict[Path, tuple[Signature | None, float]] = {}
        self._readings, self._kept_stamps = 0, set[Stamp]()
        self._beginnings: dict[Stamp, Recording] = {}
        """The first frame of each file, by which a copy with fewer digits is known."""
        self._bytes_done = self._bytes = 0

    @property
    def share(self) -> float:
        """The part that has been read, of the files that were waiting."""
        return (self._bytes_done + self._table.lines.position) / self._bytes if self._bytes else 0.0

    def __iter__(self) -> Iterator[Recording | None]:
        yield from self._restored()
        line, idle_since = self._timeline, None
        for frame in self._without_repeats():
            idle = 0.0 if idle_since is None else time.monotonic() - idle_since
            yield from self._keeping(line.rest(idle) if frame is None else line.add(frame, idle))
            if frame is None:
                yield None
            idle_since = (idle_since or time.monotonic()) if frame is None else None
        yield from self._keeping(line.finish())

    # Each frame once.

    def _restored(self) -> Iterator[Recording]:
        if self._kept is None:
            return
        source = ""
        for frame in self._kept.frames():
            assert frame.stamp is not None
            self._timeline.restore(frame)
            self._latest, self._readings = _fingerprint(frame), frame.raw.size
            self._known[self._latest] = 0
            self._kept_stamps.add(frame.stamp)
            if frame.names[0] == "1" or frame.source != source:
                self._beginnings[frame.stamp], source = frame, frame.source
            self._table.lines.trusted = True
            yield frame
        self._known |= dict.fromkeys(self._kept.left_out, 0)
        self._table.inherit(self._kept.shape, self._paths[-1])

    def _keeping(self, placed: list[Recording]) -> Iterator[Recording]:
        """Yield the frames that the timeline has placed, and note those that it has left out."""
        if kept := self._kept:
            kept.left_out += map(_fingerprint, self._timeline.left_out)
        self._timeline.left_out.clear()
        for frame in placed:
            if kept:
                kept.add(frame, self._table.shape)
            yield frame

    def _without_repeats(self) -> Iterator[Recording | None]:
        repeats = list[Recording]()
        before: Recording | None = None
        # Whether the frame before is not the latest, and whether it may be edited.
        old = altered = False
        for frame in self._as_stated():
            known = frame and self._known.get(mark := _fingerprint(frame))
            if repeats and known != self._round:
                self._tell_repeats(repeats)
            self._tell_untold(again=known not in (None, self._round))
            if frame is None:
                yield None
                continue
            assert frame.stamp is not None
            follows, self._known[mark] = before and before.source == frame.source, self._round
            if known is not None:
                if altered and follows and not known and not self._follow:
                    raise ChangedError(f"{before and before.place} has other values than it had.")
                repeats += [frame] * (known == self._round)
                old = mark != self._latest
            elif old := bool(before and follows and old and self._is_late(before, frame)):
                self.mishaps(
                    "frames that came late",
                    f"{frame.place}: frame {frame.names[0]} came too late, and is left out.",
                )
            else:
                self._latest = mark
                yield frame
            before, altered = frame, known is None and frame.stamp in self._kept_stamps
        if repeats:
            self._tell_repeats(repeats)
        self._tell_untold(again=False)

    def _tell_untold(self, *, again: bool) -> None:
        for kind, sentence in self._untold:
            if kind == CUT_OFF or not again:
                self.mishaps(kind, sentence)
        self._untold.clear()

    def _is_late(self, before: Recording, frame: Recording) -> bool:
        """Tell whether a frame goes on from an old one `before` it, and not from the latest."""
        assert before.stamp is not None
        assert frame.stamp is not None
        step = timeline.distance(before.stamp, frame.stamp)
        latest = timeline.distance(self._timeline.stamp or before.stamp, frame.stamp)
        return step is not None and step >= 0 and not (latest is not None and 0 < latest <= step)

    def _tell_repeats(self, repeats: list[Recording]) -> None:
        first, last = repeats[0].names[0], repeats[-1].names[0]
        which = f"frames {first} to {last} have" if repeats[1:] else f"frame {first} has"
        self.mishaps(
            "runs of frames that repeat",
            f"{repeats[0].place}: {which} come before, with the same time and values. "
            "That repeat is left out.",
        )
        repeats.clear()

    # The files, round after round.

    def _as_stated(self) -> Iterator[Recording | None]:
        while True:
            waiting, self._round = self._in_order(self._waiting()), self._round + 1
            self._bytes, self._bytes_done = sum(map(log_files.size, waiting)), 0
            if self._round == 1:
                self._check_link(waiting)
            for path in waiting:
                last = path == waiting[-1]
                if sciospec.is_frame(path) and not self._is_written(path, last=last):
                    break
                self._bytes_done += self._table.lines.position
                yield from self._read(path, tail=self._follow and last)
                self._bytes_done += log_files.size(path) - self._table.lines.position
            if not self._follow:
                yield from self._table.finish()
                return
            yield None

    def _read(self, path: Path, *, tail: bool) -> Iterator[Recording | None]:
        """Yield a file's frames. With `tail`, go on until it is replaced or another one waits."""

        def over() -> bool:
            state = signature(path)
            if another := any(other != path for other in self._waiting(rotated=False)):
                self._done[path] = state
            return another

        state = signature(path)
        tail &= not sciospec.is_frame(path) and not tables.is_workbook(path)
        self._done[path] = None if tail else state
        try:
            if sciospec.is_frame(path):
                frame = self._frame_in(path)
                self._readings = max(self._readings, frame.raw.size)
                yield frame
            else:
                yield from self._past_copy(self._table.stream(path, over if tail else None))
                self._tell_untold(again=False)
        except InputError as error:
            if not self._known or not (self._follow or sciospec.is_frame(path)):
                raise
            self._done[path] = state
            rest = "That frame" if sciospec.is_frame(path) else "The rest of that file"
            self.mishaps("files that cannot be read", f"{error} {rest} is left out.")

    def _past_copy(self, frames: Iterator[Recording | None]) -> Iterator[Recording | None]:
        """Yield a file's frames, but for known ones that it holds again with other digits."""
        first, until = True, None
        for frame in frames:
            if frame is not None and frame.stamp is not None:
                old = self._beginnings.setdefault(frame.stamp, frame) if first else frame
                if _is_rounded(old, frame):
                    until = self._timeline.stamp
                    self.mishaps(
                        "copies",
                        f"{frame.source} has been saved again with other digits. Its frames that "
                        "have come before are passed over.",
                    )
                first = False
                if until is not None and frame.stamp.seconds <= until.seconds:
                    continue
                until = None
            yield frame

    def _frame_in(self, path: Path) -> Recording:
        frame = sciospec.read_frame(path, self._numbering, self._frequency)
        if frame.stamp is None:
            raise NoTimesError(f"{path} has no time in its header. Export a table instead.")
        return frame

    def _is_written(self, path: Path, *, last: bool) -> bool:
        """Tell whether a frame's file is complete. A share's clock may be off, so ours is used."""
        if not self._follow:
            return True
        size, ends = 0, False
        with suppress(InputError, OSError):
            size, ends = self._frame_in(path).raw.size, path.read_bytes().endswith(b"\n")
        whole = size >= max(self._readings, 1)
        if whole and ends and (self._readings or not last):
            return True
        state, since = self._resting.get(path, (None, 0.0))
        if state != (now := signature(path)):
            self._resting = {path: (now, since := time.monotonic())}
        return time.monotonic() - since > _WRITING and (whole or not last or not self._known)

    def _waiting(self, *, rotated: bool = True) -> list[Path]:
        """Return the files that hold frames, and have changed since they were read."""
        found = []
        for given in self._paths:
            if given.is_dir():
                found += self._in_folder(given)
            elif not self._known and not self._done:
                log_files.check_named(given, follow=self._follow)
                found.append(given)
            elif signature(given) not in (None, self._done.get(given)):
                found += [*(self._rotations(given) if rotated else ()), given]
            elif rotated and self._round == 0:
                found += self._rotations(given)
        if not found and not self._follow and not self._known:
            raise InputError(
                f"{self._paths[0]} holds no frames. Name a table, or a folder of tables or of "
                "Sciospec's frames."
            )
        return list(dict.fromkeys(found))

    def _in_folder(self, folder: Path) -> list[Path]:
        states = log_files.in_folder(folder)
        changed = [path for path, state in states.items() if state != self._done.get(path)]
        if any(map(sciospec.is_frame, states)):
            return list(filter(sciospec.is_frame, changed))
        # Twice, since a part without a header needs that of another.
        lacking = [path for path in changed if not self._start_of(path)]
        for path in lacking:
            self._starts.pop(path)
            if not self._start_of(path, partial(self._pass_over, path)):
                self._done[path] = states[path]
        return [path for path in changed if self._start_of(path)]

    def _pass_over(self, path: Path, error: InputError) -> None:
        if path not in self._done:
            self.mishaps("files without frames", f"{error} That file is passed over.")

    def _rotations(self, path: Path) -> list[Path]:
        """Return the files to which a log was moved, as far as they may hold unknown frames."""
        others = [] if self._is_known(path) else log_files.rotations_of(path)
        for count, other in enumerate(reversed(others), 1):
            if log_files.size(other) == self._table.lines.position and self._is_known(other):
                return others[len(others) - count + 1 :]  # it has just been read to its end
            if self._is_known(other):
                with suppress(InputError):
                    count -= self._latest not in map(_fingerprint, self._peek(other))
                return others[len(others) - count :]
        return []

    def _check_link(self, waiting: list[Path]) -> None:
        """Say so, if no file of a resumed run goes on from the frames that it had followed."""
        linked = any(map(self._is_known, waiting)) if self._known else True
        if waiting and not linked:
            self.mishaps(
                "breaks",
                f"{self._paths[-1]} was begun anew while the monitor was stopped. The "
                f"{len(self._kept_stamps)} frames that it had followed are kept. Any that were "
                "written after them to the old file have not been read.",
            )

    def _is_known(self, path: Path) -> bool:
        return any(_fingerprint(frame) in self._known for frame in self._start_of(path))

    def _start_of(
        self, path: Path, blame: Callable[[InputError], None] = lambda _error: None
    ) -> list[Recording]:
        """Return a file's first frames, or none if it cannot be read."""
        state = signature(path)
        if path not in self._starts or self._starts[path][0] != state:
            self._starts[path] = state, []
            try:
                self._starts[path][1].extend(islice(self._peek(path), _START))
            except InputError as error:
                blame(error)
        return self._starts[path][1]

    def _peek(self, path: Path) -> Iterator[Recording]:
        """Yield a file's frames without a word, and without any effect on the log."""
        if sciospec.is_frame(path):
            yield self._frame_in(path)
            return
        table = self._new_table(tell=lambda *_: None)
        table.inherit(self._table.shape, path)
        for frame in filter(None, table.stream(path, None)):
            self._table.inherit(table.shape, path)
            yield frame
        yield from table.finish()

    def _in_order(self, paths: list[Path]) -> list[Path]:
        """Return the files that go on from known frames, and then the others by their times."""
        if len(paths) < 2:
            return paths
        if all(map(sciospec.is_frame, paths)):
            return sciospec.in_order(paths, ask=not self._follow)
        known = [path for path in paths if self._known and self._is_known(path)]
        new = [path for path in paths if path not in known]
        if not any(given.is_dir() for given in self._paths) and self._known:
            return known + new

        def first(index: int) -> Stamp | None:
            stamps = [frame.stamp for frame in self._start_of(new[index]) if frame.stamp]
            if right := [stamp for stamp in stamps if stamp.seconds > timeline.CLOCK_SET]:
                return sorted(right, key=lambda stamp: stamp.seconds)[len(right) // 2]
            return next(iter(stamps), None)

        def last(index: int) -> Stamp | None:
            stamp = None
            with suppress(InputError):
                for frame in self._peek(new[index]):
                    stamp = frame.stamp
            return stamp

        order = log_files.order_of_parts(len(new), first, last)
        if order is None:
            named = set(new) <= set(self._paths)
            return known + (new if named else log_files.by_age(new, ask=not self._follow))
        if order != sorted(order) and set(new) <= set(self._paths):
            self.mishaps("orders", "The files of --data are read in the order of their times.")
        return known + [new[index] for index in order]


def _is_rounded(a: Recording, b: Recording) -> bool:
    if a is b or a.raw.shape != b.raw.shape or np.array_equal(a.raw, b.raw, equal_nan=True):
        return False
    least = _ROUNDING / 10 * np.abs(np.nan_to_num(a.raw)).max()
    return np.allclose(a.raw, b.raw, _ROUNDING, least, equal_nan=True)


def _fingerprint(frame: Recording) -> int:
    assert frame.stamp is not None
    content = np.nan_to_num(np.append(frame.raw, frame.stamp.seconds)).tobytes()
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), signed=True)
