"""The least growth that the monitor calls nine times in ten, from its own posterior."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize
from scipy.special import ndtr

from eit_oed.arrays import Floats
from eit_oed.bayes.criteria import WhitenedModel
from eit_oed.bayes.detection import POWER
from eit_oed.bayes.growth import UNSEEN
from eit_oed.imaging.calibration import DEPTH_ERROR, LINEAR_ERROR
from eit_oed.monitoring import model
from eit_oed.monitoring.courses import Courses
from eit_oed.monitoring.drift import Cells, Drift
from eit_oed.monitoring.history import Block, History
from eit_oed.monitoring.modes import Modes, Readings
from eit_oed.monitoring.patterns import ML, Patterns
from eit_oed.monitoring.posterior import Likelihood, Weighed

RAMP = 1800.0
"""The growth begins as the baseline ends, and takes so many seconds."""
_STAYS, _MOST_FRAMES, _BISECTIONS = 96, 400, 9
_LOOKS = (0.45, 0.7, 1.0)
"""The alarm is looked for at these parts of the time that it has."""
_LEAST = 1e-7


@dataclass(frozen=True)
class MonitorSettings:
    """The `monitor` section of a study, in seconds."""

    false_alarm_every: float
    baseline: float
    interval: float
    """From one frame to the next."""
    within: float
    """The time after its start by which growth must be called."""


def detectable_growth(linear: WhitenedModel, settings: MonitorSettings) -> float:
    """Return that growth in m³, for a layout whose readings are whitened by one frame's noise.

    The stays are calm, and their drift is what the monitor's model says it is.
    """
    if not linear.blocks["growth"].any():
        return UNSEEN
    end = settings.baseline + settings.within
    step = max(settings.interval, model.MINUTE, end / _MOST_FRAMES)
    rng = np.random.default_rng(0)
    patterns = Patterns.of_design(linear, step / settings.interval, rng)
    drift = Drift.stated(patterns).calm()
    modes = Modes(Readings(patterns, np.ones(len(patterns.rest), dtype=bool)), drift.weights()[:-1])
    times = np.arange(0, max(end, step) + 1e-6, step)
    looks = np.searchsorted(times, settings.baseline + settings.within * np.array(_LOOKS), "right")
    histories = _histories(times, drift)
    stays = _Stays(modes, drift, [histories[max(k, 2) - 1] for k in looks], settings, rng)

    low, high = np.log(np.full((2, _STAYS), [[_LEAST], [UNSEEN]]))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        called = stays.evidence(np.exp(middle)) > model.threshold(settings.false_alarm_every)
        low, high = np.where(called, low, middle), np.where(called, middle, high)
    # A patient's signal differs from the model's by as much as the monitor's intervals allow for.
    needed, spread = (low + high) / 2, np.hypot(LINEAR_ERROR, DEPTH_ERROR)
    least = optimize.brentq(lambda x: ndtr((x - needed) / spread).mean() - POWER, -30, 10)
    return min(float(np.exp(least)), UNSEEN)


def _histories(times: Floats, drift: Drift) -> list[History]:
    """Return the history after each frame. Its blocks' `volts` are the times that they hold."""
    found, nothing = [History(drift.memories)], np.zeros(1)
    for time, own in zip(times, np.eye(len(times)), strict=True):
        found.append(found[-1].extended(Block.of(time, 1.0, own, nothing, len(drift.memories))))
    return found[1:]


class _Stays:
    """Random stays, each with a bleed of its own, at some moments at which the monitor looks."""

    def __init__(
        self,
        modes: Modes,
        drift: Drift,
        histories: list[History],
        settings: MonitorSettings,
        rng: np.random.Generator,
    ) -> None:
        bleeds = (ML * modes.growth.signals).astype(np.float32)
        truths, bank = bleeds[:, :_STAYS], replace(modes.growth, signals=bleeds[:, _STAYS:] / ML)
        bank = replace(bank, volumes=modes.growth.volumes[_STAYS:])
        # The errors are drawn for the last look. The earlier ones see the part that they share.
        last = Cells(histories[-1], drift, modes)
        errors = rng.standard_normal((_STAYS, *last.precision.shape), np.float32)
        errors /= np.sqrt(last.precision)
        self._looks: list[tuple[Floats, Floats, Weighed, Floats]] = []
        for history in histories:
            cells, courses = Cells(history, drift, modes), Courses.after(history, history.ends[-1])
            seen = cells.rows @ courses.at(history.times)
            shared = cells.rows @ history.volts @ np.linalg.pinv(last.rows @ histories[-1].volts)
            own = shared.astype(np.float32) @ errors
            left = np.maximum(1 / cells.precision - shared**2 @ (1 / last.precision), 0)
            own += np.sqrt(left) * rng.standard_normal(own.shape, np.float32)
            grown = np.clip((history.times - settings.baseline) / min(RAMP, settings.within), 0, 1)
            signal = (cells.rows @ grown)[:, None] * truths.T[:, None]
            by_errors, by_growth = [
                seen.T.astype(np.float32)
                @ (np.float32(cells.precision * part) @ bleeds[:, _STAYS:])
                for part in (own, signal)
            ]
            weighed = Likelihood(cells, courses.at(history.times)).weigh(bank)
            self._looks.append((by_errors, by_growth, weighed, courses.odds))

    def evidence(self, volumes: Floats) -> Floats:
        """Return the most evidence that each stay shows, if its bleed grows by its volume."""
        sizes, found = (volumes / ML).astype(np.float32)[:, None, None], []
        for by_errors, by_growth, weighed, odds in self._looks:
            own = Weighed(by_errors + sizes * by_growth, weighed.information, weighed.volumes)
            found.append(own.log_odds(odds) - np.log(np.maximum(odds.sum(), 1)))
        return np.max(found, axis=0)
