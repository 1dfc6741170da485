"""The monitor's filter: from frame after frame to a bleed's growth, an alarm, and events.

Each estimate is made anew from the whole history, with one spatial filter. So an electrode that is
lost, or one that was just put back, is ignored in the past as well, and leaves no step.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from eit_oed.arrays import Floats, Ints
from eit_oed.imaging import filters
from eit_oed.imaging.filters import ANY_VOLUME, Volume
from eit_oed.monitoring import channels
from eit_oed.monitoring.channels import Variances
from eit_oed.monitoring.course import RELEASE, TemporalFilter, threshold
from eit_oed.monitoring.events import Event, EventFinder, StepEstimator, free_readings
from eit_oed.monitoring.history import History
from eit_oed.monitoring.patterns import Patterns

_LOST = 3
"""A reading that is missing for so many frames is not used until some time after it is back."""
_AVERAGED = 5
"""A gap is filled from about so many frames. One frame's noise would stay for all of the gap."""
_FEWEST_BLOCKS = 6
"""The drift must have been seen in so many blocks before a step can stand out from it."""
_LEARN_EVERY, _LEARN_FROM = 300.0, 6 * 3600.0
_SUSPECTED = 3.0
"""From so far below its threshold, a new bleed is kept out of the first one's growth."""
_ANY_PLACE_ERROR = 0.05
"""Of an event's pattern, in the search for a new bleed. Among many places, one meets its error."""
_ML = 1e6


@dataclass(frozen=True, eq=False)
class NewBleed:
    """A bleed that has begun away from any first lesion."""

    centre: Floats
    volume: Volume
    onset: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the recording so far says. Without a first lesion, growth is that of a new bleed."""

    growth: Volume
    alarm: bool
    onset: float
    """When the likeliest growth began."""
    new_bleed: NewBleed | None


@dataclass
class State:
    """All that a tracker has gathered. Its arrays are in volts, but for the variances."""

    history: History
    variances: Variances
    offset: Floats
    """The sum of the events that have been taken out."""
    last: Floats
    """A running mean of the last frames."""
    missing_for: Ints
    events: list[Event] = field(default_factory=list)
    baseline_end: float = np.inf
    learned_at: float = -np.inf
    alarm: bool = False
    new_alarm: bool = False
    onset: float = 0.0


class Tracker:
    """Follows changes of the readings in time."""

    def __init__(
        self, patterns: Patterns, memory: float, false_alarm_every: float, least_noise: float
    ) -> None:
        """`memory` is the drift's correlation time. Noise is learned, down to `least_noise`."""
        self.patterns, self._memory, self._least_noise = patterns, memory, least_noise
        self._threshold, self._find_event = threshold(false_alarm_every), EventFinder(patterns)
        # Neighbouring places are not independent, so a false new bleed is much rarer than that.
        self._new_threshold = threshold(false_alarm_every * len(patterns.places))
        zeros, assumed = np.zeros(patterns.rows.shape[1]), Variances.assumed(patterns.channels)
        self.state = State(History.empty(len(zeros)), assumed, zeros, zeros, zeros.astype(int))

    def add(self, time: float, change: Floats, *, baseline: bool = False) -> None:
        """Take in a frame's change from the usual one, with NaN for its bad readings."""
        state, missing = self.state, np.isnan(change)
        if not baseline and len(state.history):
            state.baseline_end = min(state.baseline_end, time)
        if (back := np.flatnonzero((state.missing_for >= _LOST) & ~missing)).size:
            state.events.append(Event(time, self._electrodes_of(back), readings=back.tolist()))
        state.missing_for = (state.missing_for + 1) * missing
        filled = self._filled(change - state.offset)
        state.last = state.last + (filled - state.last) / min(len(state.history) + 1, _AVERAGED)
        moments = self._moments()
        barriers = np.append(moments[time - moments < 2 * self._memory], state.baseline_end)
        state.history = state.history.extended(time, filled, barriers)
        if len(state.history) < 3:
            return
        values = state.history.means @ self.patterns.rows.T
        if len(state.history) > _FEWEST_BLOCKS:
            steps = StepEstimator(state.history, values, state.variances, self._memory, moments)
            if (event := self._find_event(steps, self._avoided())) is not None:
                state.events.append(event)
        if time - state.learned_at >= min(_LEARN_EVERY, (time - state.history.starts[0]) / 6):
            self._learn(values, time)
        for event in state.events[::-1]:
            if not event.settled and time - event.time >= self._memory:
                self._settle(event)

    def estimate(self) -> Estimate:
        """Judge the history as it stands, which needs two blocks."""
        state, patterns, avoided = self.state, self.patterns, self._avoided()
        history, variances = state.history, state.variances
        values = history.means @ patterns.rows.T
        averaged = variances.noise * history.interval / self._memory
        precision = patterns.channels.posture_free / (variances.drift + averaged)

        def through(weights: Floats) -> tuple[Floats, Floats, Floats]:
            weights = _ML * weights
            return values @ weights, variances.noise @ weights**2, variances.drift @ weights**2

        def volume(weights: Floats, size_error: float) -> Volume:
            series, noise, drift = through(weights)
            likely, free = (
                Volume(course.mean[-1] / _ML, np.sqrt(course.variance[-1]) / _ML, size_error)
                for course in (
                    temporal.course(series, float(noise), float(drift)),
                    temporal.any_course(series, float(noise), float(drift)),
                )
            )
            return replace(likely, possible=free.interval[1])

        others = np.hstack([avoided, ANY_VOLUME * patterns.growth])
        scans = filters.bleed_filters(patterns.blood, patterns.csf, precision, others)
        temporal = self._temporal_filter(scans, _ANY_PLACE_ERROR)
        logs, onsets = temporal.evidence(*through(scans))
        place = int(np.argmax(logs))
        evidence = logs[place] - self._new_threshold
        state.new_alarm = bool(evidence > -RELEASE * state.new_alarm)
        new, first = None, bool(patterns.growth.size)
        if state.new_alarm or not first:
            size = volume(scans[:, place], float(np.hypot(patterns.size_error, 0.4)))
            new = NewBleed(patterns.places[place], size, float(onsets[place]))
        if new is not None and not first:
            state.alarm, state.onset = state.new_alarm, new.onset
            return Estimate(new.volume, state.alarm, new.onset, new if state.alarm else None)

        if evidence > -_SUSPECTED or state.new_alarm:
            avoided = np.hstack([avoided, ANY_VOLUME * patterns.new_bleed(place)])
        spatial = filters.growth_filter(patterns.growth, precision, avoided)
        if state.events:
            temporal = self._temporal_filter(spatial.weights[:, None], channels.MODEL_ERROR)
        logs, onsets = temporal.evidence(*through(spatial.weights[:, None]))
        growth = volume(spatial.weights, float(np.hypot(spatial.shape_error, patterns.size_error)))
        held = state.alarm and growth.interval[0] > 0
        state.alarm = bool(held or logs[0] > self._threshold - RELEASE * state.alarm)
        state.onset = float(onsets[0]) if state.alarm or new is None else new.onset
        return Estimate(growth, state.alarm, float(onsets[0]), new)

    @property
    def drift_ratio(self) -> float:
        """How many times as much the readings drift as the error model says."""
        own = self.patterns.channels
        return float(np.sqrt(own.overall(self.state.variances.drift / own.drift)))

    def _moments(self) -> Floats:
        """Return the times of the latest events, but of so few that most blocks stay of use."""
        moments = np.unique([event.time for event in self.state.events])
        return moments[::-1][: len(self.state.history) // 3]

    def _temporal_filter(self, weights: Floats, error: float) -> TemporalFilter:
        """Return the filter in time for spatial filters like the columns `weights`.

        Each event leaves a step of unknown size: the relative `error` of its pattern, and a jump
        that has no pattern. A jump within the drift's own range fades as drift does.
        """
        history, variances, events = self.state.history, self.state.variances, self.state.events
        leak = error**2 * np.median(
            np.sum(weights**2, axis=0) / (variances.drift @ weights**2 + 1e-300)
        )
        times, jumps, strengths = np.reshape(
            [(event.time, event.variance, event.strength) for event in events], (-1, 3)
        ).T
        steps, fading = history.steps(times), jumps / (1 + jumps)
        fades = steps * np.exp(-np.maximum(history.times[:, None] - times, 0) / self._memory)
        left = np.hstack(
            [steps * np.sqrt(jumps - fading + leak * strengths), fades * np.sqrt(fading)]
        )
        return TemporalFilter(history, variances.correlation(history, self._memory) + left @ left.T)

    def _electrodes_of(self, readings: Ints) -> list[int]:
        """Return those whose gain acts on these readings above all."""
        squares = self.patterns.refits[:, :, 3] ** 2
        return np.flatnonzero(squares[:, readings].sum(axis=1) > squares.sum(axis=1) / 2).tolist()

    def _avoided(self) -> Floats:
        """Return columns for what no filter may see: lost readings, and fresh events."""
        lost = np.flatnonzero(self.state.missing_for >= _LOST).tolist()
        fresh = [event for event in self.state.events if not event.settled]
        joined = Event(
            0.0,
            sorted({m for event in fresh for m in event.electrodes}),
            any(event.turn for event in fresh),
            sorted({*lost, *(r for event in fresh for r in event.readings)}),
        )
        return self.patterns.rows @ joined.columns(self.patterns)

    def _filled(self, change: Floats) -> Floats:
        """Fill gaps with the values that make the likeliest change since the last frames."""
        state, missing = self.state, np.isnan(change)
        if not missing.any():
            return change
        change = np.where(missing, state.last, change)
        columns = free_readings(self.patterns, np.flatnonzero(missing).tolist())
        share = _AVERAGED * state.history.interval / self._memory
        precision = 1 / (state.variances.noise + share * state.variances.drift)
        step = self.patterns.rows @ (change - state.last)
        return change - columns @ filters.weights_of(step, self.patterns.rows @ columns, precision)

    def _learn(self, values: Floats, time: float) -> None:
        state = self.state
        recent = state.history.ends >= min(time - _LEARN_FROM, state.history.ends[-3])
        history = state.history.only(recent)
        events = [event for event in state.events if event.time > history.starts[0]]
        events.sort(key=lambda event: (event.settled, -event.variance))
        moments = [state.onset] * (state.alarm or state.new_alarm) + [e.time for e in events]
        steps = history.steps(np.array(moments[: len(history) // 6]))
        state.variances = channels.learned(
            self.patterns.channels,
            replace(history, means=values[recent]),
            self._memory,
            steps,
            self._least_noise,
        )
        state.learned_at = time

    def _settle(self, event: Event) -> None:
        """Measure an event from both sides, and take it out of the recording."""
        state, patterns = self.state, self.patterns
        if (own := event.columns(patterns)).size:
            history, moment = state.history, np.array([event.time])
            others = self._moments()
            values = history.means @ patterns.rows.T
            steps = StepEstimator(
                history, values, state.variances, self._memory, others[others != event.time]
            )
            (step,), (precision,) = steps.at(moment)
            precision = 1 / (1 / precision + event.variance * state.variances.drift)
            lost = free_readings(patterns, np.flatnonzero(state.missing_for >= _LOST).tolist())
            columns = np.hstack(
                [patterns.rows @ np.hstack([own, lost]), ANY_VOLUME * patterns.growth]
            )
            size = own @ filters.weights_of(step, columns, precision)[: own.shape[1]]
            state.history = replace(history, means=history.means - history.steps(moment) * size)
            event.strength = max(event.strength, float(np.mean((patterns.rows @ size) ** 2)))
            state.offset, state.last = state.offset + size, state.last - size
        event.settled, event.readings = True, event.readings[:1]
