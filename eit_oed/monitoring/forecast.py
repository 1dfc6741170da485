"""The least growth that the monitor calls nine times in ten, foretold from its own posterior.

`trials` measures the same on whole stays.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize
from scipy.special import ndtr, ndtri

from eit_oed.arrays import Floats
from eit_oed.bayes.criteria import WhitenedModel
from eit_oed.bayes.detection import POWER
from eit_oed.bayes.error_model import Nuisance
from eit_oed.bayes.growth import UNSEEN, Averaging
from eit_oed.imaging.calibration import LINEAR_ERROR
from eit_oed.monitoring import model
from eit_oed.monitoring.courses import Courses
from eit_oed.monitoring.drift import Cells, Drift
from eit_oed.monitoring.history import Block, History
from eit_oed.monitoring.likelihood import Likelihood, Weighed
from eit_oed.monitoring.modes import Modes, Readings
from eit_oed.monitoring.patterns import ML, Patterns
from eit_oed.runtime import cores

RAMP = 1800.0
"""The growth begins as the baseline ends, and takes so many seconds."""
_STAYS, _MOST_FRAMES, _BISECTIONS = 96, 400, 9
_LOOKS = (0.45, 0.7, 1.0)
"""The alarm is looked for at these parts of the time that it has."""
_LEAST = 1e-7
_PATIENTS = 0.3
"""The deviation of the logarithm of the least growth called, between patients whose tissues are
20 % off. It comes from the stays of `power`."""
_SPREAD = float(np.hypot(LINEAR_ERROR, _PATIENTS))
_NO_NOISE = 1e-4
"""This part of the noise's variance stands for none."""
_SLIGHT = 0.85
"""If the least growth without a source is above this part of the whole, the budget scales it by the
signal's strength alone. The scatter of drawn stays would hide so small a gain."""
_SEARCH, _DRIFTING = 6.0, 30.0
"""For `averaging`: the evidence that it costs not to know the bleed's side, size and onset; and
the ratio of drift to the averaged noise in the modes that show a bleed best."""


@dataclass(frozen=True)
class MonitorSettings:
    """The `monitor` section of a study, in seconds."""

    false_alarm_every: float
    baseline: float
    interval: float
    """From one frame to the next."""
    within: float
    """The time after its start by which growth must be called."""

    @property
    def span(self) -> float:
        """From the first frame to the last that may call the growth."""
        return self.baseline + self.within

    @property
    def step(self) -> float:
        """Planning takes the mean of the frames in so many seconds for one."""
        return max(self.interval, model.MINUTE, self.span / _MOST_FRAMES)

    @property
    def times(self) -> Floats:
        """Of those means."""
        return np.arange(0, max(self.span, self.step) + 1e-6, self.step)

    def grown(self, times: Floats) -> Floats:
        """Return the part of the growth that has come by some times."""
        return np.clip((times - self.baseline) / min(RAMP, self.within), 0, 1)


def forecast(
    linear: WhitenedModel, settings: MonitorSettings, *, budget: bool = True
) -> tuple[float, dict[str, float]]:
    """Return that growth in m³ for a layout, and its `budget`: the same without each error.

    The readings are whitened by one frame's noise. The stays are calm, and their drift is what the
    monitor's model says it is.
    """
    sources = [name for name in linear.nuisance.between_recordings if name != "scale"]
    keys = ["noise", *sources, *["temperature"] * bool(linear.nuisance.temperature)] * budget
    if not linear.blocks["growth"].any():
        return UNSEEN, dict.fromkeys(keys, UNSEEN)
    least, modes, drift = _of_design(linear, settings, 1.0)
    history = _histories(settings.times, drift, 1.0)[-1]

    def faintness(key: str | None) -> float:
        """The growth whose signal is one deviation, were its course and its side known."""
        fewer = Modes(modes.readings.without(key), modes.weights) if key in sources else modes
        logs = np.append(drift.logs[:-1], np.log(_NO_NOISE) if key == "noise" else 0)
        cells = Cells(history, replace(drift, logs=logs), fewer)
        information = (cells.rows @ settings.grown(history.times)) ** 2 @ cells.precision
        return _nine_in_ten(-np.log(information @ fewer.growth.signals**2 + UNSEEN**-2) / 2)

    def without(key: str) -> float:
        if (ratio := faintness(key) / whole) > _SLIGHT:
            return least * min(ratio, 1.0)
        blocks = {name: (name != key) * block for name, block in linear.blocks.items()}
        noise = _NO_NOISE if key == "noise" else 1.0
        return min(_of_design(replace(linear, blocks=blocks), settings, noise)[0], least)

    whole = faintness(None)
    return least, dict(zip(keys, cores.parallel_map(without, keys), strict=True))


def _of_design(
    linear: WhitenedModel, settings: MonitorSettings, noise: float
) -> tuple[float, Modes, Drift]:
    """Return the growth that is called under a part of the noise's variance, and its terms."""
    rng = np.random.default_rng(0)
    patterns = Patterns.of_design(linear, settings.step / settings.interval / noise, rng)
    drift = Drift.stated(patterns).calm()
    modes = Modes(Readings(patterns, np.ones(len(patterns.rest), dtype=bool)), drift.weights()[:-1])
    return least_called(modes, drift, settings, 1.0, rng), modes, drift


def least_called(
    modes: Modes, drift: Drift, settings: MonitorSettings, frames: float, rng: np.random.Generator
) -> float:
    """Return that growth for a monitor's modes, in whose noise a step has so many `frames`."""
    times = settings.times
    looks = np.searchsorted(times, settings.baseline + settings.within * np.array(_LOOKS), "right")
    histories = _histories(times, drift, frames)
    stays = _Stays(modes, drift, [histories[max(k, 2) - 1] for k in looks], settings, rng)
    low, high = np.log(np.full((2, _STAYS), [[_LEAST], [UNSEEN]]))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        called = stays.evidence(np.exp(middle)) > model.threshold(settings.false_alarm_every)
        low, high = np.where(called, low, middle), np.where(called, middle, high)
    return min(_nine_in_ten((low + high) / 2), UNSEEN)


def averaging(settings: MonitorSettings, nuisance: Nuisance) -> Averaging:
    """Return the monitor's filter in time, in the form that the alarm criterion differentiates.

    In a mode whose drift has the variance λ, a growth's course has an information that is close to
    1 / (a + bλ). That is the information in a difference between two frames.
    """
    times = settings.times
    course, level = settings.grown(times), np.ones(len(times))

    def error(variance: float, memory: float) -> float:
        """The variance of a growth's estimate in one mode, with the head at rest unknown."""
        covariance = variance * np.exp(-np.abs(times - times[:, None]) / memory)
        covariance += np.eye(len(times)) * settings.interval / settings.step
        both = np.array([course, level])
        information = both @ np.linalg.solve(covariance, both.T)
        return float(np.linalg.inv(information + 1e-12 * np.eye(2))[0, 0])

    a = error(0.0, nuisance.time)
    memories = nuisance.time, nuisance.slow_time
    b = [(error(_DRIFTING * a, memory) - a) / (_DRIFTING * a) for memory in memories]
    evidence = model.threshold(settings.false_alarm_every) + _SEARCH
    # A change between two frames has twice the variance of the noise, and of the drift.
    drift, slow = np.sqrt(np.divide(b, 2)).tolist()
    needed = (np.sqrt(2 * evidence) + ndtri(POWER)) * np.exp(ndtri(POWER) * _SPREAD)
    return Averaging(2 / a, drift, slow, float(needed))


def _nine_in_ten(needed: Floats) -> float:
    """Return the volume that is enough for patients who need these logarithms of it."""
    enough = optimize.brentq(lambda x: ndtr((x - needed) / _SPREAD).mean() - POWER, -40, 10)
    return float(np.exp(enough))


def _histories(times: Floats, drift: Drift, weight: float) -> list[History]:
    """Return the history after each frame. A block's `volts` are its weights on the frames."""
    histories, nothing = [History(drift.memories)], np.zeros(1)
    for time, indicator in zip(times, np.eye(len(times)), strict=True):
        frame = Block.of(time, weight, indicator, nothing, len(drift.memories))
        histories.append(histories[-1].extended(frame))
    return histories[1:]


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
        last, frame = Cells(histories[-1], drift, modes), modes.frame(rng).T.astype(np.float32)

        def white(cells: Cells, history: History) -> Floats:
            """Draw (stays, contrasts, modes), whatever signs the eigenvectors happen to have."""
            drawn = rng.standard_normal((_STAYS * len(history), len(frame)), np.float32) @ frame
            rows = (cells.rows / np.sqrt(history.weights)).astype(np.float32)
            return rows @ drawn.reshape(_STAYS, len(history), -1)

        errors = white(last, histories[-1])
        errors /= np.sqrt(last.precision)
        self._looks: list[tuple[Floats, Floats, Weighed, Floats]] = []
        for history in histories:
            cells, courses = Cells(history, drift, modes), Courses.after(history, history.ends[-1])
            in_time = cells.rows @ courses.at(history.times)
            shared = cells.rows @ history.volts @ np.linalg.pinv(last.rows @ histories[-1].volts)
            drawn_errors = shared.astype(np.float32) @ errors
            unshared = np.maximum(1 / cells.precision - shared**2 @ (1 / last.precision), 0)
            drawn_errors += np.sqrt(unshared) * white(cells, history)
            signal = (cells.rows @ settings.grown(history.times))[:, None] * truths.T[:, None]
            by_errors, by_growth = [
                in_time.T.astype(np.float32)
                @ (np.float32(cells.precision * part) @ bleeds[:, _STAYS:])
                for part in (drawn_errors, signal)
            ]
            weighed = Likelihood(cells, courses.at(history.times)).weigh(bank)
            self._looks.append((by_errors, by_growth, weighed, courses.odds))

    def evidence(self, volumes: Floats) -> Floats:
        """Return the most evidence that each stay shows, if its bleed grows by its volume."""
        sizes, by_look = (volumes / ML).astype(np.float32)[:, None, None], []
        for by_errors, by_growth, weighed, odds in self._looks:
            grown = Weighed(by_errors + sizes * by_growth, weighed.information, weighed.volumes)
            by_look.append(grown.log_odds(odds) - np.log(np.maximum(odds.sum(), 1)))
        return np.max(by_look, axis=0)
