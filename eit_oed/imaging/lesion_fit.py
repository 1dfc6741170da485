"""One ball of known conductivity, fitted to a change of the readings.

A linear model scans the brain and finds the ball. Solves of the nonlinear model then correct it,
and tell how much the ball's signal depends on what is not known about the head.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import least_squares

from eit_oed.arrays import Floats
from eit_oed.bayes import detection
from eit_oed.bayes.low_rank import Whitener
from eit_oed.geometry import chart
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN
from eit_oed.imaging.filters import HALF_WIDTH
from eit_oed.imaging.observation import Observation
from eit_oed.models.forward import NodalJacobian
from eit_oed.models.lesions import Balls, radius_of

_PLACES, _SPACING = 1500, 0.007
_LEAST, _MOST = 5e-8, 3e-4
"""Bounds of the volume, in m³."""
_SIZE_ERROR, _PLACE_ERROR = 0.08, 0.0015
"""What the mesh and a lesion's shape add to the deviations of log volume, and of the centre (m)."""
_WANDER = 0.005
"""How far the centre of a growing lesion may move, as a standard deviation in metres."""
_TOLERATED = 0.3
"""One ball explains the data if it leaves less of their change than this, beyond the noise."""
_CORRECTIONS = 2
_VAGUE = (0.04, 0.04, 0.04, 0.1)
"""The precision of a fit's parameters before any data: 5 cm, and a factor of 25."""


@dataclass(frozen=True, eq=False)
class Ball:
    """A lesion's centre, and the volume of the whole ball."""

    centre: Floats
    volume: float

    def inside(self, head: Head) -> float:
        """Return the volume of the part inside the skull."""
        count = 2000
        radii = radius_of(self.volume) * np.cbrt((np.arange(count) * 787 % count + 0.5) / count)
        x = self.centre + radii[:, None] * chart.directions(chart.spiral(count, -1.0))
        return float(self.volume * np.mean(head.layer_at(x) == BRAIN))


@dataclass(frozen=True, eq=False)
class Lesion:
    """A fitted ball. Its volumes count only what lies inside the skull."""

    ball: Ball
    volume: float
    volume_interval: tuple[float, float]
    centre_interval: Floats
    """(2, 3): the lower and the upper end along each axis."""
    unexplained: float
    """The part of the change, beyond the noise, that the ball does not explain."""

    @property
    def explains(self) -> bool:
        """Whether one lesion is enough."""
        return self.unexplained < _TOLERATED


class _Fit(NamedTuple):
    """The best ball, with the weighted residual and its Jacobian by centimetres and log volume."""

    ball: Ball
    jacobian: Floats
    residual: Floats


type NonlinearSignal = Callable[[Ball], tuple[Floats, Floats]]
"""A ball's nonlinear signal, and columns for that signal's uncertainty, as the fitter's rows."""


class LesionFitter:
    """Fits balls to cleaned, whitened changes, given the Jacobian (rows, brain nodes) to match."""

    def __init__(
        self,
        head: Head,
        balls: Balls,
        jacobian: NodalJacobian,
        observation: Observation,
        first: Ball | None,
    ) -> None:
        self._head, self._balls, self._first = head, balls, first
        self._freedom, self._caution = observation.freedom, observation.caution
        self._jacobian = jacobian
        probes = balls.probes(balls.brain.tissue_volumes, _PLACES, _SPACING)
        templates = jacobian.times(probes.changes).T
        self._places, self._strength = probes.points, np.linalg.norm(templates, axis=1) + 1e-30
        self._filters = templates / self._strength[:, None]
        self._before = 0.0 if first is None else self._linear(first)
        self._ignored = np.empty((templates.shape[1], 0))

    def ignoring(self, columns: Floats) -> Self:
        """Return a fitter that also projects out some columns, where they exceed the noise."""
        vectors, sizes, _ = np.linalg.svd(self.visible(columns), full_matrices=False)
        blind, other = vectors[:, sizes > 1], copy(self)
        other._ignored = np.hstack([self._ignored, blind])
        other._freedom = self._freedom - blind.shape[1]
        other._jacobian = self._jacobian.without(blind)
        filters = self._filters - self._filters @ blind @ blind.T
        norms = np.linalg.norm(filters, axis=1) + 1e-30
        other._filters, other._strength = filters / norms[:, None], self._strength * norms
        other._before = 0.0 if self._first is None else other._linear(self._first)
        return other

    def visible(self, change: Floats) -> Floats:
        """Return a change, or columns of them, without what is ignored."""
        return change - self._ignored @ (self._ignored.T @ change)

    def scan(self, change: Floats) -> Floats:
        """Return the evidence for a lesion at each place, in standard deviations.

        If the best place leaves more than noise, the noise is taken to be that much larger.
        """
        scores = self._filters @ change
        variance = (change @ change - np.max(scores**2)) / max(self._freedom - 1, 1)
        return scores / max(np.sqrt(max(float(variance), 1.0)), self._caution)

    def fit(
        self,
        change: Floats,
        nonlinear: NonlinearSignal | None = None,
        size_error: float = _SIZE_ERROR,
    ) -> Lesion | None:
        """Return the lesion, or None if the data show none.

        Without `nonlinear` the fit is linear, and `size_error` must allow for that.
        """
        scores = self.scan(change := self.visible(change))
        if self._first is not None:
            start = self._first
        elif scores.max() < max(detection.THRESHOLD, -float(scores.min())):
            return None
        else:
            best = np.argmax(scores)
            start = Ball(self._places[best], self._filters[best] @ change / self._strength[best])
        fit = self._refine(start, change, 1.0, np.eye(len(change)))
        if nonlinear is not None:
            for _ in range(_CORRECTIONS):
                before = fit.ball
                fit = self._corrected(before, change, nonlinear)
                if _settled(before, fit.ball):
                    break
        return self._described(fit, change, size_error)

    def _corrected(self, ball: Ball, change: Floats, nonlinear: NonlinearSignal) -> _Fit:
        """Fit again, with the linear model made to agree with the nonlinear one at `ball`."""
        signal, model_errors = map(self.visible, nonlinear(ball))
        linear = self._linear(ball) - self._before
        gain = float(np.clip((signal @ linear + 1) / (linear @ linear + 1), 0.3, 3))
        target = change - signal + gain * linear
        fit = self._refine(ball, target, gain, Whitener.of(model_errors).matrix)
        if self._unexplained(fit.residual, change) < _TOLERATED:
            return fit
        # The model errors would be spent on whatever else is in the data, and lead the ball astray.
        return self._refine(ball, target, gain, np.eye(len(change)))

    def _unexplained(self, residual: Floats, change: Floats) -> float:
        freedom = max(self._freedom - 4, 1)
        excess = max(residual @ residual - freedom - 4 * np.sqrt(2 * freedom), 0.0)
        return float(np.sqrt(excess / max(change @ change - freedom, excess, 1.0)))

    def _linear(self, ball: Ball) -> Floats:
        return self._jacobian.at(*self._balls.change(ball.centre, ball.volume))

    def _refine(self, start: Ball, target: Floats, gain: float, weights: Floats) -> _Fit:

        def ball(p: Floats) -> Ball:
            return Ball(p[:3] / 100, float(np.exp(p[3])))

        def residuals(p: Floats) -> Floats:
            here = ball(p)
            above = self._head.height_above(here.centre[None], BRAIN)[0]
            outside = max(above, -self._head.above_bottom(here.centre), 0)
            moved = np.zeros(3) if self._first is None else here.centre - self._first.centre
            misfit = weights @ (gain * (self._linear(here) - self._before) - target)
            return np.concatenate([misfit, moved / _WANDER, [outside / 5e-4]])

        volume = np.clip(start.volume, 1.01 * _LEAST, _MOST / 1.01)
        first = np.append(100 * start.centre, np.log(volume))
        bounds = [-np.inf] * 3 + [np.log(_LEAST)], [np.inf] * 3 + [np.log(_MOST)]

        def slopes(p: Floats) -> Floats:  # over a millimetre, which spans the ripple of the mesh
            differences = [residuals(p + h) - residuals(p - h) for h in 0.1 * np.eye(4)]
            return np.column_stack(differences) / 0.2

        best = least_squares(residuals, first, slopes, bounds, ftol=1e-4, xtol=1e-4, max_nfev=25)
        return _Fit(ball(best.x), best.jac, best.fun[: len(target)])

    def _described(self, fit: _Fit, change: Floats, size_error: float) -> Lesion:
        (ball, jacobian, residual), freedom = fit, max(self._freedom - 4, 1)
        covariance = np.linalg.inv(jacobian.T @ jacobian + np.diag(_VAGUE))
        deviations = np.sqrt(covariance.diagonal() * np.maximum(residual @ residual / freedom, 1.0))
        grown = min(abs(1 - self._first.volume / ball.volume), 1.0) if self._first else 1.0
        half = HALF_WIDTH * np.hypot(deviations, [100 * _PLACE_ERROR] * 3 + [grown * size_error])
        volume = ball.inside(self._head)
        sizes = np.clip(ball.volume * np.exp([-half[3], half[3]]), 0, 10 * _MOST)
        low, high = (replace(ball, volume=size).inside(self._head) for size in sizes)
        return Lesion(
            ball,
            volume,
            (min(low, volume), max(high, volume)),
            ball.centre + np.outer([-1, 1], half[:3] / 100),
            self._unexplained(residual, change),
        )


def _settled(before: Ball, after: Ball) -> bool:
    moved = np.linalg.norm(after.centre - before.centre)
    return bool(abs(np.log(after.volume / before.volume)) < 0.15 and moved < 0.003)
