"""What quiet recordings say of each key of the error model, and how well the fit matches them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.drift_sources import RANDOM_FIELDS, SLOW, SOURCES
from eit_oed.imaging.filters import HALF_WIDTH
from eit_oed.monitoring.drift_fit import LENGTHS, MEMORIES, Quiet, Values, most_likely

_DOUBT, _DOUBTS = 1.5, {"length": 0.6, "noise": 3.0}
"""The prior's deviation of a logarithm: in general, and for some keys."""
_TRUSTED = 50
"""A recording counts as at most so many contrasts, since the model's variances err by a fifth."""
_HEAD_ERROR, _HEAD_ERRORS = 0.2, {"gain": 0.05, "noise": 0.015, "time": 0.05, "slow_time": 0.05}
"""What the head's difference from the model adds to that deviation, likewise."""
_LEAK = 0.17
"""Of the size by which the tissues move the readings, this part may pass for another tissue or for
the electrodes' creep, since no tissue ends exactly where the model has it."""
_SHOWS = 0.2
"""A size is fitted if the data give its logarithm to this deviation, once its time is known."""
_LAGS = 14


@dataclass(frozen=True)
class Finding:
    """What is known of one key."""

    value: float
    interval: tuple[float, float]
    state: str
    """"fitted"; "unseen" or "confounded", which keep the assumed value; or "bounded", where the
    data rule that out and the nearest value that they allow stands for it."""
    like: str | None = None
    """The source from which it cannot be told."""


def measure(
    recordings: Sequence[Quiet], assumed: Values, tick: Callable[[], None], *, contacts: bool
) -> tuple[dict[str, Finding], Values]:
    """Return the findings by key, and the likeliest values. "noise" is a factor in both.

    `contacts` tells whether a driven electrode is read. If not, what looks like their drift is
    the error of other patterns.
    """
    doubts = {key: _DOUBTS.get(key, _DOUBT) for key in (*assumed, "error")}
    rough = most_likely(recordings, assumed, assumed, doubts, tick)[0]
    recordings, error = [quiet.with_error(rough) for quiet in recordings], {"error": 1.0}
    best, information = most_likely(recordings, rough | error, assumed | error, doubts, tick)
    keys, prior = list(best), np.array([doubts[key] ** -2 for key in best])
    count = np.mean([sum(len(band.values) for band in quiet.bands) for quiet in recordings])
    precision = information / (1 + count / _TRUSTED) + np.diag(prior)
    sizes = [k for k, key in enumerate(keys) if "time" not in key]
    given_times = np.linalg.inv(precision[np.ix_(sizes, sizes)])
    deviations = np.sqrt(np.linalg.inv(precision).diagonal())

    at_rest = [name for name in SOURCES if name != "posture"]  # at rest, nobody turns over
    parts = [quiet.parts(best)[0] for quiet in recordings]
    leaky = [name for name in at_rest if SOURCES[name].tissue or name == "shift"]
    moved = {name: sum(np.trace(part[name]) for part in parts) for name in leaky}

    def of_size(key: str) -> Finding:
        if moved.get(key) == 0:  # the head has no such tissue
            return unseen(key, assumed[key])
        k, value, i = keys.index(key), best[key], sizes.index(keys.index(key))
        others = [name for name in RANDOM_FIELDS if name != key]
        leak = _LEAK**2 * sum(moved[name] for name in others) / moved.get(key, np.inf) / 2
        deviation, margin = deviations[k], np.exp(HALF_WIDTH * _HEAD_ERRORS.get(key, _HEAD_ERROR))
        if given_times[i, i] + leak**2 < _SHOWS**2:
            return Finding(value, _about(key, value, np.hypot(deviation, leak)), "fitted")
        # A faint source's variance has a normal error, and may be zero.
        width = 2 * HALF_WIDTH * np.sqrt(1 / max(deviation**-2 - prior[k], 1e-6) + leak**2)
        low, high = value * np.sqrt(max(1 - width, 0)) / margin, value * np.sqrt(1 + width) * margin
        links = {
            name: given_times[i, j] ** 2 / given_times[j, j]
            for j, name in enumerate(keys[n] for n in sizes)
            if name != key and name in SOURCES
        }
        like = max(links, key=links.__getitem__) if precision[k, k] > _SHOWS**-2 else None
        if like and leak > _SHOWS:
            like = max(others, key=moved.__getitem__)
        kept = float(np.clip(assumed[key], low, high))
        state = "bounded" if kept != assumed[key] else "confounded" if like else "unseen"
        return Finding(kept, (float(low), float(high)), state, like)

    def fitted(key: str) -> Finding:
        return Finding(best[key], _about(key, best[key], deviations[keys.index(key)]), "fitted")

    findings = {key: of_size(key) for key in SOURCES}
    if not contacts:
        findings["contact"] = unseen("contact", assumed["contact"])
    if findings["posture"].interval[0] < assumed["posture"]:
        findings["posture"] = unseen("posture", assumed["posture"])
    belongs = {"length": set(RANDOM_FIELDS), "time": {*at_rest} - {*SLOW}, "slow_time": {*SLOW}}
    for key, sources in belongs.items():
        findings[key] = unseen(key, assumed[key])
        if any(findings[source].state == "fitted" for source in sources):
            findings[key] = fitted(key)
    return findings | {"noise": fitted("noise")}, best


def unseen(key: str, assumed: float) -> Finding:
    """Return an assumed value of which the data say nothing. Its interval is the prior's."""
    return Finding(assumed, _about(key, assumed, _DOUBTS.get(key, _DOUBT)), "unseen")


def _about(key: str, value: float, deviation: float) -> tuple[float, float]:
    factor = float(np.exp(HALF_WIDTH * np.hypot(deviation, _HEAD_ERRORS.get(key, _HEAD_ERROR))))
    return value / factor, value * factor


def curves(recording: Quiet, fitted: Values, assumed: Values) -> dict[str, dict[str, Floats]]:
    """Return the size of a change as "measured", "fitted" and "assumed", in units of the noise.

    It is given "in_time", against the "lag" for the typical mode that drifts, and "by_mode" at one
    lag. The modes are those of the fitted drift, the largest first.
    """
    variances, modes = np.linalg.eigh(sum(recording.parts(fitted)[0].values()))
    variances, modes = variances[::-1], modes[:, ::-1]
    longest = max(map(len, recording.stretches))
    steps = np.unique(np.geomspace(1, max(longest // 3, 1), _LAGS).astype(int))
    blocks = [block for stretch in recording.stretches for block in stretch]
    noise = np.mean([1 / b.weight for b in blocks])
    averaged = np.mean([b.memory[2] for b in blocks], axis=0)

    def changes(field: str, step: int) -> Floats:
        series = (np.array([getattr(b, field) for b in run]) for run in recording.stretches)
        return np.concatenate([y[step:] - y[:-step] for y in series])

    lags = np.array([np.median(changes("time", step)) for step in steps])
    measured = np.array([np.mean((changes("values", s) @ modes) ** 2, axis=0) for s in steps])
    squares = {"measured": measured}
    for name, values in (("fitted", fitted), ("assumed", assumed)):
        squares[name] = np.full_like(measured, 2 * noise * values["noise"] ** 2)
        length = float(np.clip(values["length"], *LENGTHS[[0, -1]]))
        for source, part in recording.parts(values | {"length": length})[0].items():
            time = values["slow_time" if source in SLOW else "time"]
            at_zero = np.interp(np.log(time), np.log(MEMORIES), averaged)
            by_lag = np.maximum(at_zero - np.exp(-lags / time), 0)
            squares[name] += 2 * np.outer(by_lag, np.vecdot(modes.T @ part, modes.T))
    drifting = max(int(np.sum(variances > noise * fitted["noise"] ** 2)), 1)
    middle = int(np.argmin(np.abs(np.log(lags / fitted["time"] * 3))))
    typical = {
        name: np.exp(np.log(sq[:, :drifting]).mean(axis=1) / 2) for name, sq in squares.items()
    }
    by_mode = {name: np.sqrt(sq[middle]) for name, sq in squares.items()}
    return {"in_time": typical | {"lag": lags}, "by_mode": by_mode | {"lag": lags[middle]}}
