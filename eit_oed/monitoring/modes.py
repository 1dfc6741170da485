"""Modes: combinations of the readings in use, in which noise and drift are both uncorrelated."""

from copy import copy
from functools import cached_property

import numpy as np

from eit_oed.arrays import Floats, Mask
from eit_oed.bayes.drift_sources import EXACT
from eit_oed.bayes.error_model import stacked
from eit_oed.monitoring import model
from eit_oed.monitoring.patterns import Patterns

LOCAL = ("shift", "contact", "gain")
"""The sources that have columns for each electrode."""


class Readings:
    """Some of the readings, free of their offsets and their scale, in units of their noise."""

    def __init__(self, patterns: Patterns, used: Mask) -> None:
        self.patterns, self.used = patterns, used
        self._deviations, sets = patterns.deviations[used], patterns.references[used]
        offsets = (sets[:, None] == np.unique(sets[sets >= 0])) / self._deviations[:, None]
        rest = patterns.rest[used] / self._deviations
        self._free = np.linalg.qr(np.column_stack([offsets, *[rest] * bool(rest.any())]))[0]
        visible = self._without_free(patterns.basis[used])
        squares, vectors = np.linalg.eigh(visible.T @ visible)
        lengths, vectors = np.sqrt(squares[squares > 1e-4]), vectors[:, squares > 1e-4]
        self.basis: Floats = visible @ (vectors / lengths)
        """(readings in use, n), with orthonormal columns."""
        self.restriction: Floats = lengths[:, None] * vectors.T
        """From the patterns' coordinates to those of that basis."""
        self.spare = int(used.sum()) - self._free.shape[1] - len(lengths)
        """The number of further combinations, which nothing but noise reaches."""
        self.covariances = {
            name: (d := size * self.restriction @ patterns.sources[name]) @ d.T
            for name, (size, _) in patterns.drift.items()
        }
        """Of each source's drift, at the study's size."""

    def without(self, source: str) -> "Readings":
        """Return the same readings, if one source did not drift."""
        other = copy(self)
        other.covariances = self.covariances | {source: 0 * self.covariances[source]}
        return other

    def white(self, volts: Floats) -> Floats:
        """Return the part of a change (..., readings) that the readings in use can tell."""
        return self._without_free((volts[..., self.used] / self._deviations).T).T

    def completed(self, change: Floats) -> tuple[Floats, float]:
        """Integrate out the readings in use that a change lacks, and return what that costs.

        Reciprocity and the smoothness of all patterns leave many readings to spare. The others
        then give the same estimate of each mode as this completed change does. Its noise has a
        greater variance, by the factor that is returned for the mean mode.
        """
        lacking = np.flatnonzero(np.isnan(change[self.used]))
        white = np.nan_to_num(change[self.used]) / self._deviations
        span = np.hstack([self._free, 0.99 * self.basis])  # not quite free, where none is to spare
        precision = np.eye(len(lacking)) - span[lacking] @ span[lacking].T
        covariance = np.linalg.pinv(precision, 1e-9, hermitian=True)
        white[lacking] = covariance @ (span[lacking] @ (white @ span))
        result, rows = change.copy(), self.basis[lacking]
        result[self.used] = white * self._deviations
        return result, 1 + float(np.vdot(covariance @ rows, rows)) / max(rows.shape[1], 1)

    def _without_free(self, white: Floats) -> Floats:
        return white - self._free @ (self._free.T @ white)


class Modes:
    """The eigenvectors of the drift's covariance, for given weights on its sources."""

    def __init__(self, readings: Readings, weights: Floats) -> None:
        self.readings, self.weights, patterns = readings, weights, readings.patterns
        parts, count = list(readings.covariances.values()), len(readings.restriction)
        total = sum((w * c for w, c in zip(weights, parts, strict=True)), np.zeros((count, count)))
        vectors = np.linalg.eigh(total)[1]
        self.basis: Floats = readings.basis @ vectors
        """(readings in use, modes)."""
        self._rows = vectors.T @ readings.restriction
        shares = [np.vecdot(vectors.T @ covariance, vectors.T) for covariance in parts]
        stated = np.maximum(sum(shares, np.zeros(count)), 0)
        local = sum(np.trace(c) for name, c in readings.covariances.items() if name not in EXACT)
        error = pattern_error(stated, float(local) / len(self.basis))
        self.variances: Floats = np.maximum(np.vstack([*shares, error]), 0)
        """(sources + 1, modes): at the study's sizes. The last source is the patterns' error."""
        self.growth = patterns.growth.seen_by(self._rows)
        self.new = patterns.new and patterns.new.seen_by(self._rows)

    def frame(self, rng: np.random.Generator) -> Floats:
        """Return an orthogonal matrix (modes, modes) that turns with the modes.

        Their signs are arbitrary, and follow the last bits. Noise that is drawn through this
        matrix is the same in the readings whatever they are.
        """
        sources = self.readings.patterns.sources.values()
        columns = np.hstack([self.growth.signals, *(self._rows @ block for block in sources)])
        columns /= np.linalg.norm(columns, axis=0) + 1e-300
        q, r = np.linalg.qr(columns @ rng.normal(size=columns.shape[::-1]))
        return q * np.where(r.diagonal() < 0, -1, 1)

    @cached_property
    def turn(self) -> Floats:
        """(modes, k): the columns for a turn."""
        return self._rows @ stacked(self.readings.patterns.sources, model.TURN)

    @cached_property
    def refits(self) -> Floats:
        """(M, modes, 4): the columns for putting back each electrode."""
        columns = self._rows @ stacked(self.readings.patterns.sources, model.REFIT)
        return np.ascontiguousarray(columns.reshape(len(columns), 4, -1).transpose(2, 0, 1))

    @cached_property
    def telltales(self) -> tuple[Floats, Floats]:
        """The columns of all events side by side, of unit length, and their squares."""
        columns = np.hstack([self.turn, *self.refits])
        columns = (columns / (np.linalg.norm(columns, axis=0) + 1e-300)).astype(np.float32)
        return columns, columns**2


def pattern_error(variances: Floats, usual: float) -> Floats:
    """Return what the patterns' error adds to the modes' drift, given a reading's `usual` one."""
    return model.PATTERN_ERROR * np.sqrt(usual * (np.minimum(variances, usual) + 1e-5 * usual))
