"""Which layouts are admissible, and optimisation among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.optimize import minimize

from eit_oed.arrays import Floats, Ints
from eit_oed.geometry import chart, wearable
from eit_oed.geometry.head import Head
from eit_oed.geometry.wearable import Obstacles, away

MARGIN = 2e-6
"""Optimisers keep this much more room (m) than is asked for, so rounding never breaks a rule."""
_TOLERANCE = 1e-9
_CENTIMETRE = 0.01
_FARTHEST = 2.5
"""On a whole head, one run moves an electrode at most this far from its chart's pole."""


@dataclass(frozen=True, eq=False)
class Constraints:
    """What a layout must respect, on every head that it is meant for.

    Centres stay 2R + gap apart, and R + gap from each obstacle and keep-out ball. The scalp
    curves away from these chords, so the rims keep the gap too.
    """

    heads: Sequence[Head]
    radius: float
    gap: float
    keep_out: Floats = field(default_factory=lambda: np.empty((0, 4)))
    """Rows of centre and radius."""
    fixed: tuple[int, ...] = ()
    """Electrodes that stay where they are, also where a search would not put one."""
    worn: bool = True
    """Whether electrodes must be where they can be worn, or only somewhere on the scalp."""

    @property
    def lowest(self) -> float:
        """The least z of a direction that points at the scalp of every head."""
        return max(head.lowest for head in self.heads)

    def sites(self, count: int, margin: float = 0.0) -> Floats:
        """Spread chart points over all heads, `count` to a hemisphere, `margin` above its edge."""
        return chart.spiral(round(count * (1 - self.lowest)), self.lowest + margin)

    def movable(self, count: int) -> Ints:
        """Return the indices of the electrodes that are not fixed."""
        return np.setdiff1d(np.arange(count), self.fixed)

    def site_room(self, points: Floats) -> Floats:
        """Return the room (n, 1 + balls) of lone electrodes: to the heads' obstacles, and balls."""
        rooms = []
        for head, obstacles in zip(self.heads, self._obstacles, strict=True):
            distances = obstacles.distances(head.surface(points))
            barred, balls = np.hsplit(distances, [len(obstacles.names)])
            rooms.append(np.column_stack([barred.min(axis=1, initial=1.0), balls]))
        return np.min(rooms, axis=0) - self.radius - self.gap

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
        """Return rows of electrode and column of `site_room`, for each lack of room."""
        room = self.site_room(points)
        room[list(self.fixed), 0] = 0
        return np.argwhere(room < -_TOLERANCE)

    def admits(self, points: Floats) -> bool:
        """Tell whether a layout keeps every rule."""
        finite = bool(np.isfinite(points).all())
        return finite and not (self.collisions(points).size or self.trespasses(points).size)

    def room(self, points: Floats) -> Floats:
        """Return, as one vector, every clearance that a movable electrode takes part in."""
        free, first, second = _moving(len(points), tuple(self.fixed))
        parts = []
        for head, obstacles in zip(self.heads, self._obstacles, strict=True):
            x = head.surface(points)
            apart = np.linalg.norm(x[first] - x[second], axis=1) - 2 * self.radius - self.gap
            parts += [apart, obstacles.distances(x[free]).ravel() - self.radius - self.gap]
        return np.concatenate(parts)

    def room_jacobian(self, points: Floats) -> Floats:
        """Return ∂room/∂s, of shape (clearances, M, 2)."""
        free, first, second = _moving(len(points), tuple(self.fixed))
        parts = []
        for head, obstacles in zip(self.heads, self._obstacles, strict=True):
            x, tangents = head.surface(points), head.tangents(points)
            pairs = np.zeros((len(first), len(points), 2))
            apart = away(x[first] - x[second])
            for ends, sign in ((first, 1), (second, -1)):
                pairs[np.arange(len(ends)), ends] = sign * np.matvec(tangents[ends], apart)
            outward = obstacles.normals(x[free])
            sites = np.zeros((*outward.shape[:2], len(points), 2))
            sites[np.arange(len(free)), :, free] = outward @ tangents[free].mT
            parts += [pairs, sites.reshape(-1, len(points), 2)]
        return np.concatenate(parts)

    @cached_property
    def _obstacles(self) -> list[Obstacles]:
        """Each head's own obstacles, which have names, and then the keep-out balls."""
        own = map(wearable.unwearable if self.worn else wearable.edge, self.heads)
        return [Obstacles(o.planes, np.vstack([o.balls, self.keep_out]), o.names) for o in own]


@lru_cache(maxsize=8)
def _moving(count: int, fixed: tuple[int, ...]) -> tuple[Ints, Ints, Ints]:
    """Return the electrodes that move, and both ends of each pair with one of those in it."""
    moves = np.ones(count, dtype=bool)
    moves[list(fixed)] = False
    first, second = np.nonzero(np.triu(moves[:, None] | moves, 1))
    return np.flatnonzero(moves), first, second


def minimise(
    function: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    constraints: Constraints,
    *,
    iterations: int,
    tolerance: float,
) -> Floats:
    """Minimise a function of the layout by SLSQP, with the clearances as constraints.

    `function` returns its value and its gradient (M, 2). A run that ends early may return a
    layout that is not admissible.
    """
    free = constraints.movable(len(start))
    if not free.size:
        return start

    # Each electrode moves in the chart of the hemisphere that it starts in.
    south = chart.southern(start[free]) & (constraints.lowest < 0)
    bound = 1.0 if constraints.lowest == 0 else _FARTHEST

    def layout(x: Floats) -> Floats:
        points = start.copy()
        points[free] = chart.mirrored(x.reshape(-1, 2), south)
        return points

    def by_x(by_points: Floats, x: Floats) -> Floats:
        rows = by_points[..., free, :]
        if south.any():
            mirror = chart.mirror_jacobian(x.reshape(-1, 2), south)
            rows = rows[..., :1] * mirror[:, 0] + rows[..., 1:] * mirror[:, 1]
        return rows.reshape(*rows.shape[:-2], x.size)

    def objective(x: Floats) -> tuple[float, Floats]:
        x = np.clip(x, -bound, bound)
        value, gradient = function(layout(x))
        return value, by_x(gradient, x)

    def room(x: Floats) -> Floats:
        return (constraints.room(layout(x)) - MARGIN) / _CENTIMETRE

    def room_jacobian(x: Floats) -> Floats:
        return by_x(constraints.room_jacobian(layout(x)), x) / _CENTIMETRE

    values: list[float] = []

    def stop_if_stalled(intermediate_result: Any) -> None:
        """SLSQP can search along a line of rounding errors until its iterations run out."""
        values.append(intermediate_result.fun)
        stalled = len(values) > 3 and np.ptp(values[-4:]) < tolerance
        if stalled and constraints.admits(layout(intermediate_result.x)):
            raise StopIteration

    result = minimize(
        objective,
        chart.mirrored(start[free], south).ravel(),
        jac=True,
        method="SLSQP",
        bounds=[(-bound, bound)] * (2 * free.size),
        constraints={"type": "ineq", "fun": room, "jac": room_jacobian},
        callback=stop_if_stalled,
        options={"maxiter": iterations, "ftol": tolerance},
    )
    return layout(result.x)


def project(points: Floats, constraints: Constraints) -> Floats | None:
    """Return an admissible layout nearest to `points`, or None if none is found."""
    if constraints.admits(points):
        return points
    south = chart.southern(points) & (constraints.lowest < 0)
    origin = chart.mirrored(points, south)
    metric = (1 + np.sum(origin**2, axis=1, keepdims=True)) ** -2

    def distance(trial: Floats) -> tuple[float, Floats]:
        step = chart.mirrored(trial, south) - origin
        pull = np.matvec(chart.mirror_jacobian(trial, south), metric * step)
        return float(np.sum(metric * step * step) / 2), pull

    nearest = minimise(distance, points, constraints, iterations=60, tolerance=1e-8)
    return nearest if constraints.admits(nearest) else None
