"""The noise of an instrument: as a study states it, or as repeated frames show it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eit_oed.arrays import Floats, Ints

MEDIAN_SQUARE = 0.4549
"""Of a standard normal number."""
_PRIOR_FRAMES = 10
"""A reading's own variance is drawn towards that of its kind, as if by so many frames."""
_DRIFT_MARGIN = 3.0
"""How much farther than their trend the readings may drift along it."""
_ROUGH = 2.0
"""Frames tell their drift only roughly. In a tank, drift passed for lesions of up to twice the
threshold's size."""
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Noise:
    """Independent noise on each reading: a floor in volts, and a part in proportion to it."""

    std: float
    proportion: float = 0.0

    def deviations(self, volts: Floats) -> Floats:
        """Return the standard deviation of each reading."""
        return np.hypot(self.std, self.proportion * volts)


@dataclass(frozen=True, eq=False)
class DataNoise:
    """The noise of a recording's mean, or of the difference between the means of two."""

    deviations: Floats
    """Of each reading, independently."""
    drift: Floats
    """(readings, k): further errors, each of which is its column times a standard normal number."""
    caution: float = 1.0
    """The factor by which a change must exceed a noise that is only estimated."""


def stated(noise: Noise, recordings: Sequence[Floats]) -> DataNoise:
    """Return the noise of recordings (frames, readings), each of whose frames has `noise`."""
    variance = sum(
        noise.deviations(frames.mean(axis=0)) ** 2 / len(frames) for frames in recordings
    )
    return DataNoise(np.sqrt(variance), np.empty((recordings[0].shape[1], 0)))


def learned(recordings: Sequence[Floats]) -> DataNoise:
    """Estimate the noise from recordings (frames, readings), of which one has two frames or more.

    White noise averages out, and drift does not. Each recording's trend is taken to go on for
    as long as all their frames last together, both along itself and, since a trend of few frames
    is known only roughly, in any other direction.
    """
    size = np.mean([frames.mean(axis=0) for frames in recordings], axis=0)
    span, scatter, trends, freedom = sum(map(len, recordings)), np.zeros(len(size)), [], 0
    for frames in recordings:
        centred = frames - frames.mean(axis=0)
        centred -= np.outer(centred @ size, size) / (size @ size)  # the scale is marginalised
        if len(frames) > 3:
            time = np.arange(len(frames)) - (len(frames) - 1) / 2
            trends.append((time @ centred / (time @ time), time @ time))
            centred -= np.outer(time, trends[-1][0])
        scatter += np.sum(centred**2, axis=0)
        freedom += len(frames) - 1 - (len(frames) > 3)
    pooled = _by_size(scatter / freedom, size)
    white = (scatter + _PRIOR_FRAMES * pooled) / (freedom + _PRIOR_FRAMES)
    averaged = sum(1 / len(frames) for frames in recordings) * unseen_drift(recordings) ** 2
    if not trends:
        return DataNoise(np.sqrt(averaged * white), np.empty((len(size), 0)), _ROUGH)
    chance = 1 + 3 * np.sqrt(2 / len(size))  # white noise has trends too, up to this size
    excess = [np.mean(trend**2 / white) - chance / leverage for trend, leverage in trends]
    rate = max(np.average(excess, weights=[leverage**2 for _, leverage in trends]), 0)
    variance = white * (averaged + rate * span**2)
    drift = _DRIFT_MARGIN * span * np.column_stack([trend for trend, _ in trends])
    return DataNoise(np.sqrt(variance), drift, _ROUGH)


def unseen_drift(recordings: Sequence[Floats]) -> float:
    """Return the factor on a learned noise for drift that so few frames cannot show.

    With two frames each that drift may be as large as the noise, and it fades as there are more.
    """
    counts = np.array([len(frames) for frames in recordings])
    return float(np.sqrt(1 + np.sum(6 / np.maximum(counts, 2) ** 2) / np.sum(1 / counts)))


def between_frames(frames: Floats, size: Floats) -> Floats:
    """Return rough deviations of one frame's noise, from frames that may have gaps and spikes."""
    squares, size = np.diff(frames, axis=0) ** 2 / 2, np.nan_to_num(size)
    variances = np.full(len(size), (_ROUNDING * np.abs(size).max() or 1.0) ** 2)
    for kind in _kinds(size):
        if (known := squares[:, kind][np.isfinite(squares[:, kind])]).size:
            variances[kind] += np.median(known) / MEDIAN_SQUARE
    return np.sqrt(variances)


def _kinds(size: Floats) -> list[Ints]:
    return np.array_split(np.argsort(np.abs(size)), 1 + len(size) // 100)


def _by_size(variances: Floats, size: Floats) -> Floats:
    """Return the mean variance of the readings that are about as large as each."""
    means = np.empty_like(variances)
    for kind in _kinds(size):
        means[kind] = variances[kind].mean()
    return np.maximum(means, 1e-6 * variances.mean())
