"""The posterior, and what is read from it: a volume, an onset, a place, the alarm's evidence."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from eit_oed.arrays import Floats, Ints
from eit_oed.imaging.filters import COVERAGE
from eit_oed.monitoring import model
from eit_oed.monitoring.courses import Courses
from eit_oed.monitoring.history import History
from eit_oed.monitoring.likelihood import Jump, Weighed
from eit_oed.monitoring.patterns import ML, Hypotheses

_DRAWS, _PATTERNS, _LEAST_EVIDENCE = 1024, 12, -10.0


@dataclass(frozen=True)
class Amount:
    """A volume in m³: the posterior's median, and its central interval."""

    value: float
    interval: tuple[float, float]

    @classmethod
    def of(cls, draws: Floats) -> Self:
        """Return that of some draws, which are sorted."""
        ranks = (len(draws) * np.array([1 - COVERAGE, 1, 1 + COVERAGE]) / 2).astype(int)
        low, middle, high = draws[ranks].tolist()
        return cls(middle, (low, high))

    def __add__(self, other: "Amount") -> "Amount":
        """Add the growth of another time. Its errors are taken to go the same way."""
        low, high = np.add(self.interval, other.interval).tolist()
        return Amount(self.value + other.value, (low, high))


@cache
def _uniform() -> Floats:
    """Return Sobol's points (4, draws). They never change, so no chance enters a result."""
    return qmc.Sobol(4, scramble=False).random(_DRAWS).T + 0.5 / _DRAWS


@cache
def _normal() -> Floats:
    return ndtri(_uniform())


@dataclass(frozen=True, eq=False)
class Posterior:
    """Over rest, and over the courses and hypotheses of one kind of bleed."""

    courses: Courses
    hypotheses: Hypotheses
    weighed: Weighed
    size_error: float

    @cached_property
    def log_odds(self) -> float:
        """Of a bleed against rest."""
        rarer = 1.0 if self.hypotheses.centres is None else model.NEW_BLEED_ODDS
        return float(self.weighed.log_odds(rarer * self.courses.odds))

    @property
    def evidence(self) -> float:
        """The alarm's statistic: the logarithm of the Bayes factor for a bleed against rest.

        In the first hours, while the prior odds are below one, it is that of the posterior odds.
        """
        prior = float(np.log(np.maximum(self.courses.odds.sum(), 1)))
        return max(self.log_odds - prior, _LEAST_EVIDENCE)

    @cached_property
    def strength(self) -> float:
        """The squared size of the likeliest bleed's signal, in units of its errors."""
        return max(2 * float(self.weighed.logs.max()), 0.0)

    @cached_property
    def likeliest(self) -> tuple[int, int]:
        """That bleed's course and hypothesis."""
        course = int(np.argmax(self._weights.sum(axis=1)))
        return course, int(np.argmax(self._weights[course]))

    @property
    def onset(self) -> float:
        """The median time at which it began, if it did."""
        return float(np.median(self.courses.onsets[self._bleeds[0]]))

    @property
    def end(self) -> float:
        """The time by which it has most likely ended."""
        ends = self.courses.onsets + self.courses.durations
        return float(np.quantile(ends[self._bleeds[0]], COVERAGE))

    @property
    def centre(self) -> Floats:
        """Where a new bleed lies, in the mean."""
        assert self.hypotheses.centres is not None
        return self._weights.sum(axis=0) @ self.hypotheses.centres

    def amount(self, time: float, since: float = -np.inf, *, certain: bool = False) -> Amount:
        """Return the growth between two times. If it is `certain`, rest is ruled out."""
        chance = 1.0 if certain else 1 / (1 + np.exp(-max(self.log_odds, -50)))
        levels, draws = _uniform()[0] / chance, np.zeros(_DRAWS)
        grows = levels < 1
        course, hypothesis = self._drawn(levels[grows])
        z = self.weighed.standard[course, hypothesis].astype(float)
        # A normal number, cut off where the volume would be negative.
        above = z - ndtri(np.maximum(_uniform()[1, grows] * ndtr(z), 1e-300))
        volumes = ML * np.maximum(above, 0) * self.weighed.deviations[course, hypothesis]
        errors = np.exp(self.size_error * _normal()[2, grows])
        draws[grows] = volumes * errors * (self.courses.at(time) - self.courses.at(since))[course]
        return Amount.of(np.sort(draws))

    def as_jump(self, history: History) -> Jump:
        """Return the bleed as a known term, beside which another is sought."""
        course, best = self.likeliest
        weighed = self.weighed
        volume = ML * abs(float(weighed.standard[course, best] * weighed.deviations[course, best]))
        alike = np.argsort(-weighed.logs[course])[:_PATTERNS]
        columns = volume * self.hypotheses.signals[:, alike]
        errors = (2 * model.SHAPE_ERROR) ** 2 * np.mean(columns**2, axis=1)
        return Jump(self.courses.at(history.times)[:, course], columns, errors)

    @cached_property
    def _weights(self) -> Floats:
        """Of each course and hypothesis, given that there is a bleed.

        A strong signal shows every flaw of a hypothesis, and none is flawless. So the error of
        their shapes counts as further noise when they are compared with each other.
        """
        weighed, temperature = self.weighed, 1 + model.SHAPE_ERROR**2 * self.strength
        logs = weighed.logs - weighed.logs.max()
        if temperature > 1.5:
            fit = np.maximum(weighed.scores, 0) ** 2 / (2 * weighed.information + 1e-20)
            logs = logs - (1 - 1.5 / temperature) * (fit - fit.max())
        weights = np.exp(np.maximum(logs - logs.max(), -60)) * (self.courses.odds[:, None] + 1e-30)
        return weights / weights.sum()

    @cached_property
    def _bleeds(self) -> tuple[Ints, Ints]:
        return self._drawn(_uniform()[0, :128])

    def _drawn(self, levels: Floats) -> tuple[Ints, Ints]:
        total = np.cumsum(self._weights)
        index = np.minimum(np.searchsorted(total, levels), len(total) - 1)
        return np.divmod(index, self._weights.shape[1])
