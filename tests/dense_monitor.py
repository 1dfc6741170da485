"""The monitor's model as its manual writes it, with one dense covariance: the tests' oracle."""

import numpy as np
from scipy import linalg, stats

from eit_oed.monitoring import model
from eit_oed.monitoring.patterns import Hypotheses, Patterns

ELECTRODES = 3


def small_patterns(rng, slow_time=1800.0, readings=40, rank=14):
    """Return random patterns in a subspace, with two sets of potentials and some other readings."""
    widths = {"shift": 2 * ELECTRODES, "contact": ELECTRODES, "gain": ELECTRODES, "scalp": rank}
    sources = {name: rng.normal(size=(rank, width)) for name, width in widths.items()}
    sources["scalp"] *= np.geomspace(0.05, 3, rank)
    sources |= {"shift": 3e3 * sources["shift"], "gain": 1e3 * sources["gain"]}
    sources |= {name: 20 * rng.normal(size=(rank, 2)) for name in model.TURN}
    drift = {"shift": (1e-4, 1800.0), "gain": (1e-4, 1800.0), "contact": (0.2, slow_time)}
    drift["scalp"] = 0.5, 1800.0
    signals = 1e5 * (rng.normal(size=(rank, 1)) + 0.4 * rng.normal(size=(rank, 6)))
    return Patterns(
        rng.uniform(0.5, 2, readings),
        np.append(np.repeat([0, 1], 10), np.full(readings - 20, -1)),
        100 * rng.normal(size=readings),
        np.linalg.qr(rng.normal(size=(readings, rank)))[0],
        sources,
        drift,
        Hypotheses(signals, np.geomspace(*model.BLEEDS.volumes, 6)),
        None,
        0.0,
        60.0,
    )


def in_volts(patterns, columns):
    return patterns.deviations[:, None] * (patterns.basis @ columns)


def drift_covariance(patterns, times, factors, error=None):
    """Return that of all readings at all times. `error` is that of the patterns' error."""
    lags, sources = np.abs(times - times[:, None]), []
    for name, (size, time) in patterns.drift.items():
        columns = size * in_volts(patterns, patterns.sources[name])
        sources.append((columns @ columns.T, time))
    sources += [] if error is None else [(error, min(time for _, time in sources))]
    *rough, smooth = model.FURTHER
    total = 0.0
    for (in_space, time), sizes in zip(sources, factors.T, strict=False):
        kernels = [np.exp(-lags / own) for own in (time, *rough)]
        kernels.append(np.exp(-((lags / smooth) ** 2) / 2))
        total += np.kron(np.tensordot(sizes, kernels, 1), in_space)
    return total


def precision(patterns, frames, covariance, levels):
    """Return the inverse covariance of the readings, free of the head at rest, offsets and scale.

    A missing reading has no equation, so its rows are zero.
    """
    count, known = len(frames), np.isfinite(frames).ravel()
    whole = covariance + np.diag(np.outer(levels, patterns.deviations**2).ravel())
    each = np.column_stack([patterns.references == 0, patterns.references == 1, patterns.rest])
    free = np.hstack([np.tile(np.eye(len(each)), (count, 1)), np.kron(np.eye(count), each)])
    contrasts = linalg.null_space(free[known].T)
    inverse = np.zeros_like(whole)
    middle = contrasts.T @ whole[np.ix_(known, known)] @ contrasts
    inverse[np.ix_(known, known)] = contrasts @ np.linalg.solve(middle, contrasts.T)
    return inverse


def likelihood(patterns, frames, inverse, courses):
    """Return the score and the information (courses, hypotheses) of a volume in mL."""
    signals = 1e-6 * in_volts(patterns, patterns.growth.signals)
    columns = np.kron(courses, signals)
    weighted, shape = inverse @ columns, (courses.shape[1], -1)
    scores = np.nan_to_num(frames).ravel() @ weighted
    return scores.reshape(shape), np.sum(columns * weighted, axis=0).reshape(shape)


def posterior(patterns, times, frames, inverse):
    """Return the evidence at the last frame, and the growth's 5, 50 and 95 % points in mL."""
    ages = times[-1] - times + model.ONSET_TIME
    odds = np.repeat(np.log(ages[:-1] / ages[1:]), len(model.DURATIONS)) / len(model.DURATIONS)
    since = times[:, None, None] - times[:-1, None]
    courses = np.clip(since / np.maximum(model.DURATIONS, 1e-6), 0, 1).reshape(len(times), -1)
    scores, information = (a[..., None] for a in likelihood(patterns, frames, inverse, courses))
    volumes, means = np.linspace(0, 160, 1601) + 0.05, 1e6 * patterns.growth.volumes[:, None]
    prior = stats.norm.pdf(volumes, means, model.VOLUME_SPREAD * means)
    prior /= prior.sum(axis=1, keepdims=True) * len(means)
    weights = odds[:, None, None] * prior * np.exp(volumes * scores - volumes**2 * information / 2)
    evidence = np.log(weights.sum() / max(odds.sum(), 1))
    growths = np.append(0, np.outer(courses[-1], volumes))
    order, masses = np.argsort(growths), np.append(1, weights.sum(axis=1))
    total = np.cumsum(masses[order]) / masses.sum()
    return evidence, growths[order][np.searchsorted(total, [0.05, 0.5, 0.95])]
