"""Steps in a recording that are no bleed: the patient turns over, or an electrode is put back.

A step is told by its pattern in space. All that a bleed could explain is taken out first, so a
bleed is no event however suddenly it comes.
"""

from dataclasses import dataclass, field

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.imaging.filters import ANY_VOLUME, evidence_for, residual
from eit_oed.monitoring.channels import Variances
from eit_oed.monitoring.history import History
from eit_oed.monitoring.patterns import Patterns

_RECENT = 10
"""A step is sought at the starts of so many of the latest blocks."""
_ONE_SOURCE, _ALL_SOURCES = 45.0, 7.0
"""Thresholds: of the χ² of one electrode or of posture, and of a z-score over all the drift."""
_SHAPE_ERROR = 0.1
"""The part of a bleed's χ² that the patterns may fail to explain."""
_TURN_ODDS = 8.0
"""The logarithm of the Bayes factor by which a turn must beat the other explanations."""
_MOST_SOURCES = 6


@dataclass
class Event:
    """A step at one time, in seconds."""

    time: float
    electrodes: list[int] = field(default_factory=list)
    """Those that were moved or put back."""
    turn: bool = False
    readings: list[int] = field(default_factory=list)
    """Those that came back after a time without."""
    variance: float = 0.0
    """Of what none of these explains, in units of the stationary drift's."""
    strength: float = 0.0
    """The mean square of the step in a channel, in units of a frame's noise variance."""
    settled: bool = False
    """Whether the part that they explain has been measured, and taken out of the recording."""

    @property
    def kind(self) -> str:
        """What a result calls it."""
        return "turn" if self.turn else "electrode" if self.electrodes or self.readings else "step"

    def columns(self, patterns: Patterns) -> Floats:
        """Return its pattern in volts, as columns with standard normal weights."""
        sources = [*patterns.refits[self.electrodes], *[patterns.turn] * self.turn]
        return np.hstack([*sources, free_readings(patterns, self.readings)])


def free_readings(patterns: Patterns, readings: list[int]) -> Floats:
    """Return columns in volts that let some readings take any value."""
    columns = np.zeros((patterns.rows.shape[1], len(readings)))
    columns[readings, np.arange(len(readings))] = 1e3 / np.abs(patterns.rows).max()
    return columns


class StepEstimator:
    """Estimates of steps in a history, each channel under its own noise and drift."""

    def __init__(
        self, history: History, values: Floats, variances: Variances, memory: float, known: Floats
    ) -> None:
        """`values` are the blocks' channels. Steps at the `known` moments are ignored."""
        correlation = variances.correlation(history, memory)
        self._history, self.drift = history, variances.drift
        self._rows, shares = history.contrasts(correlation, history.steps(known))
        self._precision = 1 / (variances.noise + shares[:, None] * variances.drift)
        self._weighted = self._precision * (self._rows @ values)

    def at(self, moments: Floats) -> tuple[Floats, Floats]:
        """Return the size and the precision (moments, channels) of a step at each moment."""
        seen = (self._rows @ self._history.steps(moments)).T
        precision = seen**2 @ self._precision + 1e-12
        return seen @ self._weighted / precision, precision

    @property
    def recent(self) -> Floats:
        """The moments at which a new step is sought."""
        return self._history.starts[1:][-_RECENT:]


class EventFinder:
    """Tests steps for the patterns of events."""

    def __init__(self, patterns: Patterns) -> None:
        self._patterns = patterns
        self._turn = patterns.rows @ patterns.turn
        posture = np.pad(self._turn[:, :3], ((0, 0), (0, 1)))
        self._sources = np.vstack([patterns.rows @ patterns.refits, posture[None]])
        """(M + 1, channels, 4): each electrode, and last the CSF's part of a turn."""
        self._products = np.einsum("sci,scj->csij", self._sources, self._sources)

    def __call__(self, steps: StepEstimator, avoided: Floats) -> Event | None:
        """Return the likeliest new event. The columns `avoided` are known to be out of order."""
        sizes, precision = steps.at(moments := steps.recent)
        if self._strength(sizes, precision, steps.drift).max() < 1:
            return None
        sizes = np.array([residual(s, avoided, p) for s, p in zip(sizes, precision, strict=True)])
        strength = self._strength(sizes, precision, steps.drift)
        if strength.max() < 1:
            return None
        best = int(np.argmax(np.where(strength < 1, -1, np.vecdot(sizes**2, precision))))
        return self._explained(moments[best], sizes[best], precision[best], steps.drift, avoided)

    def _strength(self, sizes: Floats, precision: Floats, drift: Floats) -> Floats:
        """Return each step's greatest statistic over its threshold."""
        by_source = self._by_source(sizes, precision).max(axis=1) / _ONE_SOURCE
        return np.maximum(by_source, _overall(sizes, precision, drift)[0] / _ALL_SOURCES)

    def _explained(
        self, time: float, step: Floats, precision: Floats, drift: Floats, avoided: Floats
    ) -> Event | None:
        """Return the event that a step is, with a turn or without, unless a bleed is likelier."""
        patterns = self._patterns
        blood = patterns.blood + patterns.csf / 2
        place = np.argmax((precision * step) @ blood / np.sqrt(precision @ blood**2))
        bleeds = ANY_VOLUME * np.hstack([patterns.growth, patterns.new_bleed(int(place))])
        known = np.hstack([avoided, bleeds])
        electrodes, variance = self._fitted(step, precision, drift, known)
        with_turn = self._fitted(step, precision, drift, np.hstack([known, self._turn]))

        def evidence(jump: float, *columns: Floats) -> float:
            """The log-likelihood of some columns, on top of a jump of all the drift."""
            blurred = 1 / (1 / precision + jump * drift)
            alone = float(np.sum(np.log(blurred) - blurred * step**2)) / 2
            return alone + evidence_for(step, np.hstack([avoided, *columns]), blurred)

        # A turn moves many electrodes a little, and some bleed can mimic its CSF.
        moved = self._sources[electrodes]
        turned = max(
            evidence(variance, self._turn[:, :3], *moved),
            *(evidence(jump, self._turn) for jump in {variance, with_turn[1]}),
        )
        others = (evidence(variance, *moved, *more) for more in ((), (bleeds,)))
        if turn := turned > max(others) + _TURN_ODDS:
            electrodes, variance = with_turn
        elif not electrodes and not variance:
            return None
        strength = max(float(np.mean(step**2 - 1 / precision)), 0.0)
        return Event(float(time), electrodes, turn, [], variance, strength)

    def _fitted(
        self, step: Floats, precision: Floats, drift: Floats, known: Floats
    ) -> tuple[list[int], float]:
        """Return the electrodes that moved beyond the `known` columns, and the rest's variance."""
        left, chosen = residual(step, known, precision), list[int]()
        if precision @ left**2 - len(step) < _SHAPE_ERROR * (precision @ step**2 - len(step)):
            return [], 0.0
        while len(chosen) < _MOST_SOURCES:
            squares = self._by_source(left[None], precision[None])[0, :-1]
            squares[chosen] = 0
            if squares.max() < _ONE_SOURCE:
                break
            chosen.append(int(np.argmax(squares)))
            left = residual(step, np.hstack([known, *self._sources[chosen]]), precision)
        score, variance = _overall(left, precision, drift)
        return sorted(chosen), float(variance) if score > (2 if chosen else _ALL_SOURCES) else 0.0

    def _by_source(self, sizes: Floats, precision: Floats) -> Floats:
        """Return the χ² that each source explains of each step, scaled by the usual source's."""
        along = np.einsum("kc,sci->ksi", precision * sizes, self._sources, optimize=True)
        information = np.tensordot(precision, self._products, 1) + np.eye(4)
        squares = np.vecdot(along, np.linalg.solve(information, along[..., None])[..., 0])
        return squares / np.maximum(np.median(squares, axis=1, keepdims=True) / 3, 1)


def _overall(sizes: Floats, precision: Floats, drift: Floats) -> tuple[Floats, Floats]:
    """Test steps for a jump of all the drift at once. Return z-scores, and the jumps' variances."""
    ratio = drift * precision
    weights = ratio / (1 + ratio)
    excess = np.vecdot(weights, precision * sizes**2 - 1)
    return excess / np.sqrt(2 * np.vecdot(weights, weights)), excess / np.vecdot(weights, ratio)
