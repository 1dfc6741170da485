"""A pilot recording, in which no bleed should grow, as the monitor has followed it."""

import logging
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import listing
from eit_oed.monitoring import model
from eit_oed.monitoring.drift_fit import MEMORIES
from eit_oed.monitoring.forecast import RAMP
from eit_oed.monitoring.history import Block
from eit_oed.report import sentences
from eit_oed.runs.result import Result
from eit_oed.runs.stay.frame_loop import StayLog
from eit_oed.runs.stay.frames import Frames, Moment, baseline_within
from eit_oed.runs.stay.watch import Watch
from eit_oed.study.experiment import Experiment

logger = logging.getLogger(__name__)

_BASELINE = 15 * model.MINUTE
_NOISY = 3.0
"""A block is noisy if its frames have so many times the usual variance."""
_OFF = 2 * model.MINUTE
_OTHER_CURRENT, _PAUSE = 0.1, 3


@dataclass
class _Means:
    """The frames so far, as means over about a minute."""

    blocks: list[Block] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)

    def add(self, frame: Block) -> None:
        frame = Block.of(frame.time, frame.weight, frame.volts, np.empty(0), len(MEMORIES))
        if self.blocks and frame.time - self.blocks[-1].start < model.SHORTEST_BLOCK:
            self.blocks[-1] = self.blocks[-1].joined(frame, MEMORIES)
            self.counts[-1] += 1
        else:
            self.blocks.append(frame)
            self.counts.append(1)


class Pilot:
    """Reads and screens a whole recording, on one rank. Its times are on its own clock."""

    def __init__(self, experiment: Experiment, path: Path, remedy: str) -> None:
        """The `remedy` is for a recording that is too short."""
        frames, means = Frames(experiment.setup, path), _Means()
        until = Moment("its first quarter of an hour", _BASELINE)
        baseline, first = baseline_within(experiment.setup, frames, None, until, remedy)
        self.watch = Watch(experiment, str(path), baseline, means.add)
        log = StayLog(self.watch, frames.start)
        for frame in chain([first], frames):
            log.add_frame(frame)
        self.path, self.start, self.frames = path, frames.start, frames.count
        self.course: Result = log.result()
        """What the monitor made of it."""
        self._steps = np.diff([block.start for block in means.blocks])
        self.interval = float(np.median(self._steps / means.counts[:-1]))
        """From one frame to the next, in the mean over a usual minute."""
        weights = np.array([block.weight for block in means.blocks]) / means.counts
        self.usual_weight = usual = float(np.median(weights))
        """Of one frame: the inverse of its noise's variance, in units of the watch's."""
        self.noisy = weights < usual / (1 + model.BURST * (_NOISY - 1))
        """Which blocks have bursts or hum."""
        self.blocks = [
            replace(block, weight=usual * count)
            for block, count in zip(means.blocks, means.counts, strict=True)
        ]
        for sentence in self.watch.findings.sentences() + frames.mishaps.untold():
            logger.warning("%s", sentence)
        stated, actual = experiment.design.protocol.amplitude, baseline.protocol.amplitude
        if abs(actual / stated - 1) > _OTHER_CURRENT:
            logger.warning(
                "%s was recorded at %.0f µA, and currents.amplitude is %.0f µA. That key is kept.",
                *(path, 1e6 * actual, 1e6 * stated),
            )

    @property
    def duration(self) -> float:
        """From the first block to the last, in seconds."""
        return self.blocks[-1].end - self.blocks[0].start

    @property
    def covered(self) -> Floats:
        """At each block, the time so far in which frames came. A pause does not count."""
        return np.append(0, np.cumsum(np.minimum(self._steps, _PAUSE * np.median(self._steps))))

    def unrest(self) -> list[tuple[float, float, str]]:
        """Return what was not quiet: from when and until when after the first frame, and what."""
        course, margin = self.course, model.SAME_EVENT
        bleeds = [(spell, "a bleed seems to grow") for spell in course["alarms"]]
        if course["first_volume"]:
            bleeds += [(spell, "a bleed seems to begin") for spell in course["new_bleeds"]]
        spells = [(spell["onset"] - margin, spell["time"] + RAMP, what) for spell, what in bleeds]
        for event in course["events"]:
            what = sentences.EVENTS[event["kind"]]
            spells.append((event["time"] - margin, event["time"] + margin, what))
        for spell in course["outages"]:  # it may have been put back a little elsewhere
            if spell["electrode"] and (spell["end"] or 0) - spell["time"] > _OFF:
                what = f"electrode {spell['electrode']} came off"
                spells.append((spell["time"] - margin, spell["end"], what))
        return sorted(spells)

    def told(self) -> str:
        """Say what was not quiet, or nothing."""
        words = [
            f"{what} at {sentences.clock(since + model.SAME_EVENT)}"
            for since, _, what in self.unrest()
        ]
        noisy = f"{self.noisy.mean():.1%} of its frames are noisy or incomplete"
        return listing([*words, *[noisy] * bool(self.noisy.any())])

    def entry(self, **further: float) -> dict[str, Any]:
        """Return its entry in a result's `recordings`."""
        entry = {"path": str(self.path), "frames": self.frames, "interval": self.interval}
        unrest = self.told()
        return entry | {"duration": self.duration, **further, "quiet": not unrest, "unrest": unrest}

    def quiet_stretches(self) -> list[list[Block]]:
        """Return the blocks between the spells of `unrest`, without the noisy ones."""
        times = np.array([block.time for block in self.blocks]) - self.start
        spells = np.reshape([spell[:2] for spell in self.unrest()], (-1, 2))
        begun, ended = (times[:, None] >= edge for edge in spells.T)
        quiet, stretch = ~np.any(begun & ~ended, axis=1) & ~self.noisy, ended.sum(axis=1)
        return [
            [self.blocks[k] for k in np.flatnonzero(quiet & (stretch == number))]
            for number in np.unique(stretch[quiet])
        ]
