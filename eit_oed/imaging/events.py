"""Steps in a recording that are no bleed: the patient turns over, or an electrode is put back.

A step is told by its pattern in space. All that a bleed could explain is taken out first, so a
bleed is no event however suddenly it comes.
"""

from dataclasses import dataclass, field

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.imaging.channels import Variances
from eit_oed.imaging.filters import ANY_VOLUME, evidence_for, residual
from eit_oed.imaging.history import History
from eit_oed.imaging.patterns import Patterns

_RECENT = 10
"""A step is sought at the starts of so many of the latest blocks."""
_ONE_SOURCE, _ALL_SOURCES = 45.0, 7.0
"""Thresholds: of the χ² of one electrode or of posture, and of a z-score over all the drift."""
_SHAPE_ERROR = 0.1
"""The part of a bleed's χ² that the patterns may fail to explain."""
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
    settled: bool = False
    """Whether the part that they explain has been measured, and taken out of the recording."""

    @property
    def kind(self) -> str:
        """What a result calls it."""
        return "turn" if self.turn else "electrode" if self.electrodes or self.readings else "step"

    def columns(self, patterns: Patterns) -> Floats:
        """Return its pattern in volts, as columns with standard normal weights."""
        sources = patterns.steps[self.electrodes + [-1] * self.turn]
        return np.hstack([*sources, free_readings(patterns, self.readings)])


def free_readings(patterns: Patterns, readings: list[int]) -> Floats:
    """Return columns in volts that let some readings take any value."""
    columns = np.zeros((patterns.rows.shape[1], len(readings)))
    columns[readings, np.arange(len(readings))] = 1e3 / np.abs(patterns.rows).max()
    return columns


class Steps:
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
        self._sources = patterns.rows @ patterns.steps  # (M + 1, channels, 4)
        self._products = np.einsum("sci,scj->csij", self._sources, self._sources)

    def __call__(self, steps: Steps, avoided: Floats) -> Event | None:
        """Return the likeliest new event. The columns `avoided` are known to be out of order."""
        sizes, precision = steps.at(moments := steps.recent)
        if avoided.size:
            sizes = np.array(
                [residual(s, avoided, p) for s, p in zip(sizes, precision, strict=True)]
            )
        strength = np.maximum(
            self._by_source(sizes, precision).max(axis=1) / _ONE_SOURCE,
            _overall(sizes, precision, steps.drift)[0] / _ALL_SOURCES,
        )
        if strength.max() < 1:
            return None
        best = int(np.argmax(np.where(strength < 1, -1, np.vecdot(sizes**2, precision))))
        return self._explained(moments[best], sizes[best], precision[best], steps.drift, avoided)

    def _explained(
        self, time: float, step: Floats, precision: Floats, drift: Floats, avoided: Floats
    ) -> Event | None:
        patterns, event = self._patterns, Event(float(time))
        blood = patterns.blood + patterns.csf / 2
        place = np.argmax((precision * step) @ blood / np.sqrt(precision @ blood**2))
        bleeds = ANY_VOLUME * np.hstack([patterns.growth, patterns.new_bleed(int(place))])
        posture, chosen = len(self._sources) - 1, list[int]()

        def with_chosen(*more: Floats) -> Floats:
            return np.hstack([avoided, *self._sources[chosen], *more])

        left = residual(step, with_chosen(bleeds), precision)
        excess = precision @ left**2 - len(step), precision @ step**2 - len(step)
        if excess[0] > _SHAPE_ERROR * excess[1]:
            while len(chosen) < _MOST_SOURCES:
                squares = self._by_source(left[None], precision[None])[0]
                squares[chosen] = 0
                if squares.max() < _ONE_SOURCE:
                    break
                chosen.append(int(np.argmax(squares)))
                left = residual(step, with_chosen(bleeds), precision)
            score, variance = _overall(left, precision, drift)
            event.variance = float(variance) if score > (2 if chosen else _ALL_SOURCES) else 0.0
        # Some bleed can mimic a turn, so the likelier of the two is named. No filter sees a turn.
        precision = 1 / (1 / precision + event.variance * drift)
        neither, bled, turned = (
            evidence_for(step, with_chosen(*more), precision)
            for more in ((), (bleeds,), (self._sources[posture],))
        )
        event.turn = posture in chosen or turned > max(bled, neither + _ONE_SOURCE / 3)
        event.electrodes = sorted(set(chosen) - {posture})
        return event if chosen or event.turn or event.variance else None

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
