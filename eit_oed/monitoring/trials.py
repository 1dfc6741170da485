"""The monitor on trial: stays with a known growth, and what their outcomes say of its power.

A draw is one quiet stay, and the same frames with each of several growths added. Draws that share a
patient or a stretch of a recording are not independent, so intervals rest on an effective number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy import optimize, stats
from scipy.special import log_ndtr, ndtri

from eit_oed.arrays import Floats, Ints
from eit_oed.bayes.detection import POWER
from eit_oed.bayes.growth import EXPANSION
from eit_oed.imaging.filters import COVERAGE, HALF_WIDTH
from eit_oed.monitoring.tracker import Tracker
from eit_oed.runtime import stop

_LADDER = np.array([0.25, 0.37, 0.52, 0.72, 1.0, 1.4, 2.0])
"""The growths that are tried, as parts of the one that is expected to be called."""
STAYS_IN_A_DRAW = 1 + len(_LADDER)
_LARGEST, _BEYOND = 100e-6, 1.5
"""No more growth is tried, and no curve is extrapolated by more than that factor."""
_HIGHEST = 2.0
"""A grown stay ends once its evidence is so many times the alarm's, which is the ROC's end."""
_SPREADS = (0.15, 2.0)
"""The bounds on the deviation, between stays, of the logarithm of the least growth called."""


@dataclass(frozen=True, eq=False)
class Stay:
    """Quiet frames, and when a growth is to come in them. Times count from the first frame."""

    times: Floats
    changes: Floats
    """(frames, readings), with NaN for gaps."""
    levels: Floats
    """The least variance of each frame's noise, over that of the patterns."""
    baseline: float
    onset: float
    ramp: float


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Of some draws. Arrays of two axes have a column for the quiet stay, and one for each size."""

    delays: Floats
    """From the onset to the alarm, or infinity."""
    evidence: Floats
    """The most after the onset."""
    false_alarms: Floats
    """In the quiet stay, after its baseline."""
    durations: Floats
    """Of that time."""

    @classmethod
    def joined(cls, records: Sequence[dict[str, Any]]) -> Self:
        """Return those of several records, which have the fields' names."""
        return cls(*(np.concatenate([record[f.name] for record in records]) for f in fields(cls)))


def sizes_about(expected: float) -> Floats:
    """Return the growths to try. The nearest is moved to 6 mL, if that lies among them."""
    sizes = np.array([float(f"{v:.2g}") for v in _LADDER * min(expected, _LARGEST / _LADDER[-1])])
    if sizes[0] / 1.5 < EXPANSION < 1.5 * sizes[-1]:
        sizes[np.argmin(np.abs(np.log(sizes / EXPANSION)))] = EXPANSION
    return sizes


def follow(fresh: Tracker, stay: Stay, signals: Floats) -> Outcomes:
    """Run a new monitor through one draw. `signals` (sizes, readings) are the growths'."""
    grown = np.clip((stay.times - stay.onset) / max(stay.ramp, 1e-6), 0, 1)

    def states(tracker: Tracker, frames: Ints, signal: Floats, enough: float) -> Floats:
        """Return rows of time, evidence and alarm, until the evidence is `enough`."""
        rows = []
        for k in frames:
            stop.check()
            time = float(stay.times[k])
            tracker.add(time, stay.changes[k] + grown[k] * signal, float(stay.levels[k]))
            estimate = tracker.estimate(time)
            rows.append((time, estimate.evidence, estimate.alarm))
            if estimate.evidence > enough:
                break
        return np.reshape(rows, (-1, 3))

    tracker, after = fresh.fork(), np.flatnonzero(grown)
    before = states(tracker, np.flatnonzero(grown == 0), 0 * signals[0], np.inf)
    stays = [states(tracker.fork(), after, g, _HIGHEST * fresh.threshold) for g in signals]
    stays.insert(0, states(tracker, after, 0 * signals[0], np.inf))
    quiet = np.vstack([before, stays[0]])
    watched = quiet[quiet[:, 0] > stay.baseline]
    return Outcomes(
        np.array([[log[log[:, 2] > 0, 0].min(initial=np.inf) - stay.onset for log in stays]]),
        np.array([[log[:, 1].max(initial=-np.inf) for log in stays]]),
        np.array([np.sum(np.diff(watched[:, 2], prepend=0) > 0)]),
        np.array([stay.times[-1] - stay.baseline]),
    )


def effective_count(outcomes: Outcomes, groups: Ints) -> float:
    """Return how many independent draws are worth as much as these, which come in `groups`.

    That is Kish's design effect, from the correlation within a group of the number of sizes called.
    """
    called, counts = np.isfinite(outcomes.delays[:, 1:]).sum(axis=1), np.bincount(groups)
    if len(counts) in (1, len(called)):
        return float(len(called))
    means = np.bincount(groups, called) / counts
    between = counts @ (means - called.mean()) ** 2 / (len(counts) - 1)
    within = np.sum((called - means[groups]) ** 2) / (len(called) - len(counts))
    size = float(counts.mean())
    correlation = max(between - within, 0) / (between + (size - 1) * within + 1e-12)
    return len(called) / (1 + (size - 1) * float(correlation))


def curve(outcomes: Outcomes, sizes: Floats, count: float) -> dict[str, list[Any]]:
    """Return a result's `power`, for an effective `count` of draws."""
    delays = outcomes.delays[:, 1:].T
    called, middles, intervals = np.isfinite(delays).mean(axis=1), list[Any](), list[Any]()
    for delay, share in zip(delays, called, strict=True):
        half = min(HALF_WIDTH / 2 / np.sqrt(share * count + 1e-12), 0.5)  # the median's own ranks
        finite = delay[np.isfinite(delay)]
        ends = np.quantile(finite, [0.5, 0.5 - half, 0.5 + half]) if share else None
        middles.append(None if ends is None else float(ends[0]))
        intervals.append(ends[1:].tolist() if ends is not None and len(finite) > 2 else None)
    return {
        "growth": sizes.tolist(),
        "called": called.tolist(),
        "called_interval": wilson(called, count).tolist(),
        "delay": middles,
        "delay_interval": intervals,
    }


def roc(outcomes: Outcomes, threshold: float, count: float) -> dict[str, list[Any]]:
    """Return a result's `roc`: the share of stays whose evidence passes each of some thresholds."""
    thresholds = threshold * np.linspace(-1, _HIGHEST, 25)
    shares = np.mean(outcomes.evidence[:, :, None] > thresholds, axis=0)
    intervals = wilson(shares, count)
    return {
        "threshold": thresholds.tolist(),
        "false_alarm": shares[0].tolist(),
        "false_alarm_interval": intervals[0].tolist(),
        "called": shares[1:].tolist(),
        "called_interval": intervals[1:].tolist(),
    }


def other_sizes(outcomes: Outcomes, sizes: Floats) -> Floats | None:
    """Return sizes to try next, if these lie well below or above the one that is called."""
    least = np.exp(np.dot(_probit(outcomes, sizes), [1, ndtri(POWER)]))
    if least > _BEYOND * sizes[-1] and sizes[-1] < _LARGEST:
        return sizes_about(2 * sizes[-1])
    return sizes_about(sizes[0] / 1.5) if least < sizes[0] else None


def nine_in_ten(outcomes: Outcomes, sizes: Floats, count: float) -> tuple[Any, list[Any]]:
    """Return the growth that is called so often and its interval, or None if none comes near."""
    (middle, spread), z = _probit(outcomes, sizes), ndtri(POWER)
    if (value := float(np.exp(middle + z * spread))) > _BEYOND * sizes[-1]:
        return None, [float(sizes[-1]), None]
    # Stays differ by at least a third, even if a few of them happen not to.
    error = max(spread, 0.3) * np.sqrt((1 + z**2 / 2) / count)
    half = error * stats.t.ppf((1 + COVERAGE) / 2, max(count - 1, 2))
    low, high = (value * np.exp([-half, half])).tolist()
    return value, [low * (value > sizes[0]), high]


def _probit(outcomes: Outcomes, sizes: Floats) -> Floats:
    """Return the likeliest mean and deviation of the logarithm of the least growth called."""
    x, called = np.log(sizes), np.isfinite(outcomes.delays[:, 1:]).mean(axis=0)

    def misfit(p: Floats) -> float:
        z = (x - p[0]) / p[1]
        return -float(called @ log_ndtr(z) + (1 - called) @ log_ndtr(-z))

    bounds = [(x[0] - 0.5, x[-1] + 0.5), _SPREADS]
    return optimize.minimize(misfit, [x.mean(), 0.5], bounds=bounds).x


def rate_interval(count: int, duration: float) -> list[float]:
    """Return Garwood's interval of a rate, per second."""
    levels = [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2]
    low, high = stats.gamma.ppf(levels, [max(count, 1), count + 1])
    return [float(low / duration) if count else 0.0, float(high / duration)]


def wilson(shares: Floats, count: float) -> Floats:
    """Return Wilson's intervals (..., 2) of shares that were found in so many trials."""
    k = HALF_WIDTH**2 / count
    middle, half = shares + k / 2, np.sqrt(k * shares * (1 - shares) + k**2 / 4)
    low, high = (middle - half) / (1 + k), (middle + half) / (1 + k)
    return np.stack([np.clip(low, 0, shares), np.clip(high, shares, 1)], axis=-1)
