"""The model at work on a stay: frames go in, and the posterior's verdict on the bleed comes out."""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from eit_oed.arrays import Floats, Mask
from eit_oed.bayes.growth import EXPANSION
from eit_oed.imaging.filters import HALF_WIDTH
from eit_oed.monitoring import model
from eit_oed.monitoring.courses import Courses
from eit_oed.monitoring.drift import Cells, Drift, NoiseLevel
from eit_oed.monitoring.events import Event, Step, oddness
from eit_oed.monitoring.history import Block, History
from eit_oed.monitoring.likelihood import Jump, Likelihood
from eit_oed.monitoring.modes import LOCAL, Modes, Readings
from eit_oed.monitoring.patterns import ML, Hypotheses, Patterns
from eit_oed.monitoring.posterior import Amount, Posterior

_FIRST_BLOCKS = 4
"""The drift is learned from so many blocks before any event is sought."""
_ODDER = 1.5
"""A step that was no event is examined again once it is so many times as odd."""
_STILL = 0.1
"""A mode tells the noise if its drift adds less than this to it between two frames."""
_OTHER_MODES = 0.4
"""The modes are found anew when the logarithm of a source's weight has moved by so much."""
_BY_CHANCE, _LONGEST_RUN, _RETRY = 1e-3, 12, 60
"""A reading is dropped after a run of gaps that is less likely than the first, or longer than the
second. If it comes back and is not used, it is considered again after so many frames."""
_CERTAIN = 3.0
"""Growth is certain at so many times the alarm's evidence."""


@dataclass(frozen=True, eq=False)
class NewBleed:
    """A bleed that has begun away from any first lesion."""

    centre: Floats
    volume: Amount
    onset: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the posterior says at one time."""

    growth: Amount
    evidence: float
    alarm: bool = False
    onset: float | None = None
    """Under an alarm, when the growth began."""
    new_bleed: NewBleed | None = None
    doubt: float = 0.0
    """How much more growth than is read may have come since the last event that hid much."""


@dataclass(frozen=True, eq=False)
class _Look:
    """The model's terms for the history as it stands."""

    cells: Cells
    courses: Courses
    jumps: list[Jump]
    likelihood: Likelihood


class Tracker:
    """Follows one stay. Times are in seconds, on any clock."""

    def __init__(self, patterns: Patterns, false_alarm_every: float) -> None:
        self.patterns, self.threshold = patterns, model.threshold(false_alarm_every)
        self.drift, self._levels = Drift.stated(patterns), NoiseLevel()
        self.history = History(self.drift.memories)
        self.events: list[Event] = []
        self._missing = np.zeros(len(patterns.rest), dtype=int)
        """For how many frames in a row each reading has been missing."""
        self._unused = 0
        """For how many frames in a row some reading has come, and not been used."""
        self._use(Readings(patterns, self._missing == 0))
        self._excess: list[Floats | float] = [1.0, 1.0]
        """`Cells.excess` along each hypothesis of growth, and along each of a new bleed."""
        self._examined: dict[float, float] = {}
        """By its time, the `oddness` at which a step was last examined."""
        self._start = self._learned = self._looked = -np.inf
        self._edges: list[float] = []
        """When a bleed that is seen began and ended. No blocks are joined across these."""
        rest = HALF_WIDTH * model.AT_REST
        self._settled = self._last = Estimate(Amount(0.0, (-rest, rest)), -np.inf)
        """The estimate that is carried over from dropped frames, and the latest one."""

    @property
    def drift_ratio(self) -> float:
        """The size of the learned drift over that of the study's, in the usual mode."""
        stated = self.modes.variances.sum(axis=0)
        ratios = self._variances / (stated + 1e-300)
        return float(np.sqrt(np.average(ratios, weights=stated / (1 + stated) + 1e-300)))

    def add(self, time: float, change: Floats, least: float = 1.0) -> Block:
        """Take in a frame's change from rest, with NaN for gaps, and return it as it counts.

        Its noise has at least `least` times the stated variance.
        """
        whole, inflation = self._on_readings_in_use(change)
        values = self.modes.readings.white(whole) @ self.modes.basis
        level = inflation * self._noise_level(time, whole, least)
        frame = Block.of(time, 1 / level, whole, values, len(self.drift.memories))
        starts = np.append(self.history.starts, time)
        edges = starts[np.minimum(np.searchsorted(starts, self._edges, "right"), len(starts) - 1)]
        self.history = self.history.extended(frame, [*edges, *(e.time for e in self._open())])
        if len(self.history) == 1:
            self._start = self._learned = self.history.starts[0]
        return frame

    def fork(self) -> "Tracker":
        """Return a tracker that goes on from here by itself."""
        unchanging = self.patterns, self.modes, self.history, self.drift
        return deepcopy(self, {id(part): part for part in unchanging})

    def note(self, event: Event) -> None:
        """Add an event that is known from elsewhere."""
        self.events.append(event)

    def estimate(self, now: float) -> Estimate:
        """Return what all frames say about a time that is no earlier than the last one's."""
        if now - self._looked < model.REFRESH:
            return self._last
        look, self._looked = self._explained(now), now
        since = max([self._start, *(event.time for event in self.events[-1:])])
        due = min(model.LEARNING_EVERY, (self._learned - since) / 2)
        growth, new = self._posteriors(look)
        # Drift that has just set in must not pass for a bleed, nor a jump that was missed.
        rising = self._rises(growth, self._last.alarm) or self._rises(new, self._last.new_bleed)
        wait = model.SHORTEST_BLOCK if rising else due
        if len(self.history) >= _FIRST_BLOCKS and self.history.ends[-1] - self._learned > wait:
            self._learn(look, growth if new is None or growth.log_odds > new.log_odds else new)
            look = self._explained(now)
            growth, new = self._posteriors(look)
        self._last = self._verdict(now, growth, new)
        self._measure_events(growth)
        self._let_go(growth, new)
        return self._last

    # Which readings count.

    def _on_readings_in_use(self, change: Floats) -> tuple[Floats, float]:
        """Settle which readings and blocks are used, and return the frame as `completed` does."""
        lacking, used = np.isnan(change), self.modes.readings.used
        before, self._missing = self._missing, (self._missing + 1) * lacking
        # A reading is lost if chance cannot explain its run of gaps.
        lost = lacking & (len(used) * np.mean(lacking[used]) ** self._missing < _BY_CHANCE)
        lost |= lacking & (~used | (self._missing > _LONGEST_RUN))
        self._unused = self._unused + 1 if np.any(~lacking & ~used) else 0
        back = np.any((before > 0) & ~lacking & ~used) or self._unused % _RETRY == _RETRY - 1
        if back or np.any(lost & used):
            self._choose_readings(lost)
        if not np.any(lacking & self.modes.readings.used):
            return change, 1.0
        others = self._levels.others()
        last = np.nan_to_num(others[0][1] if others else 0 * change)
        step, inflation = self.modes.readings.completed(change - last)
        return last + step, inflation

    def _choose_readings(self, missing: Mask) -> None:
        """Do without the readings that are `missing`, in hindsight too.

        Of one that has come back, either it or the blocks that lack it must go: whichever is less.
        """
        history, used = self.history, ~missing
        if len(history):
            lacking = np.isnan(history.volts) & used
            lost = lacking.T @ (history.weights / history.weights.sum())
            alike = lacking.T @ lacking.mean(axis=1) / np.maximum(lacking.sum(axis=0), 1)
            used &= lost <= np.minimum(2 * alike, 0.5)
            self.history = history.only(~np.any(lacking & used, axis=1))
        if np.any(used != self.modes.readings.used):
            self._use(Readings(self.patterns, used))

    def _use(self, readings: Readings) -> None:
        self.modes = modes = Modes(readings, self._weights())
        if len(self.history):
            values = modes.readings.white(self.history.volts) @ modes.basis
            self.history = self.history.with_values(values)

    def _weights(self) -> Floats:
        return (self.drift.weights() + self._added())[:-1]

    def _added(self) -> Floats:
        """Return the factors of further drift that stands for the electrodes' jumps at events.

        Those are too many to fit each, and not independent between modes. As drift they cost next
        to nothing, since a bleed is told from the electrodes' creep by its pattern alone.
        """
        local = np.array([name in LOCAL for name in (*self.patterns.drift, "error")])
        return np.max([0 * local, *(local * np.square(e.sizes) for e in self._open())], axis=0)

    @property
    def _variances(self) -> Floats:
        """Of the learned drift in each mode."""
        return self.drift.weights() @ self.modes.variances

    def _adapt(self, drift: Drift) -> None:
        """Go on with another drift, and with other modes if those no longer suit it."""
        self.drift = drift
        moved = np.log(self._weights() / self.modes.weights)
        if np.abs(moved - np.median(moved)).max() > _OTHER_MODES:
            self._use(self.modes.readings)

    def _noise_level(self, time: float, change: Floats, least: float) -> float:
        readings, elapsed = self.modes.readings, time - self.history.ends[-1:].sum()
        moving = self.drift.weights(abs(elapsed)) @ self.modes.variances > _STILL
        squares, count = [], readings.spare + int(np.sum(~moving))
        for level, other in self._levels.others():
            if np.isfinite(white := readings.white(change - other)).all():
                drifted = (white @ self.modes.basis)[moving]
                squares.append((level, float(white @ white - drifted @ drifted) / max(count, 1)))
        return self._levels.add(change, squares, count, least)

    # The posterior.

    def _open(self) -> list[Event]:
        """Return the events within the history."""
        ends = self.history.ends if len(self.history) else [np.inf]
        return [e for e in self.events if ends[0] < e.time <= ends[-1] and e.kind != "current"]

    def _look(self, now: float) -> _Look:
        history = self.history
        cells = Cells(history, self.drift, self.modes, self._added())
        courses = Courses.after(history, now, [event.time for event in self._open()], self._start)
        jumps = [event.jump(history, self.modes) for event in self._open()]
        return _Look(cells, courses, jumps, Likelihood(cells, courses.at(history.times), jumps))

    def _explained(self, now: float) -> _Look:
        """Return the model's terms, once the oddest step has been made an event or cleared."""
        look, steps = self._look(now), len(self.history) - 1
        if steps < _FIRST_BLOCKS:
            return look
        scores, information = look.likelihood.scores[:steps], look.likelihood.information[:steps]
        odd, times = oddness(scores, information, self.modes), self.history.starts[1:].tolist()
        padded = np.pad(odd, 1)
        peaks = np.flatnonzero((odd > 1) & (odd >= padded[:-2]) & (odd >= padded[2:]))
        for k in peaks[np.argsort(-odd[peaks])]:
            if odd[k] > _ODDER * self._examined.get(times[k], 0.0):
                self._examined = {t: x for t, x in self._examined.items() if t in times}
                self._examined[times[k]] = odd[k]
                step = self._step(times[k], look.jumps)
                if (event := step.event(times[k])) is not None:
                    self.events = sorted([*self.events, event], key=lambda e: e.time)
                    self._adapt(self.drift)
                    return self._explained(now)
        return look

    def _step(self, time: float, others: list[Jump]) -> Step:
        cells, after = Cells(self.history, self.drift, self.modes), self.history.ends >= time
        likelihood = Likelihood(cells, 1.0 * after[:, None], others)
        return Step(likelihood, self.modes, self.drift.weights())

    def _posteriors(self, look: _Look) -> tuple[Posterior, Posterior | None]:
        """Return the posteriors of growth and of a new bleed.

        If both seem to be there, the less likely one counts only for what the other leaves.
        """

        def of(hypotheses: Hypotheses, first: Posterior | None = None) -> Posterior:
            likelihood, temperature = look.likelihood, self._excess[hypotheses is self.modes.new]
            if first is not None:
                jumps = [*look.jumps, first.as_jump(self.history)]
                likelihood = Likelihood(look.cells, look.courses.at(self.history.times), jumps)
                temperature = temperature + (model.SHAPE_ERROR / 2) ** 2 * first.strength
                temperature = np.where(hypotheses.beside, np.inf, temperature)
            temperature = temperature * likelihood.excess[:, None]
            weighed = likelihood.weigh(hypotheses).tempered(temperature)
            return Posterior(look.courses, hypotheses, weighed, self.patterns.size_error)

        growth = of(self.modes.growth)
        if self.modes.new is None:
            return growth, None
        new = of(self.modes.new)
        if new.evidence < self.threshold / 2 or growth.log_odds < 0:
            return growth, new
        # A new bleed must beat growth as clearly as it must beat rest, flaws of their shapes apart.
        # For that, both are weighed against the same errors.
        plain_growth = replace(growth, weighed=look.likelihood.weigh(growth.hypotheses))
        plain_new = replace(new, weighed=look.likelihood.weigh(new.hypotheses))
        margin = 0.0 if self._last.new_bleed else self.threshold
        margin *= 1 + model.SHAPE_ERROR**2 * plain_new.strength
        if plain_new.log_odds - plain_growth.log_odds < margin:
            return growth, of(self.modes.new, growth)
        return of(self.modes.growth, new), new

    def _rises(self, posterior: Posterior | None, called: object) -> bool:
        return posterior is not None and not called and posterior.evidence > self.threshold

    def _learn(self, look: _Look, bleed: Posterior) -> None:
        jumps = [*look.jumps, *[bleed.as_jump(self.history)] * (bleed.evidence > 0)]
        history, modes = self.history, self.modes
        if events := self._open():
            last, index = events[-1], len(events) - 1
            refitted = self._step(last.time, jumps[:index] + jumps[index + 1 :]).refitted(last)
            self.events = [refitted if event is last else event for event in self.events]
            jumps[index] = refitted.jump(history, modes)

        def residual(cells: Cells) -> Floats:
            return Likelihood(cells, np.empty((len(history), 0)), jumps).residual()

        cells, self._learned = Cells(history, self.drift, modes), history.ends[-1]
        drift = self.drift.learned(modes, cells, residual(cells))
        cells = Cells(history, drift, modes, self._added())
        rest, kinds = residual(cells), (modes.growth, modes.new)
        self._excess = [1.0 if h is None else cells.excess(h.signals, rest) for h in kinds]
        self._adapt(drift)

    def _verdict(self, now: float, growth: Posterior, new: Posterior | None) -> Estimate:
        def called(posterior: Posterior, before: object) -> bool:
            return posterior.evidence > self.threshold / (2 if before else 1)

        settled, last = self._settled, self._last
        alarm = called(growth, last.alarm and not settled.alarm)
        onset = settled.onset if settled.alarm else growth.onset if alarm else None
        bleed, kind = settled.new_bleed, growth if growth.hypotheses.centres is not None else new
        if kind is not None and called(kind, last.new_bleed not in (None, bleed)):
            bleed = self._new_bleed(kind, now)
        recent = growth.amount(now)
        amount = settled.growth + recent
        if unknown := [event.time for event in self._open() if event.hidden > EXPANSION]:
            recent = growth.amount(now, unknown[-1])
        evidence, doubt = max(growth.evidence, settled.evidence), recent.interval[1] - recent.value
        self._edges = [
            time
            for kind in (growth, new)
            if kind is not None and kind.evidence > self.threshold / 2
            for time in (kind.onset, kind.end)
        ]
        return Estimate(amount, evidence, alarm or settled.alarm, onset, bleed, doubt)

    def _new_bleed(self, posterior: Posterior, time: float) -> NewBleed:
        """Return a new bleed at some time, with what it was in frames that have been let go."""
        volume, old = posterior.amount(time, certain=True), self._settled.new_bleed
        if old is not None and np.linalg.norm(old.centre - posterior.centre) < 2 * model.APART:
            return replace(old, volume=old.volume + volume)
        return NewBleed(posterior.centre, volume, posterior.onset)

    def _measure_events(self, growth: Posterior) -> None:
        """Note how much growth each event could hide, as the frames after it come in."""
        for k in range(max(len(self.events) - model.MOST_EVENTS, 0), len(self.events)):
            step = int(np.searchsorted(self.history.ends, self.events[k].time)) - 1
            if 0 <= step < len(self.history) - 1:
                information = float(np.median(growth.weighed.information[step]))
                half_width = HALF_WIDTH * ML / (information + 1e-20) ** 0.5
                hidden = min(half_width, model.BLEEDS.volumes[1])
                self.events[k] = replace(self.events[k], hidden=hidden)

    def _let_go(self, growth: Posterior, new: Posterior | None) -> None:
        """Forget the frames before too many events, or before the end of a certain bleed."""
        history, events = self.history, self._open()
        until = events[-model.MOST_EVENTS - 1].time if len(events) > model.MOST_EVENTS else -np.inf
        for kind in filter(None, (growth, new)):
            certain = kind.evidence > _CERTAIN * self.threshold
            if certain and history.ends[-1] - kind.end > model.SETTLED_AFTER:
                until = max(until, kind.end)
        if until <= history.starts[0]:
            return
        self.history = history.only(history.starts >= until)
        start, last, settled = self.history.times[0], self._last, self._settled
        part = growth.amount(start)
        if last.alarm and part.value > 0:
            settled = replace(settled, alarm=True, evidence=last.evidence, onset=last.onset)
        kind = new or growth
        if last.new_bleed not in (None, settled.new_bleed) and kind.onset < until:
            settled = replace(settled, new_bleed=self._new_bleed(kind, start))
        self._settled = replace(settled, growth=settled.growth + part)
