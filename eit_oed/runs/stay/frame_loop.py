"""A stay as the monitor has seen it so far: each frame's estimate, and what has happened."""

import math
from array import array
from collections import deque
from statistics import median
from typing import Any

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.growth import EXPANSION, EXPANSION_SHARE
from eit_oed.formats.recordings import recording
from eit_oed.formats.recordings.recording import Recording
from eit_oed.formats.recordings.timeline import time_of
from eit_oed.monitoring import model
from eit_oed.monitoring.posterior import Amount
from eit_oed.monitoring.tracker import Estimate
from eit_oed.runs import scoring
from eit_oed.runs.result import Result
from eit_oed.runs.stay.watch import Watch
from eit_oed.screening.left_out import Place

type Entry = dict[str, Any]

STATES = ("watching", "alarm", "blind")
NO_FRAMES = "no frame came"
_TOO_WIDE = "the frames cannot rule out a large growth"


class StayLog:
    """The one loop over the frames after a baseline. Its times count from the first frame."""

    def __init__(self, watch: Watch, start: float) -> None:
        """`start` is the time of the recording's first frame, on its own clock."""
        assert watch.tracker is not None
        self.watch, self._tracker, self._start = watch, watch.tracker, start
        self._numbers = list(watch.experiment.setup.placement.numbering.numbers)
        self._reads = watch.experiment.design.protocol.reads
        self._counts = self._reads.sum(axis=0)
        self._rows = array("d")
        self._alarms, self._new_bleeds, self._blind = list[Entry](), list[Entry](), list[Entry]()
        self._outages = list[Entry]()
        """Times in which an electrode's readings, or whole frames, were left out."""
        self._expansion: Entry | None = None
        self._usable = self._now = max(self._tracker.history.ends[-1] - start, 0.0)
        """The times of the last frame that was of use, and of the last of all."""
        self._gap = 0.0
        """The longest time without any frame, since the last that was of use."""
        self._intervals = deque([self._tracker.patterns.interval] * 2, maxlen=9)

    @property
    def interval(self) -> float:
        """The usual time between the latest frames."""
        return median(self._intervals)

    @property
    def status(self) -> str:
        """One of `STATES`. A monitor that is blind says so first, even under an alarm."""
        if _running(self._blind):
            return "blind"
        return "alarm" if _running(self._alarms) else "watching"

    @property
    def blind(self) -> Entry | None:
        """Since when the monitor is blind and why, if it is."""
        return self._blind[-1] if _running(self._blind) else None

    @property
    def has_alarmed(self) -> bool:
        """Whether there has been an alarm or a new bleed."""
        return bool(self._alarms or self._new_bleeds)

    @property
    def new_bleed(self) -> Entry | None:
        """A bleed that is seen now, away from any first lesion."""
        return dict(self._new_bleeds[-1]) if _running(self._new_bleeds) else None

    def add(
        self, time: float, raw: Floats, place: Place, stated: float = 1.0
    ) -> tuple[Floats | None, Estimate]:
        """Follow a frame. Return what `Watch.take` does, and the estimate for its time."""
        change, now = self.watch.take(raw, place, time, stated), time - self._start
        estimate = self._tracker.estimate(time)
        self._note_outages(now, change)
        self._note_bleeds(now, estimate)
        self._note_blindness(now, estimate, usable=change is not None)
        growth, state = estimate.growth, STATES.index(self.status)
        self._rows.extend((now, growth.value, *growth.interval, estimate.evidence, state))
        return change, estimate

    def add_frame(self, frame: Recording) -> None:
        """Follow a frame as it was read from a file."""
        protocol = self.watch.screen.protocol
        aligned, stated = recording.aligned(frame, protocol), recording.strength(frame, protocol)
        lines = None if aligned.lines is None else aligned.lines[0]
        self.add(time_of(frame), aligned.raw[0], Place(frame.source, frame.names[0], lines), stated)

    def result(self, silence: str | None = None) -> Result:
        """Return the keys of the result that describe the stay.

        `silence` says why no further frame has been followed, if one is overdue.
        """
        watch, rows, blind = self.watch, np.reshape(self._rows, (-1, 6)), self._blind
        first, before = watch.imaging.first, watch.during_baseline
        unused = np.flatnonzero(~self._reads.any(axis=0) & watch.screen.protocol.reads.any(axis=0))
        if silence is not None:
            blind = [dict(spell) for spell in blind]
            _note_blind(blind, self._usable, self._now, silence)
        return {
            "status": "blind" if _running(blind) else self.status,
            "blind": blind,
            "alarm": self._alarms[0] if self._alarms else None,
            "alarms": self._alarms,
            "alarm_threshold": self._tracker.threshold,
            "course": {
                "times": rows[:, 0].tolist(),
                "growth": rows[:, 1].tolist(),
                "growth_interval": rows[:, 2:4].tolist(),
                "evidence": rows[:, 4].tolist(),
                "status": [STATES[int(state)] for state in rows[:, 5]],
            },
            "first_volume": None if first is None else first.volume,
            "expansion_limit": self._limit,
            "expansion": self._expansion,
            "new_bleed": self._new_bleeds[0] if self._new_bleeds else None,
            "new_bleeds": self._new_bleeds,
            "baseline_growth": None if before is None else _growth_entry(before.growth),
            "events": self.events(),
            "outages": [{"electrode": self._numbers[m], "time": 0.0, "end": None} for m in unused]
            + self._outages,
            "screening": watch.findings.entries(),
            "drift_ratio": self._tracker.drift_ratio,
            "misplacement": watch.imaging.misplacement.tolist(),
        }

    def events(self) -> list[Entry]:
        """Return the `events` of a result. Jumps that belong together are one."""
        entries = list[Entry]()
        for event in sorted(self._tracker.events, key=lambda e: e.time):
            time, numbers = event.time - self._start, [self._numbers[m] for m in event.electrodes]
            entry = {"time": time, "kind": event.kind, "electrodes": numbers}
            entry |= {"hidden_growth": event.hidden, "factor": event.factor}
            last = entries[-1] if entries and time - entries[-1]["time"] <= model.SAME_EVENT else {}
            alike = event.kind in (last.get("kind"), "step") or last.get("kind") == "trip"
            if last and alike and event.kind != "current":
                last["electrodes"] = sorted({*last["electrodes"], *numbers})
                last["hidden_growth"] = max(last["hidden_growth"], event.hidden)
            else:
                entries.append(entry)
        return entries

    def current_warnings(self) -> list[str]:
        """Return a warning for each change of the current."""
        return [
            f"From {(event.time - self._start) / 60:.0f} min on, the current is {event.factor:.2g} "
            "times what it was, or so all readings say. They are rescaled to match."
            for event in self._tracker.events
            if event.kind == "current"
        ]

    @property
    def _limit(self) -> float:
        """The growth in m³ from which a bleed counts as expanded."""
        first = self.watch.imaging.first
        bleed = first is not None and first.ischaemia is None
        return min(EXPANSION, EXPANSION_SHARE * first.volume) if first and bleed else EXPANSION

    def _note_bleeds(self, now: float, estimate: Estimate) -> None:
        growth, alarm = _growth_entry(estimate.growth), None
        new: Entry | None = None
        if estimate.onset is not None:
            alarm = growth | {"onset": estimate.onset - self._start}
        if (bleed := estimate.new_bleed) is not None:
            new = {"scan_center": None, "onset": bleed.onset - self._start}
            new |= scoring.located(self.watch.experiment.conductor.head, "center", bleed.centre)
            new |= {"volume": bleed.volume.value, "volume_interval": list(bleed.volume.interval)}
        _note_spell(self._alarms, now, alarm)
        if (
            new
            and (old := self.new_bleed)
            and new["onset"] > old["time"]
            and math.dist(new["center"], old["center"]) > 2 * model.APART
        ):
            _note_spell(self._new_bleeds, now, None)
        _note_spell(self._new_bleeds, now, new)
        if new is not None:
            self._new_bleeds[-1] |= new
        if not estimate.alarm:
            self._expansion = None
        elif self._expansion is None and estimate.growth.value > self._limit:
            self._expansion = {"time": now} | growth

    def _note_blindness(self, now: float, estimate: Estimate, *, usable: bool) -> None:
        """A spell without usable frames counts from the last of them, once it is long."""
        spells, lasted = self._blind, now - self._usable
        was_wide = _running(spells) and spells[-1]["reason"] == _TOO_WIDE
        self._gap = max(self._gap, now - self._now)
        if lost := lasted > max(model.BLIND_AFTER, 3 * self.interval):
            loss = f"the frames are {self.watch.findings.last_loss}"
            absent = usable and (2 * self._gap > lasted or self._now == self._usable)
            _note_blind(spells, self._usable, self._now, NO_FRAMES if absent else loss)
        if usable or not lost:
            limit = model.BLIND_WIDTH * (0.8 if was_wide else 1.0)
            wide = not estimate.alarm and estimate.doubt > limit
            _note_blind(spells, now, now, _TOO_WIDE if wide else None)
        self._gap *= not usable
        self._intervals.append(now - self._now)
        self._now, self._usable = now, now if usable else self._usable

    def _note_outages(self, now: float, change: Floats | None) -> None:
        lost: list[int | None] = [None]
        if change is not None:
            gaps = self._reads[np.isnan(change)].sum(axis=0)
            lost = [self._numbers[m] for m in np.flatnonzero(2 * gaps > self._counts)]
        running = {entry["electrode"]: entry for entry in self._outages if entry["end"] is None}
        for electrode in running.keys() - set(lost) if change is not None else ():
            running[electrode]["end"] = now
        self._outages += [
            {"electrode": m, "time": now, "end": None} for m in lost if m not in running
        ]


def _growth_entry(growth: Amount) -> Entry:
    return {"growth": growth.value, "growth_interval": list(growth.interval)}


def _running(spells: list[Entry]) -> bool:
    return bool(spells) and spells[-1]["end"] is None


def _note_blind(spells: list[Entry], since: float, now: float, reason: str | None) -> None:
    """Begin a blind spell, give the running one its present reason, or end it without one.

    A lack of frames and a wide interval are never one spell.
    """
    wide = [why == _TOO_WIDE for why in (reason, *(spell["reason"] for spell in spells[-1:]))]
    if _running(spells) and (reason is None or wide[0] != wide[1]):
        spells[-1]["end"] = now
    if reason is not None:
        since = max([since, *(spell["end"] or 0.0 for spell in spells[-1:])])
        _note_spell(spells, since, {})
        spells[-1]["reason"] = reason


def _note_spell(spells: list[Entry], now: float, entry: Entry | None) -> None:
    """Begin a spell with an entry, or end the running one without."""
    if entry is not None and not _running(spells):
        spells.append({"time": now, "end": None} | entry)
    elif entry is None and _running(spells):
        spells[-1]["end"] = now
