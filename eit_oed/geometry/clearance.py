"""Which layouts are admissible, and optimisation among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import minimize

from eit_oed.arrays import Floats, Ints
from eit_oed.geometry.head import Head

MARGIN = 2e-6
"""Optimisers keep this much more room (m) than is asked for, so rounding never breaks a rule."""
_TOLERANCE = 1e-9
_CENTIMETRE = 0.01


@dataclass(frozen=True, eq=False)
class Rules:
    """What a layout must respect, on every head that it is meant for.

    Centres stay 2R + gap apart, R + gap above the bottom and R + gap outside each keep-out
    ball. The scalp curves away from these chords, so the rims keep the gap too.
    """

    heads: Sequence[Head]
    radius: float
    gap: float
    keep_out: Floats = field(default_factory=lambda: np.empty((0, 4)))
    """Rows of centre and radius."""
    fixed: tuple[int, ...] = ()

    def movable(self, count: int) -> Ints:
        """Return the indices of the electrodes that are not fixed."""
        return np.setdiff1d(np.arange(count), self.fixed)

    def site_room(self, points: Floats) -> Floats:
        """Return the room (n, 1 + balls) of lone electrodes to the bottom and to each ball."""
        return np.stack([self._site_room(head.surface(points)) for head in self.heads]).min(axis=0)

    def pair_room(self, points: Floats, others: Floats) -> Floats:
        """Return the room (n, k) between electrodes at two sets of points."""
        chords = [head.surface(points)[:, None] - head.surface(others) for head in self.heads]
        return np.linalg.norm(chords, axis=-1).min(axis=0) - 2 * self.radius - self.gap

    def vacant(self, sites: Floats, taken: Floats) -> Ints:
        """Return the indices of the sites where one more electrode fits."""
        room = np.hstack([self.site_room(sites), self.pair_room(sites, taken)])
        return np.flatnonzero(room.min(axis=1) >= -_TOLERANCE)

    def collisions(self, points: Floats) -> Ints:
        """Return the pairs (k, 2) of electrodes that are too close."""
        return np.argwhere(np.triu(self.pair_room(points, points) < -_TOLERANCE, 1))

    def trespasses(self, points: Floats) -> Ints:
        """Return rows of electrode and obstacle: 0 is the bottom edge, 1 the first ball."""
        return np.argwhere(self.site_room(points) < -_TOLERANCE)

    def admits(self, points: Floats) -> bool:
        """Tell whether a layout keeps every rule."""
        finite = bool(np.isfinite(points).all())
        return finite and not (self.collisions(points).size or self.trespasses(points).size)

    def room(self, points: Floats) -> Floats:
        """Return, as one vector, every clearance that a movable electrode takes part in."""
        free, first, second = self._indices(len(points))
        parts = []
        for head in self.heads:
            x = head.surface(points)
            apart = np.linalg.norm(x[first] - x[second], axis=1) - 2 * self.radius - self.gap
            parts += [apart, self._site_room(x[free]).ravel()]
        return np.concatenate(parts)

    def room_jacobian(self, points: Floats) -> Floats:
        """Return ∂room/∂s, of shape (clearances, M, 2)."""
        free, first, second = self._indices(len(points))
        parts = []
        for head in self.heads:
            x, tangents = head.surface(points), head.tangents(points)
            pairs = np.zeros((len(first), len(points), 2))
            apart = _away(x[first] - x[second])
            for ends, sign in ((first, 1), (second, -1)):
                pairs[np.arange(len(ends)), ends] = sign * np.matvec(tangents[ends], apart)
            up = np.broadcast_to([0.0, 0.0, 1.0], (len(free), 1, 3))
            outward = np.hstack([up, _away(x[free, None] - self.keep_out[:, :3])])
            sites = np.zeros((*outward.shape[:2], len(points), 2))
            sites[np.arange(len(free)), :, free] = outward @ tangents[free].mT
            parts += [pairs, sites.reshape(-1, len(points), 2)]
        return np.concatenate(parts)

    def _indices(self, count: int) -> tuple[Ints, Ints, Ints]:
        moves = np.ones(count, dtype=bool)
        moves[list(self.fixed)] = False
        first, second = np.nonzero(np.triu(moves[:, None] | moves, 1))
        return np.flatnonzero(moves), first, second

    def _site_room(self, x: Floats) -> Floats:
        balls = np.linalg.norm(x[:, None] - self.keep_out[:, :3], axis=2) - self.keep_out[:, 3]
        return np.hstack([x[:, 2:], balls]) - self.radius - self.gap


def _away(chords: Floats) -> Floats:
    nudged = chords + np.array([1e-12, 2e-12, 0.0])  # coincident points part in some direction
    return nudged / np.linalg.norm(nudged, axis=-1, keepdims=True)


def minimise(
    function: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    rules: Rules,
    *,
    iterations: int,
    tolerance: float,
) -> Floats:
    """Minimise a function of the layout by SLSQP, with the clearances as constraints.

    `function` returns its value and its gradient (M, 2). A run that ends early may return a
    layout that is not admissible.
    """
    free = rules.movable(len(start))
    if not free.size:
        return start

    def layout(x: Floats) -> Floats:
        points = start.copy()
        points[free] = x.reshape(-1, 2)
        return points

    def objective(x: Floats) -> tuple[float, Floats]:
        value, gradient = function(layout(np.clip(x, -1, 1)))
        return value, gradient[free].ravel()

    def room(x: Floats) -> Floats:
        return (rules.room(layout(x)) - MARGIN) / _CENTIMETRE

    def room_jacobian(x: Floats) -> Floats:
        return rules.room_jacobian(layout(x))[:, free].reshape(-1, x.size) / _CENTIMETRE

    values: list[float] = []

    def stop_if_stalled(intermediate_result: Any) -> None:
        """SLSQP can search along a line of rounding errors until its iterations run out."""
        values.append(intermediate_result.fun)
        stalled = len(values) > 3 and np.ptp(values[-4:]) < tolerance
        if stalled and rules.admits(layout(intermediate_result.x)):
            raise StopIteration

    result = minimize(
        objective,
        start[free].ravel(),
        jac=True,
        method="SLSQP",
        bounds=[(-1, 1)] * (2 * free.size),
        constraints={"type": "ineq", "fun": room, "jac": room_jacobian},
        callback=stop_if_stalled,
        options={"maxiter": iterations, "ftol": tolerance},
    )
    return layout(result.x)


def project(points: Floats, rules: Rules) -> Floats | None:
    """Return an admissible layout nearest to `points`, or None if none is found."""
    if rules.admits(points):
        return points
    metric = (1 + np.sum(points**2, axis=1, keepdims=True)) ** -2

    def distance(trial: Floats) -> tuple[float, Floats]:
        pull = metric * (trial - points)
        return float(np.sum(pull * (trial - points)) / 2), pull

    nearest = minimise(distance, points, rules, iterations=60, tolerance=1e-8)
    return nearest if rules.admits(nearest) else None
