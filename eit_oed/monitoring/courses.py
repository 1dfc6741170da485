"""The courses that a bleed may have taken until now, and their prior odds against rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.monitoring import model
from eit_oed.monitoring.history import History

_ONSETS = 4
"""Within one duration of growth, so many onsets are told apart."""


@dataclass(frozen=True, eq=False)
class Courses:
    """Steady rises from zero to one. The first are sudden, one after each block."""

    onsets: Floats
    durations: Floats
    odds: Floats

    @classmethod
    def after(
        cls, history: History, now: float, events: Sequence[float] = (), start: float = 0.0
    ) -> Self:
        """Return those that a history can tell apart. Each stands for all that are like it.

        The gap before each of some `events` keeps its odds, however long ago it was. Like onsets
        are grouped from the stay's `start`, so that the clock's zero changes nothing.
        """
        edges = np.append(history.ends, now)
        ages = now - edges + model.ONSET_TIME
        each = np.log(ages[:-1] / ages[1:]) / len(model.DURATIONS)
        widths, sudden = np.diff(edges), each.copy()
        for k in np.searchsorted(history.ends, events) - 1:
            sudden[k] += (history.starts[k + 1] - history.ends[k]) / model.ONSET_TIME
        onsets, durations, odds = [history.ends], [np.zeros(len(each))], [sudden]
        for duration in model.DURATIONS[1:]:
            slow = widths < duration
            sudden += each * ~slow
            ends = history.ends[slow]
            groups = (ends - start) * _ONSETS // duration
            if (firsts := np.flatnonzero(np.diff(groups, prepend=np.nan))).size:
                odds.append(np.add.reduceat(each[slow], firsts))
                onsets.append((ends[firsts] + ends[np.append(firsts[1:], 0) - 1]) / 2)
                durations.append(np.full(len(firsts), duration))
        return cls(*map(np.concatenate, (onsets, durations, odds)))

    def at(self, times: Floats | float) -> Floats:
        """Return how far each has come at some times: (..., courses)."""
        since = np.asarray(times)[..., None] - self.onsets
        return np.clip(since / np.maximum(self.durations, 1e-6), 0, 1)
