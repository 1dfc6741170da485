"""The size of the errors: the drift over a whole history, and the noise of each frame.

As the modes do in space, some contrasts between the blocks make noise and drift uncorrelated in
time. A cell is one contrast in one mode: an independent number with a variance of its own. That is
exact if all modes mix the drift's correlation times alike. Otherwise it leaves out small
correlations, as Whittle's likelihood does.
"""

from collections import deque
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from eit_oed.arrays import Floats, Ints
from eit_oed.monitoring import model
from eit_oed.monitoring.history import History
from eit_oed.monitoring.modes import Modes
from eit_oed.monitoring.patterns import Patterns

# For the `Drift`.
_NOISE_DOUBT = 0.5
"""The prior deviation of the noise's log variance in the modes, about what `NoiseLevel` finds."""
_STEPS, _LONGEST_STEP, _SETTLED = 8, 1.5, 0.1
"""Of Fisher's scoring: the most steps, the longest in a log variance, and one that ends it."""
_LIKELY = np.array([1.0, *model.FURTHER.values()]) ** 2
"""The prior variance of each process of a source, over that of its own process."""

# For the `NoiseLevel`.
_RECENT_FRAMES, _USUAL_FRAMES = 12, 60
"""A frame is compared with the calmest of so many, and the usual level is that of so many."""
_CLEAR = 3.0
"""A frame has a level of its own if that is so many standard errors above the usual one."""
_FEWEST_COMBINATIONS = 8
"""With fewer that drift does not reach, a frame's level is not measured."""


@dataclass(frozen=True, eq=False)
class Drift:
    """The variances of the drift's processes and of the noise, as factors on the stated ones."""

    memories: Floats
    """The processes' distinct correlation times. The last is that of the smooth one."""
    kinds: Ints
    """(processes of a source, sources): indices into those. The first row is the sources' own, and
    the last source is the patterns' error."""
    logs: Floats
    """The logarithms of the factors over their likely values, flat, and last that of the noise."""

    @classmethod
    def stated(cls, patterns: Patterns) -> Self:
        """Return the drift as the study gives it."""
        stated = [time for _, time in patterns.drift.values()]
        stated.append(min(stated, default=model.HOUR))
        times = np.array([stated, *([time] * len(stated) for time in model.FURTHER)])
        memories, kinds = np.unique(times[:-1], return_inverse=True)
        kinds = np.append(kinds, [len(memories)] * len(stated)).reshape(times.shape)
        return cls(np.append(memories, times[-1, 0]), kinds, np.zeros(times.size + 1))

    def calm(self) -> "Drift":
        """Return what is learned of a head that drifts as the study says, and no further."""
        logs = np.zeros(self.kinds.shape)
        logs[1:] = 2 * np.log(model.CALMEST)
        return replace(self, logs=np.append(logs, 0))

    @property
    def factors(self) -> Floats:
        """Of the learned processes, in the shape of `kinds`."""
        return _LIKELY[:, None] * np.exp(self.logs[:-1]).reshape(self.kinds.shape)

    def weights(self, lag: float = model.ONSET_TIME) -> Floats:
        """Return each source's factor on half the variance of a change over some time."""
        lags = lag / self.memories
        lags[-1] = lags[-1] ** 2 / 2
        return np.sum(self.factors * -np.expm1(-lags)[self.kinds], axis=0)

    def by_memory(self, modes: Modes, added: Floats | float) -> Floats:
        """Return the variances (memories, modes), with factors `added` to the first processes."""
        factors = self.factors
        factors[0] += added
        chosen = self.kinds == np.arange(len(self.memories))[:, None, None]
        return np.sum(chosen * factors, axis=1) @ modes.variances

    def learned(self, modes: Modes, cells: "Cells", residual: Floats) -> "Drift":
        """Return the likeliest sizes, given the cells' `residual` after events and bleeds."""
        logs, memory = self.logs, np.append(self.kinds, -1)
        in_time = np.vstack([cells.shares, np.ones(len(residual))])
        likely = [size * modes.variances for size in _LIKELY]
        in_space = np.vstack([*likely, np.ones(residual.shape[1])])
        prior = _prior(self.kinds.shape[1])
        least = np.append(np.full(self.kinds.size, 2 * np.log(model.CALMEST)), 0)
        for _ in range(_STEPS):  # Fisher's scoring
            parts = np.exp(logs)[:, None] * in_space
            precision = 1 / (in_time[memory].T @ parts)
            excess = in_time @ (precision * (precision * residual**2 - 1))
            gradient = np.vecdot(excess[memory], parts) / 2 - prior @ logs
            pairs = ((in_time[:, None] * in_time) @ precision**2)[:, memory] * parts
            fisher = prior + np.matvec(pairs[memory], parts) / 2
            free, step = (logs > least) | (gradient > 0), np.zeros(len(logs))
            step[free] = np.linalg.solve(fisher[free][:, free], gradient[free])
            before = logs
            logs = np.maximum(logs + step / max(np.abs(step).max() / _LONGEST_STEP, 1), least)
            if np.abs(logs - before).max() < _SETTLED:
                break
        return replace(self, logs=logs)


class Cells:
    """A history as independent numbers (contrasts, modes), free of the head at rest."""

    def __init__(
        self, history: History, drift: Drift, modes: Modes, added: Floats | float = 0.0
    ) -> None:
        variances = drift.by_memory(modes, added)
        usual = np.sum(variances / (1 + variances.sum(axis=0)), axis=1) + 1e-12
        self.rows, self.shares = history.contrasts(usual / usual.sum())
        self.precision: Floats = 1 / (np.exp(drift.logs[-1]) + self.shares.T @ variances)
        self.values: Floats = self.rows @ history.values

    def excess(self, signals: Floats, residual: Floats) -> Floats:
        """Return the errors' variance along each of some signals, over the model's: one or more."""
        scores = (self.precision * residual) @ signals
        squares = scores**2 / (self.precision @ signals**2 + 1e-300)
        return np.maximum((model.TRUST + squares.sum(axis=0)) / (model.TRUST + len(residual)), 1)


class NoiseLevel:
    """Measures each frame's noise variance v, in units of the stated one, against recent frames."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, Floats]] = deque(maxlen=_RECENT_FRAMES)
        self._measured: deque[float] = deque(maxlen=_USUAL_FRAMES)

    def others(self) -> list[tuple[float, Floats]]:
        """Return the level and the readings of the last frame, and of the calmest recent one."""
        if not self._recent:
            return []
        calmest = min(reversed(self._recent), key=lambda frame: frame[0])
        return [self._recent[-1], *[calmest] * (calmest[0] < self._recent[-1][0] / 1.5)]

    def add(
        self, volts: Floats, squares: list[tuple[float, float]], count: int, least: float
    ) -> float:
        """Return a frame's level, which is `least` or more.

        `squares` has the level of each of the `others`, and the mean square of the frame's
        difference from it, over `count` combinations. After a jump, only the last frame is alike.
        """
        level = usual = least
        if squares and count >= _FEWEST_COMBINATIONS:
            measured = min(max(square - other, square / 2) for other, square in squares)
            self._measured.append(measured)
            usual = max(sorted(self._measured)[len(self._measured) // 3], least)
            level = measured if measured > usual * (1 + 2 * _CLEAR * np.sqrt(2 / count)) else usual
        self._recent.append((level, volts))
        return usual + model.BURST * (level - usual)


def _prior(count: int) -> Floats:
    """Return the precision of `Drift.logs`. A variance's logarithm is twice that of a size."""
    doubts = [model.OWN_DOUBT, *[model.FURTHER_DOUBT] * len(model.FURTHER)]
    covariances = [4 * (shared**2 + alone**2 * np.eye(count)) for shared, alone in doubts]
    return np.linalg.inv(linalg.block_diag(*covariances, _NOISE_DOUBT**2))
