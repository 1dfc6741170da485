"""A stay as the monitor has seen it so far: its result, and its checkpoint."""

import json
from array import array
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.growth import EXPANSION, EXPANSION_SHARE
from eit_oed.geometry.head import Head
from eit_oed.imaging.filters import Volume
from eit_oed.monitoring.channels import Variances
from eit_oed.monitoring.events import Event
from eit_oed.monitoring.history import History
from eit_oed.monitoring.tracker import Estimate, State
from eit_oed.runs import scoring
from eit_oed.runs.result import Result
from eit_oed.runs.watch import Bedside
from eit_oed.runtime.journal import Record
from eit_oed.screening.findings import Finding, Place

type Entry = dict[str, Any]

_SAME_EVENT = 300.0
"""Steps of one kind within so many seconds are reported as one."""


@dataclass
class _Log:
    """All of a course that is not a number for each frame. Times count from the first frame."""

    alarms: list[Entry] = field(default_factory=list)
    new_bleeds: list[Entry] = field(default_factory=list)
    expansion: Entry | None = None
    outages: list[Entry] = field(default_factory=list)
    """Times in which an electrode's readings, or whole frames, were left out."""


class Course:
    """Takes frames after the baseline, and keeps what the tracker said at each."""

    def __init__(self, bedside: Bedside, start: float) -> None:
        """`start` is the time of the recording's first frame, on its own clock."""
        assert bedside.tracker is not None
        self.bedside, self._tracker, self._start = bedside, bedside.tracker, start
        self._rows, self._log = array("d"), _Log()
        self._reads = bedside.experiment.design.protocol.reads
        self._estimate = bedside.during_baseline
        self._growth = (
            Volume(0.0, EXPANSION, 0.0) if self._estimate is None else self._estimate.growth
        )

    @property
    def limit(self) -> float:
        """The growth in m³ from which a bleed counts as expanded."""
        first = self.bedside.imaging.first
        bleed = first is not None and first.ischaemia is None
        return min(EXPANSION, EXPANSION_SHARE * first.volume) if first and bleed else EXPANSION

    def add(self, time: float, raw: Floats, place: Place) -> None:
        """Screen a frame and follow it. At a frame that is left out, the estimate stays."""
        now, change = time - self._start, self.bedside.screened(raw, place)
        if change is None:
            self._note_outages(now, [None])
        else:
            self._tracker.add(time, change)
            estimate = self._tracker.estimate()
            self._growth = estimate.growth
            self._note(now, estimate)
            lost = np.flatnonzero(
                2 * (np.isnan(change) @ (1 * self._reads)) > self._reads.sum(axis=0)
            )
            self._note_outages(now, [self._numbers[m] for m in lost])
        self._rows.extend((now, self._growth.value, *self._growth.interval))

    def result(self) -> Result:
        """Return the keys of the result that describe the stay."""
        log, bedside, rows = self._log, self.bedside, np.reshape(self._rows, (-1, 4))
        first, before = bedside.imaging.first, bedside.during_baseline
        unused = np.flatnonzero(
            ~self._reads.any(axis=0) & bedside.screen.protocol.reads.any(axis=0)
        )
        return {
            "alarm": log.alarms[0] if log.alarms else None,
            "alarms": log.alarms,
            "course": {
                "times": rows[:, 0].tolist(),
                "growth": rows[:, 1].tolist(),
                "growth_interval": rows[:, 2:].tolist(),
            },
            "first_volume": None if first is None else first.volume,
            "expansion_limit": self.limit,
            "expansion": log.expansion,
            "new_bleed": log.new_bleeds[0] if log.new_bleeds else None,
            "new_bleeds": log.new_bleeds,
            "baseline_growth": None if before is None else _growth_entry(before.growth),
            "events": event_entries(bedside, self._start),
            "outages": [{"electrode": self._numbers[m], "time": 0.0, "end": None} for m in unused]
            + log.outages,
            "screening": bedside.findings.entries(),
            "drift_ratio": self._tracker.drift_ratio,
            "misplacement": bedside.imaging.misplacement.tolist(),
        }

    def record(self) -> Record:
        """Return all that is needed to go on, after the same baseline."""
        state = self._tracker.state
        own = {f.name: getattr(state, f.name) for f in fields(state)}
        arrays = vars(own.pop("history")) | vars(own.pop("variances"))
        notes = {
            "events": [asdict(event) for event in own.pop("events")],
            "findings": [asdict(finding) for finding in self.bedside.findings.found],
            "growth": asdict(self._growth),
            "log": asdict(self._log),
        }
        return own | arrays | {"rows": np.array(self._rows), "notes": json.dumps(notes)}

    def restore(self, record: Record) -> None:
        """Go on from a `record`."""
        values = {key: v if np.ndim(v) else np.asarray(v).item() for key, v in record.items()}
        notes = json.loads(values["notes"])

        def made[T](kind: type[T]) -> T:
            return kind(**{f.name: values[f.name] for f in fields(kind)})  # type: ignore[arg-type]

        values["events"] = [Event(**event) for event in notes["events"]]
        values |= {"history": made(History), "variances": made(Variances)}
        self._tracker.state = made(State)
        self.bedside.findings.found = [Finding(**finding) for finding in notes["findings"]]
        self._growth, self._log = Volume(**notes["growth"]), _Log(**notes["log"])
        self._rows = array("d", values["rows"])

    @property
    def _numbers(self) -> list[int]:
        return list(self.bedside.experiment.setup.placement.numbering.numbers)

    def _note(self, now: float, estimate: Estimate) -> None:
        log, growth = self._log, _growth_entry(estimate.growth)
        alarm = growth | {"onset": estimate.onset - self._start} if estimate.alarm else None
        _note_spell(log.alarms, now, alarm)
        new = new_bleed_entry(self.bedside.experiment.conductor.head, estimate, self._start)
        _note_spell(log.new_bleeds, now, new)
        if new is not None:
            log.new_bleeds[-1] |= new
        if log.expansion is None and estimate.alarm and estimate.growth.value > self.limit:
            log.expansion = {"time": now} | growth

    def _note_outages(self, now: float, electrodes: list[int | None]) -> None:
        running = {entry["electrode"]: entry for entry in self._log.outages if entry["end"] is None}
        for electrode in running.keys() - set(electrodes) if electrodes != [None] else ():
            running[electrode]["end"] = now
        self._log.outages += [
            {"electrode": m, "time": now, "end": None} for m in electrodes if m not in running
        ]


def event_entries(bedside: Bedside, start: float) -> list[Entry]:
    """Return the `events` of a result."""
    numbers, entries = bedside.experiment.setup.placement.numbering.numbers, list[Entry]()
    for event in sorted(
        bedside.tracker.state.events if bedside.tracker else [], key=lambda e: e.time
    ):
        time, own = event.time - start, [numbers[m] for m in event.electrodes]
        last = entries[-1] if entries and time - entries[-1]["time"] <= _SAME_EVENT else None
        if last is not None and event.kind in (last["kind"], "step"):
            last["electrodes"] = sorted({*last["electrodes"], *own})
        else:
            entries.append({"time": time, "kind": event.kind, "electrodes": own})
    return entries


def new_bleed_entry(head: Head, estimate: Estimate, start: float) -> Entry | None:
    """Describe a bleed that has begun away from any first lesion."""
    if (new := estimate.new_bleed) is None:
        return None
    return (
        {"scan_center": None}
        | scoring.located(head, "center", new.centre)
        | {
            "volume": new.volume.value,
            "volume_interval": list(new.volume.interval),
            "onset": new.onset - start,
        }
    )


def _growth_entry(growth: Volume) -> Entry:
    return {"growth": growth.value, "growth_interval": list(growth.interval)}


def _note_spell(spells: list[Entry], now: float, entry: Entry | None) -> None:
    """Begin a spell with an entry, or end the running one without."""
    running = bool(spells) and spells[-1]["end"] is None
    if entry is not None and not running:
        spells.append({"time": now, "end": None} | entry)
    elif entry is None and running:
        spells[-1]["end"] = now
