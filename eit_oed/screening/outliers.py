"""Readings that no change of the head can explain, found by greedy deletion tests.

A change of the head moves many readings together, and keeps reciprocity. Under a wide Gaussian
prior for such changes, the other readings predict each reading, each electrode and each pattern.
A set is an outlier if it misses its prediction by far more than the rest miss theirs.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from eit_oed.arrays import Floats, Ints, Mask
from eit_oed.bayes import low_rank
from eit_oed.bayes.noise import MEDIAN_SQUARE
from eit_oed.bayes.protocol import Protocol

_CHANCE = 1e-7
"""The chance that a sound frame has a false outlier, for each `Suspect.part`."""
_NOISIER = 3.0
"""A set of readings may be so many times as noisy as the rest, and still be sound."""
_PENALTY = 4.0
"""Each further reading that is left out must explain so much χ²."""
_MOST_SETS, _BAND = 40, 40
"""The most outliers of a frame, and about the fewest readings that share an estimate of noise."""


@dataclass(frozen=True, eq=False)
class Suspect:
    """Readings that one fault would spoil."""

    part: str
    """"value", "pair", "pattern"; or of one electrode its "channel", its "gain" or its "lead"."""
    index: int
    """Of that reading, pattern or electrode. For a pair, of its first reading."""
    readings: Ints


type Harm = Callable[[Suspect, Floats], bool]
"""Tells whether a suspect does harm, given the errors of all readings."""


@dataclass(frozen=True, eq=False)
class _Tests:
    """The tests, once some readings are left out. The precision is I − span·spanᵀ."""

    span: Floats
    rows: sparse.csr_array
    """Takes a residual to independent standard normal numbers for each suspect."""
    owners: Ints
    """The suspect of each of those rows."""
    freedom: Floats
    limits: Floats
    """The χ² that each suspect exceeds by no more than its chance."""


class OutlierTest:
    """Tests differences between two frames of one protocol."""

    def __init__(
        self, protocol: Protocol, sizes: Floats, deviations: Floats, changes: Floats, gains: Floats
    ) -> None:
        """Prepare for readings of some `sizes`, whose differences have white noise.

        The columns `changes` have standard normal weights, and `gains` are by each channel's gain.
        """
        self._protocol, self._deviations, self._gains = protocol, deviations, gains
        references = protocol.references[:, None] == np.arange(protocol.references.max() + 1)
        offsets = references / deviations[:, None]
        offsets /= np.linalg.norm(offsets, axis=0)
        self._span = low_rank.Whitener.of(changes / deviations[:, None], offsets, 0.1).explained
        self._sets = _sets(protocol)
        singles = [Suspect("value", r, np.array([r])) for r in range(len(sizes))]
        self._suspects = singles + self._sets
        self._by_gain = np.array([suspect.part == "gain" for suspect in self._suspects])
        counts = Counter(suspect.part for suspect in self._suspects)
        self._chances = np.array([_CHANCE / counts[suspect.part] for suspect in self._suspects])
        self._bands = np.array_split(np.argsort(np.abs(sizes)), min(1 + len(sizes) // _BAND, 6))
        self._without = lru_cache(8)(self._tests)

    def __call__(self, change: Floats, harms: Harm, least: float) -> list[Suspect]:
        """Return the harmful outliers of a change, which has NaN for what is left out already.

        The noise's variance is estimated, but as no less than `least` times the stated one.
        """
        outliers: list[Suspect] = []

        def extend(noisier: float) -> None:
            # What misses its prediction by less than a harmless suspect does is harmless too.
            while len(outliers) < _MOST_SETS:
                worst = self._worst(change, outliers, least, noisier)
                if worst is None or not harms(worst, self.errors(change, [*outliers, worst])):
                    return
                outliers.append(worst)

        extend(1.0)
        for suspect in outliers[:]:  # each again, now that the others no longer blur it
            outliers.remove(suspect)
            if (worst := self._worst(change, outliers, least, _NOISIER)) is not None:
                outliers.append(worst)
        if not outliers:
            return []
        extend(_NOISIER)
        errors = self.errors(change, outliers)
        return [suspect for suspect in outliers if harms(suspect, errors)]

    def errors(self, change: Floats, suspects: list[Suspect]) -> Floats:
        """Return by how much the suspects' readings miss what the others predict."""
        white, span = self._white(change, suspects), self._span
        out = np.flatnonzero(_marked(change, suspects))
        precision = np.eye(len(out)) - span[out] @ span[out].T
        covariance = np.linalg.pinv(precision, 1e-10, hermitian=True)
        predicted = covariance @ (span[out] @ (span.T @ white))
        errors = np.zeros(len(change))
        errors[out] = change[out] - predicted * self._deviations[out]
        return errors

    def variance(self, change: Floats) -> float:
        """Return the variance of a change's white noise, over the stated one."""
        return float(np.median(self._variances(*self._statistics(change, []))))

    def _white(self, change: Floats, suspects: list[Suspect]) -> Floats:
        return np.where(_marked(change, suspects), 0, change) / self._deviations

    def _statistics(self, change: Floats, outliers: list[Suspect]) -> tuple[Floats, _Tests]:
        """Return each suspect's χ², and the tests that gave it."""
        tests = self._without(_marked(change, outliers).tobytes())
        white = self._white(change, outliers)
        normal = tests.rows @ (white - tests.span @ (tests.span.T @ white))
        return np.bincount(tests.owners, normal**2, len(self._suspects)), tests

    def _variances(self, squares: Floats, tests: _Tests) -> Floats:
        """Return a robust variance for each reading, from those of a like size."""
        variances = np.zeros(len(self._deviations))
        for band in self._bands:
            if (tested := band[tests.freedom[band] > 0]).size:
                variances[band] = np.median(squares[tested]) / MEDIAN_SQUARE
        return variances

    def _worst(
        self, change: Floats, outliers: list[Suspect], least: float, noisier: float
    ) -> Suspect | None:
        squares, tests = self._statistics(change, outliers)
        if np.all(squares <= least * tests.limits):
            return None
        variances, freedom = self._variances(squares, tests), tests.freedom
        usual = max(float(np.median(variances)), least)
        variances = np.maximum(variances, usual)
        scales = np.append(variances, [variances[group.readings].mean() for group in self._sets])
        if (gains := self._by_gain & (freedom > 0)).any():
            scales[gains] = np.maximum(scales[gains], np.median(squares[gains]) / MEDIAN_SQUARE)
        needed = np.maximum(tests.limits, noisier**2 * freedom)
        # Where a gain and its channel explain the same, the same readings go.
        merit = np.where(squares > needed * scales, squares - _PENALTY * usual * freedom, -np.inf)
        return self._suspects[np.argmax(merit)] if np.isfinite(merit.max()) else None

    def _tests(self, marked: bytes) -> _Tests:
        span, out = self._span, np.flatnonzero(np.frombuffer(marked, dtype=bool))
        if out.size:
            columns = -span @ span[out].T
            columns[out, np.arange(len(out))] += 1
            span = np.hstack([span, columns @ _inverse_root(columns[out]).T])
        count, kept = len(span), ~np.frombuffer(marked, dtype=bool)
        precision = 1 - np.vecdot(span, span)
        single = np.flatnonzero(kept & (precision > 1e-9))
        values, places = [precision[single] ** -0.5], [single]
        lengths, owners = [1] * len(single), single.tolist()
        for number, suspect in enumerate(self._sets, count):
            readings = suspect.readings[kept[suspect.readings]]
            along = np.eye(len(readings))
            if suspect.part == "gain":
                along = (self._gains[readings, suspect.index] / self._deviations[readings])[None]
                along = along / (np.linalg.norm(along) + 1e-300)
            explained = along @ span[readings]
            rows = _inverse_root(along @ along.T - explained @ explained.T) @ along
            values.append(rows.ravel())
            places.append(np.tile(readings, len(rows)))
            lengths += [len(readings)] * len(rows)
            owners += [number] * len(rows)
        arrays = np.concatenate(values), np.concatenate(places), np.cumsum([0, *lengths])
        owned = np.array(owners, dtype=int)
        freedom = np.bincount(owned, minlength=len(self._suspects)).astype(float)
        limits = np.where(freedom > 0, chdtri(np.maximum(freedom, 1), self._chances), np.inf)
        rows_of_all = sparse.csr_array(arrays, shape=(len(owners), count))
        return _Tests(span, rows_of_all, owned, freedom, limits)


def _marked(change: Floats, suspects: list[Suspect]) -> Mask:
    out = np.isnan(change)
    for suspect in suspects:
        out[suspect.readings] = True
    return out


def _inverse_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])).T


def _sets(protocol: Protocol) -> list[Suspect]:
    """Return the sets of several readings that share a piece of the instrument."""
    pattern, sense = protocol.rows()
    sets = [("pattern", k, pattern == k) for k in range(len(protocol.currents))]
    for m, (read, driven) in enumerate(zip(protocol.reads.T, protocol.drives.T, strict=True)):
        sets += [("gain", m, read), ("channel", m, read)]
        sets += [("lead", m, read | driven)] * bool(np.any(driven & ~read))
    _, firsts, pairs = np.unique(sense, axis=0, return_index=True, return_inverse=True)
    sets += [("pair", r, pairs == k) for k, r in enumerate(firsts) if protocol.references[r] < 0]
    return [
        Suspect(part, int(index), np.flatnonzero(members))
        for part, index, members in sets
        if 1 < members.sum() <= len(members) / 2
    ]
