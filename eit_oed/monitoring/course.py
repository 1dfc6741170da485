"""The temporal filter: from a spatial filter's noisy, drifting output to a course and an alarm.

A bleed mostly rests, and then grows for a while. Each such episode is a ramp of unknown onset,
duration and size. The alarm is a generalised likelihood ratio test of the best ramp against rest,
whose threshold gives a stated rate of false alarms. Volumes here are in mL.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import lambertw

from eit_oed.arrays import Floats
from eit_oed.monitoring.history import History

_DURATIONS = np.array([1.0, 1800.0, 7200.0, 28800.0])
_DURATION_ODDS = np.array([0.2, 0.45, 0.25, 0.1])
_YOUNG, _YOUTH_PENALTY = 3600.0, 1.5
"""Ramps that began less than so many seconds ago renew quickly, and would use up the false alarms.
They need more evidence, which only a large bleed has so soon anyway."""
_CROSSINGS = 0.9 / 3600
"""Without growth, the evidence rises above h at this rate times h·exp(−h) a second, or less. The
form is that of a scan of Gaussian noise. `scripts/check bedside threshold` measures the rate."""
RELEASE = 2.5
"""An alarm ends when the evidence has fallen so far below its threshold."""
_EPISODE, _EVERY = 10.0, 6 * 3600.0
"""For the course: the deviation of an episode's size, and the mean time between two."""
_CREEP = 0.7**2 / 3600
"""The variance that slow growth adds in a second."""
_ANY_COURSE = 2.0
"""Without the belief in rest, growth may wander in an hour by so many of the drift's deviations."""
_SURE, _MOST_EPISODES = 50.0, 4
"""An episode with these odds is taken as given, and a further one is sought."""


def threshold(false_alarm_every: float) -> float:
    """Return the evidence that one series exceeds once in so many seconds without any growth."""
    level = np.log(_CROSSINGS * false_alarm_every)
    return float(-lambertw(-np.exp(-max(level, 1.5)), -1).real)


@dataclass(frozen=True, eq=False)
class Course:
    """The posterior of the growth since the first frame, in each block."""

    mean: Floats
    variance: Floats


class TemporalFilter:
    """The ramps that a history's blocks can show, in contrasts that make its drift independent."""

    def __init__(self, history: History, correlation: Floats) -> None:
        self._history = history
        self._rows, self._drift = history.contrasts(correlation)
        self.onsets: Floats = np.repeat(history.ends[:-1], len(_DURATIONS))
        since = history.times[:, None] - self.onsets
        self._ramps = np.clip(since / np.tile(_DURATIONS, len(history) - 1), 0, 1)
        self._seen = self._rows @ self._ramps
        self._seconds = np.outer(np.diff(history.ends) + 1e-3, _DURATION_ODDS).ravel()

    def evidence(self, series: Floats, noise: Floats, drift: Floats) -> tuple[Floats, Floats]:
        """Judge series (blocks, k), each with its variances of a frame's noise and of the drift.

        Return the evidence for growth, which is a log-likelihood ratio, and its likeliest onset.
        """
        precision = 1 / (noise + self._drift[:, None] * drift)
        scores = np.maximum(self._seen.T @ (precision * (self._rows @ series)), 0)
        logs = scores**2 / (2 * self._seen.T**2 @ precision + 1e-12)
        ages = self._history.ends[-1] - self.onsets + 1e-3
        penalties = _YOUTH_PENALTY * np.log(np.maximum(_YOUNG / ages, 1))
        return np.max(logs - penalties[:, None], axis=0), self.onsets[np.argmax(logs, axis=0)]

    def course(self, series: Floats, noise: float, drift: float) -> Course:
        """Return the posterior for one series (blocks,), averaged over all onsets and durations."""
        prior, data = _CREEP * self._history.random_walk(), self._rows @ series
        for _ in range(_MOST_EPISODES):
            inverse, gain, variance = self._conditioned(prior, noise, drift)
            filters = inverse @ self._seen
            spread = 1 / (np.sum(filters * self._seen, axis=0) + _EPISODE**-2)
            sizes = spread * (data @ filters)
            logs = (
                np.log(self._seconds / _EVERY * np.sqrt(spread) / _EPISODE) + sizes**2 / spread / 2
            )
            odds = np.exp(logs - (top := max(logs.max(), 0)))
            rest = np.exp(-top)
            chances, left = odds / (odds.sum() + rest), self._ramps - gain @ self._seen
            shift = left @ (chances * sizes)
            variance = variance + left**2 @ (chances * (sizes**2 + spread)) - shift**2
            if odds.sum() < _SURE * rest:
                break
            prior = prior + self._ramps * (chances * (sizes**2 + _EPISODE**2)) @ self._ramps.T
        return Course(gain @ data + shift, np.maximum(variance, 0))

    def any_course(self, series: Floats, noise: float, drift: float) -> Course:
        """Return the posterior if the bleed is not believed to rest: growth is a quick random walk.

        It is less exact than `course`, but holds for growth that is too small to be told from rest.
        """
        rate = _ANY_COURSE**2 * (drift + noise * self._history.interval / 3600) / 3600
        _, gain, variance = self._conditioned(rate * self._history.random_walk(), noise, drift)
        return Course(gain @ self._rows @ series, np.maximum(variance, 0))

    def _conditioned(
        self, prior: Floats, noise: float, drift: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return the contrasts' precision and gain, and the variance left of a Gaussian prior."""
        linked = self._rows @ prior
        inverse = np.linalg.inv(linked @ self._rows.T + np.diag(noise + drift * self._drift))
        gain = linked.T @ inverse
        return inverse, gain, prior.diagonal() - np.vecdot(gain, linked.T)
