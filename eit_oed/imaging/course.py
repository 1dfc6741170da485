"""The temporal filter: from a spatial filter's noisy, drifting output to a course and an alarm.

A bleed mostly rests, and then grows for a while. Each such episode is a ramp of unknown onset,
duration and size. The alarm is the Shiryaev–Roberts rule: the likelihood ratio of a ramp against
rest, integrated over all onsets. Without growth its mean is the time so far, so a threshold of one
week gives at most one false alarm a week. Volumes here are in mL.
"""

from dataclasses import dataclass

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.imaging.history import History

_DURATIONS = np.array([1.0, 1800.0, 7200.0, 28800.0])
_DURATION_ODDS = np.array([0.2, 0.45, 0.25, 0.1])
_VOLUMES = np.array([2.0, 4.0, 7.0, 14.0, 32.0])
_VOLUME_ODDS = np.array([0.1, 0.3, 0.35, 0.2, 0.05])
"""The episodes that the alarm looks for. Any choice keeps its false rate."""
_EPISODE, _EVERY = 10.0, 12 * 3600.0
"""For the course: the deviation of an episode's size, and the mean time between two."""
_CREEP = 0.7**2 / 3600
"""The variance that slow growth adds in a second."""
_SURE, _MOST_EPISODES = 50.0, 4
"""An episode with these odds is taken as given, and a further one is sought."""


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

    def evidence(
        self, series: Floats, noise: Floats, drift: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Judge series (blocks, k), each with its variances of a frame's noise and of the drift.

        Return the logarithm of the Shiryaev–Roberts statistic in seconds, and the onset and the
        size by now of the likeliest ramp.
        """
        precision = 1 / (noise + self._drift[:, None] * drift)
        scores = self._seen.T @ (precision * (self._rows @ series))
        information = self._seen.T**2 @ precision + 1e-12
        volumes = _VOLUMES[:, None, None]
        logs = volumes * scores - volumes**2 / 2 * information
        top = logs.max(axis=(0, 1))
        ratios = self._seconds[:, None] * np.tensordot(
            _VOLUME_ODDS, np.exp(np.maximum(logs - top, -60)), 1
        )
        best = np.argmax(scores / np.sqrt(information), axis=0)
        sizes = np.take_along_axis(scores / information, best[None], 0)[0] * self._ramps[-1, best]
        return top + np.log(ratios.sum(axis=0)), self.onsets[best], sizes

    def course(self, series: Floats, noise: float, drift: float) -> Course:
        """Return the posterior for one series (blocks,), averaged over all onsets and durations."""
        prior, data = _CREEP * self._history.random_walk(), self._rows @ series
        for _ in range(_MOST_EPISODES):
            linked = self._rows @ prior
            inverse = np.linalg.inv(linked @ self._rows.T + np.diag(noise + drift * self._drift))
            gain, filters = linked.T @ inverse, inverse @ self._seen
            spread = 1 / (np.sum(filters * self._seen, axis=0) + _EPISODE**-2)
            sizes = spread * (data @ filters)
            logs = (
                np.log(self._seconds / _EVERY * np.sqrt(spread) / _EPISODE) + sizes**2 / spread / 2
            )
            odds = np.exp(logs - (top := max(logs.max(), 0)))
            rest = np.exp(-top)
            chances, left = odds / (odds.sum() + rest), self._ramps - gain @ self._seen
            shift = left @ (chances * sizes)
            variance = prior.diagonal() - np.vecdot(gain, linked.T)
            variance = variance + left**2 @ (chances * (sizes**2 + spread)) - shift**2
            if odds.sum() < _SURE * rest:
                break
            prior = prior + self._ramps * (chances * (sizes**2 + _EPISODE**2)) @ self._ramps.T
        return Course(gain @ data + shift, np.maximum(variance, 0))
