"""The one clock of a recording: from the times that its frames state to times that only go on.

A log is written in the order in which things happen, so that order is trusted over the times. A
frame whose time is a surprise waits for the next frame, which shows what happened:

- The next one goes on from the frames before. The one time was wrong, and its frame is left out.
- It goes on from the surprise. Then there was a pause, or the clock changed. A change is undone
  by an offset: exactly for a wrap or the season, and otherwise so that the frames follow at once.

Where the times themselves show that the frames are not in the order of their recording, nothing
is guessed. Such a recording is refused, unless it is still being written.
"""

from collections import deque
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median

import numpy as np

from eit_oed.errors import InputError
from eit_oed.formats.mishaps import Tell
from eit_oed.formats.recordings.recording import Recording
from eit_oed.formats.recordings.times import DAY, HOUR, Stamp

USUAL = 2.5
"""A step of up to so many usual intervals is no surprise."""
LONGEST_PAUSE = 180 * DAY
"""A longer step forward is a clock that was set."""
COARSEST = 600.0
"""Times that several frames share, and that move only by more seconds, have lost their digits."""
_BY_CHANCE = 5
"""So many surprises in a row, or frames whose numbers are out of turn, are no accident."""
_WITNESSES, _LEAST_WAIT = 3, 5.0
"""A long pause is believed after so many further frames, or seconds without any at least."""
_MOST_MISSED = 1000
_COUNTERS = (16, 24, 31, 32)
"""The bits of counters that may hold a time."""
_IN_ORDER = "Give the frames in the order in which they were recorded."
CLOCK_SET = 1.2e9
"""A date of fewer seconds since 1970 is before 2008, and from a clock that was not set yet."""


class OrderError(InputError):
    """The times cannot be trusted, and so neither can what was made of the frames until then."""


@dataclass
class _Stretch:
    """Frames whose stated times go on without a surprise."""

    first: Recording
    last: Recording


class Timeline:
    """Takes frames with a `stamp`, and gives them back with `times`."""

    def __init__(self, tell: Tell, *, finished: bool) -> None:
        """A recording that is not `finished` is never refused once it has begun."""
        self._tell, self._finished = tell, finished
        self._last: Recording | None = None
        self._held = deque[tuple[Recording, float]]()
        """A surprise and the frames after it, each with how long the computer had waited for it."""
        self.left_out: list[Recording] = []
        """For the caller to take."""
        self._offset, self._earlier = 0.0, list[tuple[str, float]]()
        """What is added to the stated times, and what was under earlier clocks of some kind."""
        self._steps, self._shares = deque[float](maxlen=9), deque[int](maxlen=9)
        """The latest steps, and how many frames shared each of the latest times."""
        self._sharing, self._stuck, self._lost, self._out_of_turn = 1, 0, 0, 0
        self._stretches, self._skipped = list[_Stretch](), set[int]()
        self._wrapped, self._counted = False, True
        """Whether the clock told its own change, and whether numbers went on across all others."""

    @property
    def stamp(self) -> Stamp | None:
        """That of the last frame which has been placed."""
        return None if self._last is None else _of(self._last)

    def add(self, frame: Recording, waited: float = 0.0) -> list[Recording]:
        """Return the frames that are settled now. It came `waited` seconds after the last one."""
        self._held.append((frame, waited))
        return self._settled(at_once=False)

    def restore(self, frame: Recording) -> None:
        """Go on from a frame that an earlier run has placed."""
        if abs((offset := time_of(frame) - _of(frame).seconds) - self._offset) > 1e-3:
            self._shift(offset)
        self._placed(frame)

    def rest(self, seconds: float) -> list[Recording]:
        """Return the frames that wait, if they need no witness after `seconds` without any."""
        if not self._held or self._last is None:
            return []
        (frame, waited), usual = self._held[0], self._interval(0.0)
        step = self._step(frame)
        patient = waited > step / 2 or seconds > max(1.5 * usual, _LEAST_WAIT)
        wrapped = 0 < (self._distance(self._last, frame) or 0) <= 1.5 * usual
        return self._settled(at_once=True) if wrapped or (patient and self._is_pause(step)) else []

    def finish(self) -> list[Recording]:
        """Return any last frames, and check the recording as a whole."""
        settled = list[Recording]()
        while self._held:
            settled += self._settled(at_once=True)
        if self._last is not None:
            self._check_digits(self._last, np.inf)
        if self._finished and self._stretches:
            self._check_order()
        return settled

    # One surprise.

    def _settled(self, *, at_once: bool) -> list[Recording]:
        """Place or leave out the frames that have their witnesses, and the first `at_once`."""
        settled = []
        while self._held:
            frame, waited = self._held[0]
            if self._last is None or self._is_usual(step := self._step(frame)):
                settled.append(self._placed(self._held.popleft()[0]))
                continue
            needed = _WITNESSES if COARSEST < step < LONGEST_PAUSE else 1
            if len(self._held) <= needed and not at_once:
                break
            self._held.popleft()
            witnesses = [later for later, _ in self._held][:needed]
            settled, at_once = settled + self._judged(frame, waited, witnesses), False
        return settled

    def _judged(self, frame: Recording, waited: float, later: list[Recording]) -> list[Recording]:
        if any(self._skips(frame, following) for following in later):
            return self._left_out(frame)
        step, known = self._step(frame), self._known_change(frame)
        onward = self._distance(frame, later[0]) if later else None
        goes_on = onward is not None and 0 <= onward < LONGEST_PAUSE
        if known is not None:
            self._shift(known[0])
            self._wrapped = True
            self._tell("changes of the clock", f"{frame.place}: {known[1]}")
        elif self._is_pause(step) and (goes_on or not later):
            if step > (2 * HOUR if len(self._steps) > 2 and later else COARSEST):
                self._tell(
                    "pauses",
                    f"{frame.place}: {span(step)} pass without a frame. That is taken for a "
                    "pause, and not for a clock that was set.",
                )
            self._stretches.append(_Stretch(frame, frame))
        elif goes_on:
            count = self._frames_on(frame)
            self._counted &= count is not None
            self._rebase(frame, step, max(self._interval(onward or 0.0) * (count or 1), waited))
        else:
            return self._left_out(frame)
        return [self._placed(frame)]

    def _skips(self, frame: Recording, following: Recording) -> bool:
        """Tell whether a following frame goes on from the last, with no place for this one."""
        assert self._last is not None
        step, after = self._step(frame), self._step(following)
        if after < 0:  # the clock may have wrapped meanwhile
            step, after = (self._distance(self._last, own) or 0.0 for own in (frame, following))
            after *= self._is_usual(after / 2)
        return 0 < after < LONGEST_PAUSE and not 0 <= step <= after

    def _distance(self, before: Recording, now: Recording) -> float | None:
        return distance(_of(before), _of(now), max(COARSEST, (USUAL + 1) * self._interval(0.0)))

    def _left_out(self, frame: Recording) -> list[Recording]:
        self._lost += 1
        self.left_out.append(frame)
        if self._finished and self._lost >= _BY_CHANCE:
            raise OrderError(f"{frame.place}: the times go back again and again. {_IN_ORDER}")
        self._tell(
            "frames with a wrong time",
            f"{frame.place}: {self._surprise(frame)}, and then goes on as before. Frame "
            f"{frame.names[0]} is left out.",
        )
        return []

    def _known_change(self, frame: Recording) -> tuple[float, str] | None:
        """Return the new offset and a sentence, if the clock has changed by an amount it tells."""
        assert self._last is not None
        before, now, step = _of(self._last), _of(frame), self._step(frame)
        longest = USUAL * self._interval(0.0) if abs(step) < LONGEST_PAUSE else LONGEST_PAUSE
        for kind, offset in self._earlier[::-1]:
            if kind == now.kind and 0 < now.seconds + offset - self._time <= longest:
                return offset, "the clock is right again, and its times are used as before."
        if (known := change(before, now, (USUAL + 1) * self._interval(240.0))) is None:
            return None
        return self._offset + known[0], known[1]

    def _rebase(self, frame: Recording, step: float, interval: float) -> None:
        """Let a frame follow the last one after an `interval`, whatever its time."""
        assert self._last is not None
        elsewhere = frame.source != self._last.source and frame.lines is not None
        if self._finished and elsewhere and _of(frame).dated and -LONGEST_PAUSE < step < -COARSEST:
            raise OrderError(
                f"{frame.source} begins {span(-step)} before {self._last.source} ends, with other "
                "readings. Give the files of one recording only. If these are, and its clock was "
                "set back, join them in the order in which they were recorded."
            )
        cause = "the clock was set" if _of(frame).dated else "the clock began again or was set"
        self._tell(
            "changes of the clock",
            f"{frame.place}: {self._surprise(frame)}, so {cause}. The frames are kept in their "
            f"order, and this one is taken to come {span(interval)} after the one before.",
        )
        self._shift(self._time + interval - _of(frame).seconds)
        self._stretches.append(_Stretch(frame, frame))

    def _frames_on(self, frame: Recording) -> int | None:
        """Return by how much the frames' numbers go on, if they do. Those of files always do."""
        assert self._last is not None
        before, now = _number(self._last), _number(frame)
        if before is None or now is None:
            return 1 if frame.lines is None else None
        return now - before if 0 < now - before <= _MOST_MISSED else None

    def _surprise(self, frame: Recording) -> str:
        if np.isnan(step := self._step(frame)):
            return "the time is written in another way than before"
        return f"the time {'goes back' if step < 0 else 'jumps ahead'} by {span(abs(step))}"

    def _shift(self, offset: float) -> None:
        if self._last is not None:
            self._earlier = [*self._earlier[-9:], (_of(self._last).kind, self._offset)]
        self._offset = offset

    # The usual course.

    @property
    def _time(self) -> float:
        assert self._last is not None
        return time_of(self._last)

    def _step(self, frame: Recording) -> float:
        """Return the time from the last frame to this one, or NaN if their clocks differ."""
        assert self._last is not None
        before, now = _of(self._last), _of(frame)
        if now.kind != before.kind:
            return np.nan
        step = now.seconds - before.seconds
        back_over_midnight = now.kind == "clock" and step > DAY - 2 * HOUR and now.seconds < DAY
        return step - DAY * back_over_midnight

    def _interval(self, otherwise: float) -> float:
        return median(self._steps) if self._steps else otherwise

    def _is_usual(self, step: float) -> bool:
        return 0 <= step <= USUAL * self._interval(HOUR / USUAL - 1)

    def _is_pause(self, step: float) -> bool:
        return 0 < step < LONGEST_PAUSE

    def _placed(self, frame: Recording) -> Recording:
        time = _of(frame).seconds + self._offset
        if self._last is None:
            self._stretches.append(_Stretch(frame, frame))
        elif self._step(frame) == 0:
            self._sharing += 1
            if self._steps and len(self._shares) < _BY_CHANCE:
                self._check_digits(frame, np.inf)
            time = self._time + self._unstuck(frame)
        else:
            time = max(time, self._time)  # an offset rounds, and a stuck clock was only guessed at
            self._check_digits(frame, time - self._time)
            if not self._is_stuck():
                self._steps.extend([time - self._time] * (time > self._time))
                self._shares.append(self._sharing)
            self._sharing = 1
        if self._last is not None:
            self._check_turn(self._last, frame)
        self._stretches[-1].last, self._lost = frame, 0
        self._last = replace(frame, times=np.array([time]))
        return self._last

    def _is_stuck(self) -> bool:
        return len(self._shares) >= _BY_CHANCE and self._sharing > 2 * max(self._shares)

    def _unstuck(self, frame: Recording) -> float:
        """Return the time to a frame that states the same as the last: none, unless it is stuck."""
        if not self._is_stuck():
            return 0.0
        interval = self._interval(0.0) / median(self._shares)
        if self._sharing == 2 * max(self._shares) + 1:
            self._tell(
                "times at which the clock stuck",
                f"{frame.place}: the time has stopped. Until it goes on, the frames are taken to "
                f"come {span(interval)} apart.",
            )
        return interval

    # Recordings whose order is not known.

    def _check_digits(self, frame: Recording, step: float) -> None:
        """Refuse times that many frames share, if they then move by a long `step`."""
        if len(self._shares) < _BY_CHANCE:
            lost = self._sharing > 2 and min([step, *self._steps]) > COARSEST
        else:  # a clock may stick once
            self._stuck += self._is_stuck() and self._sharing * self._interval(0.0) > 3 * COARSEST
            lost = self._finished and self._stuck > 1
        if lost:
            raise OrderError(
                f"{frame.place}: {self._sharing} frames in a row share one time. The times "
                "have lost their digits, as when a spreadsheet saves 1.78294E+12. Export them "
                "again from the logger's own file, with all digits."
            )

    def _check_turn(self, last: Recording, frame: Recording) -> None:
        """Refuse frames whose numbers show that a sorting has shuffled them."""
        before, now = _number(last), _number(frame)
        if before is None or now is None or now == before + 1 or not self._finished:
            return
        self._out_of_turn += now < before and now in self._skipped
        self._skipped.add(before + 1)
        if self._out_of_turn >= _BY_CHANCE and self._out_of_turn > len(self._skipped) / 50:
            raise OrderError(
                f"{frame.place}: the frames' numbers are out of turn, as if the table had been "
                f"sorted by a time that wraps or begins again. {_IN_ORDER}"
            )

    def _check_order(self) -> None:
        """Refuse a recording whose stretches fit together in another order than theirs."""
        first, last = self._stretches[0].first, self._stretches[-1].last
        usual = USUAL * self._interval(0.0)
        spans = [(_of(own.first).seconds, _of(own.last).seconds) for own in self._stretches]
        pauses = [begin - end for (_, end), (begin, _) in pairwise(spans)]
        if not pauses or self._wrapped:
            return
        if min(pauses) > 0 and (known := change(_of(last), _of(first), usual)):
            begins = self._stretches[1 + int(np.argmax(pauses))].first
            before, now = _number(last), _number(first)
            numbered = before is not None and now is not None
            if (now or 0) > (before or 0) if numbered else max(pauses) > known[0] / 2:
                raise OrderError(
                    f"{begins.place}: the recording seems to begin here, and its last time wraps "
                    f"to its first after {span(known[0])}. Sorting by time does that. {_IN_ORDER} "
                    "If they are, add a column frame that counts them."
                )
        order = sorted(range(len(spans)), key=spans.__getitem__)
        between = [(spans[b][0] - spans[a][1], a > b, a) for a, b in pairwise(order)]
        if self._counted or any(pause <= 0 for pause, *_ in between):  # so the clock was set
            return
        for pause, swapped, index in between:
            frame = self._stretches[index].first
            if swapped and pause < (LONGEST_PAUSE if _of(frame).dated else usual):
                raise OrderError(
                    f"{frame.place}: by their times, the frames from here on belong before others "
                    f"that stand above them. {_IN_ORDER} If they are, the clock was set back: "
                    "add a column frame that counts them."
                )


def time_of(frame: Recording) -> float:
    """Return the time of a frame that has been placed, in seconds."""
    assert frame.times is not None
    return float(frame.times[0])


def change(before: Stamp, now: Stamp, most: float) -> tuple[float, str] | None:
    """Return by how much a clock has fallen behind and why, if it wrapped or changed with summer.

    After that correction, the step from one stamp to the other is at `most` so many seconds.
    """
    if before.kind != now.kind:
        return None
    step = now.seconds - before.seconds
    if now.kind in ("date", "clock") and _when_clocks_change(now):
        if 0 < step + HOUR <= most and step < 0:
            return HOUR, "the clock goes back an hour, as when summer time ends. That is undone."
        if 0 < step - HOUR <= most and now.seconds // HOUR - before.seconds // HOUR == 2:
            return -HOUR, (
                "the clock goes on an hour, as when summer time begins, so that is taken to be no "
                "pause. If it was one, give the times with their zone."
            )
    if now.dated or step >= 0:
        return None
    largest = max(abs(before.seconds), abs(now.seconds))
    for period, words in ((DAY / 2, "after 12 hours"), (DAY, "at midnight")):
        longest = DAY / 2 if period == DAY and now.kind == "clock" and now.seconds > most else most
        if 0 < step + period <= longest and largest <= period + HOUR * (period < DAY):
            return period, f"the time wraps {words}. It is counted on."
    for tick in (now.tick, 1e-3, 1e-6, 1e-9) if now.kind == "number" and now.seconds else ():
        for bits in _COUNTERS:
            if 0 < step + (period := tick * 2**bits) <= min(most, period / 2) and largest <= period:
                words = f"after {span(period)}, as a counter of {bits} bits does"
                return period, f"the time wraps {words}. It is counted on."
    return None


def distance(before: Stamp, now: Stamp, most: float = COARSEST) -> float | None:
    """Return the seconds from one stamp to another across any `change`, if one clock gave both."""
    if before.kind != now.kind:
        return None
    known = change(before, now, most)
    return now.seconds - before.seconds + (known[0] if known else 0.0)


def span(seconds: float) -> str:
    """Return a duration in words."""
    units = ((365.25 * DAY, "years"), (DAY, "days"), (HOUR, "h"), (60.0, "min"))
    size, name = next(((size, name) for size, name in units if seconds >= 2 * size), (1.0, "s"))
    return f"{seconds / size:.3g} {name}"


def _when_clocks_change(stamp: Stamp) -> bool:
    """Tell whether it is the night to a Sunday in spring or autumn, as far as a stamp shows."""
    moment = stamp.local
    night = stamp.seconds % DAY < 5 * HOUR
    if stamp.kind != "date":
        return night and HOUR <= stamp.seconds < DAY
    return night and moment.weekday() == 6 and moment.month in (3, 4, 9, 10, 11)


def _of(frame: Recording) -> Stamp:
    assert frame.stamp is not None
    return frame.stamp


def _number(frame: Recording) -> int | None:
    name = frame.names[0]
    return int(name) if frame.labelled and name.isdecimal() and len(name) < 19 else None
