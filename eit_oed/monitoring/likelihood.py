"""The likelihood of a bleed's course and hypothesis, with all that is Gaussian integrated out.

For the signal s of a unit volume, the data y and their precision P at rest, a volume V has the
likelihood ratio exp(V·sᵀPy − V²·sᵀPs / 2). Here sᵀPy is the score, and sᵀPs the information.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.special import ndtr

from eit_oed.arrays import Floats, Ints
from eit_oed.monitoring import model
from eit_oed.monitoring.drift import Cells
from eit_oed.monitoring.patterns import Hypotheses

_EXACT = 24
"""The information that is lost to the jumps' columns is computed for so many of the likeliest
hypotheses. Each other one loses the smallest share that any of those loses."""
_FEW = 4.0
"""In `Likelihood.excess`, no mode counts for more than so many standard deviations."""
_KEPT = float(ndtr(1 / model.VOLUME_SPREAD))
"""The part of a volume's normal prior that is positive."""


@dataclass(frozen=True, eq=False)
class Jump:
    """A change of the modes with a known course in time, and a Gaussian prior."""

    course: Floats
    """Over the blocks."""
    columns: Floats
    """(modes, k), with standard normal weights."""
    variances: Floats
    """Of a further part, which is independent between modes."""


@dataclass(frozen=True, eq=False)
class Weighed:
    """For each course and hypothesis: the Gaussian factor exp(V·score − V²·information / 2).

    V is in mL. Further axes may stand in front.
    """

    scores: Floats
    information: Floats
    volumes: Floats
    """Of the hypotheses, in mL."""

    @cached_property
    def _prior(self) -> Floats:
        return (model.VOLUME_SPREAD * self.volumes) ** -2

    @cached_property
    def deviations(self) -> Floats:
        """Of V's posterior, before its negative part is cut off."""
        return 1 / np.sqrt(self.information + self._prior)

    @cached_property
    def standard(self) -> Floats:
        """The mean of V's posterior, in units of that deviation."""
        return (self.scores + self._prior * self.volumes) * self.deviations

    @cached_property
    def logs(self) -> Floats:
        """The logarithms of the Bayes factors against rest, with V integrated over its prior."""
        z = self.standard
        # Φ(−|z|)·exp(z²/2) by Sampford's bound on Mills's ratio: within 4 %, and far quicker.
        size = np.abs(z)
        tail = 1.595769 / (3 * size + np.sqrt(size**2 + 10.185916))
        rising = np.maximum(z, 0) ** 2 / 2
        share = np.where(z > 0, 1 - tail * np.exp(-np.minimum(rising, 50)), tail)
        constant = model.VOLUME_SPREAD**-2 / 2
        return rising - constant + np.log(share * self.deviations * (np.sqrt(self._prior) / _KEPT))

    def log_odds(self, odds: Floats) -> Floats:
        """Return the log posterior odds of all together, given those of the courses."""
        top = self.logs.max(axis=(-2, -1), keepdims=True)
        total = np.exp(np.maximum(self.logs - top, -60)).mean(axis=-1) @ odds
        return top[..., 0, 0] + np.log(total + 1e-300)

    def tempered(self, temperature: Floats | float) -> "Weighed":
        """Return the same for errors with so many times the variance, perhaps by hypothesis."""
        factor = np.float32(1 / temperature)
        return Weighed(self.scores * factor, self.information * factor, self.volumes)


class Likelihood:
    """What a history says of changes that follow some courses, beyond known jumps."""

    def __init__(self, cells: Cells, courses: Floats, jumps: Sequence[Jump] = ()) -> None:
        """`courses` is (blocks, courses)."""
        self._cells, self._jumps, count = cells, jumps, courses.shape[1]
        self._courses = s = cells.rows @ np.column_stack([courses, *(j.course for j in jumps)])
        scores = s.T @ (cells.precision * cells.values)
        information = s[:, :count].T ** 2 @ cells.precision
        # Between each jump and all courses, in each mode.
        cross = np.array([(s.T * course) @ cells.precision for course in s.T[count:]])
        for k, jump in enumerate(jumps):  # a Kalman update integrates out each jump's `variances`
            coupling = cross[k].copy()
            gain = coupling * (jump.variances / (1 + jump.variances * coupling[count + k]))
            scores -= gain * scores[count + k]
            information -= gain[:count] * coupling[:count]
            cross -= gain * coupling[count:, None]
        self._cross = cross
        self._root: Floats = np.empty((0, 0))
        if any(jump.columns.size for jump in jumps):
            self._root, weights = self._fit(scores[count:], cross[:, count:])
            for jump, coupling, part in zip(jumps, cross, weights, strict=True):
                scores -= coupling * (jump.columns @ part)
        self.scores: Floats = scores[:count]
        """(courses, modes): the log-likelihood's gradient by a change of each mode."""
        self.information: Floats = np.maximum(information, 1e-12)
        """Its curvature, before any is lost to the jumps' columns."""
        self._by_jumps = scores[count:]

    @cached_property
    def excess(self) -> Floats:
        """For each course: the variance of the errors over the model's, if it is clearly more.

        Drift has heavy tails, and comes in bouts. A bout shows in most modes, and a bleed in few.
        """
        squares = np.minimum(self.scores**2 / self.information, _FEW**2)
        return np.maximum(squares.mean(axis=1) - 2 * np.sqrt(2 / squares.shape[1]), 1)

    def weigh(self, hypotheses: Hypotheses) -> Weighed:
        """Return the likelihood of each course under each of some hypotheses."""
        signals, squares, volumes = hypotheses.in_ml
        scores = self.scores.astype(np.float32) @ signals
        information = self.information.astype(np.float32) @ squares
        if self._root.size:
            likeliest = np.argsort(-np.max(scores / np.sqrt(information + 1e-20), axis=0))[:_EXACT]
            kept = 1 - self._taken(signals[:, likeliest]) / (information[:, likeliest] + 1e-20)
            shares = np.repeat(kept.max(axis=1, keepdims=True), len(volumes), axis=1)
            shares[:, likeliest] = kept
            information *= np.maximum(shares, 1e-4)
        return Weighed(scores, information, volumes)

    def residual(self) -> Floats:
        """Return the cells without the posterior mean of the jumps."""
        residual, courses = self._cells.values, self._courses.T[len(self.scores) :]
        for jump, score, course in zip(self._jumps, self._by_jumps, courses, strict=True):
            mean = jump.variances * score + jump.columns @ (score @ jump.columns)
            residual = residual - np.outer(course, mean)
        return residual

    def _fit(self, scores: Floats, cross: Floats) -> tuple[Floats, list[Floats]]:
        """Return the inverse root of the columns' posterior precision, and their mean weights."""
        columns = np.hstack([jump.columns for jump in self._jumps])
        counts = [jump.columns.shape[1] for jump in self._jumps]
        owners: Ints = np.repeat(np.arange(len(counts)), counts)
        rows = [
            jump.columns.T @ (coupling[owners].T * columns)
            for jump, coupling in zip(self._jumps, cross, strict=True)
        ]
        values, vectors = linalg.eigh(np.vstack(rows), check_finite=False)
        root = (vectors / np.sqrt(1 + np.maximum(values, 0))).T
        weights = root.T @ (root @ np.vecdot(columns.T, scores[owners]))
        return root, np.split(weights, np.cumsum(counts)[:-1])

    def _taken(self, signals: Floats) -> Floats:
        """Return the information (courses, signals) that the jumps' columns take away."""
        count, parts = len(self.scores), []
        for jump, coupling in zip(self._jumps, self._cross, strict=True):
            both = jump.columns.astype(np.float32)[:, None] * signals[:, :, None]
            shared = coupling[:count].astype(np.float32) @ both.reshape(len(both), -1)
            parts.append(shared.reshape(count * signals.shape[1], -1))
        white = np.hstack(parts) @ self._root.T.astype(np.float32)
        return np.vecdot(white, white).reshape(count, -1)
