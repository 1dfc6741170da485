"""Local searches on the fast model, and the moves that a gradient cannot make."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from eit_oed.arrays import Floats, Ints
from eit_oed.bayes.design import Design, Objective
from eit_oed.geometry import chart, clearance
from eit_oed.search import currents
from eit_oed.search.space import DesignSpace

_TOLERANCE = 1e-4
"""A change of log loss that counts as none."""
_NEIGHBOURS, _SPRINT = 6, 8
_DENSE = 350
"""On a cap with more sites, electrodes slide freely and snap to them, and try only near ones."""
_MOST_TRIALS = 24
"""Of one kind of move."""


@dataclass(frozen=True, eq=False)
class LocalSearch:
    """Improves designs within a space. Every method returns an admissible design."""

    objective: Objective
    space: DesignSpace
    iterations: int
    sites: Floats
    """Where an electrode may be relocated to."""
    odds: Floats
    """How promising each site is."""

    def loss(self, design: Design) -> float:
        """Return the fast model's loss."""
        return self.objective(design, False).loss

    def settle(self, design: Design, rng: np.random.Generator) -> Design:
        """Return a design that neither small moves, renumbering nor other currents improve."""
        design = self.slide(design)
        for _ in range(4 if self.space.amplitude or self.space.pairs else 2):
            rewired = self._rewire(design, rng, settled=True)
            if np.log(self.loss(design) / self.loss(rewired)) < 2 * _TOLERANCE:
                return rewired
            design = self.slide(rewired)
        return design

    def sprint(self, design: Design, rng: np.random.Generator) -> Design:
        """Return a design that has come far enough to tell how good its minimum will be.

        The protocol is chosen first, since the feed's place decides that more than any other.
        """
        brief = replace(self, iterations=max(self.iterations // _SPRINT, 1))
        return brief.slide(self._rewire(design, rng))

    def relocate(self, design: Design, rng: np.random.Generator) -> Design:
        """Move one of the least useful electrodes to the best of some vacant sites."""
        movable = self.space.constraints.movable(len(design.points))
        movable = rng.permutation(movable)[:_MOST_TRIALS]
        if len(design.points) > 2:
            movable = movable[np.argsort([self.loss(design.without(m)) for m in movable])]
        if not movable.size:
            return design
        electrode = movable[min(rng.geometric(0.4), len(movable)) - 1]
        vacant = self.space.constraints.vacant(self.sites, design.points)
        if not vacant.size:
            return design
        odds = self.odds[vacant] / self.odds[vacant].sum()
        tried = rng.choice(vacant, min(_MOST_TRIALS // 2, len(vacant)), replace=False, p=odds)
        return min(self._placed(design, electrode, tried), key=self.loss)

    def exchange(self, design: Design, neighbours: int | None = None) -> Design:
        """Move electrodes, one at a time, to better sites of the cap until none is left."""
        neighbours = neighbours or (_DENSE if len(self.sites) <= _DENSE else 10 * _NEIGHBOURS)
        for _ in range(self.iterations):
            before = design
            for electrode in self.space.constraints.movable(len(design.points)):
                others = np.delete(design.points, electrode, axis=0)
                nearest = self._vacant_near(design.points[electrode], others)[1 : 1 + neighbours]
                design = self._best(design, self._placed(design, electrode, nearest))
            if design is before:
                break
        return design

    def _vacant_near(self, point: Floats, taken: Floats) -> Ints:
        """Return the vacant ones among the sites around a point, the nearest first."""
        near = np.argsort(-chart.directions(self.sites) @ chart.directions(point))[:_DENSE]
        return near[self.space.constraints.vacant(self.sites[near], taken)]

    def _snapped(self, design: Design) -> list[Design]:
        """Return the design with each electrode on its nearest vacant site, if there is room."""
        points, placed = design.points.copy(), list(self.space.constraints.fixed)
        for electrode in self.space.constraints.movable(len(points)):
            if not (nearest := self._vacant_near(points[electrode], points[placed])).size:
                return []
            points[electrode] = self.sites[nearest[0]]
            placed.append(electrode)
        return [design.moved(points)]

    def slide(self, design: Design) -> Design:
        """Return a design that small moves do not improve."""
        if self.space.sites is None:
            return self._best(design, [slide(self.objective, design, self.space, self.iterations)])
        if len(self.sites) > _DENSE:
            free = slide(self.objective, design, self.space, self.iterations)
            design = self._best(design, self._snapped(free))
        return self.exchange(design, _NEIGHBOURS)

    def _rewire(self, design: Design, rng: np.random.Generator, *, settled: bool = False) -> Design:
        """Try which electrode plays which part in the protocol, and optimise free currents."""
        amplitude = self.space.amplitude
        if self.space.pairs:
            return currents.improve_pairs(self.loss, design, 3 * _MOST_TRIALS, rng)
        feeds = np.flatnonzero(np.all(design.protocol.currents != 0, axis=0))
        swaps = list(combinations(self.space.constraints.movable(len(design.points)), 2))
        if design.protocol.sense is None and feeds.size == 1:  # a star: only the feed stands out
            swaps = [pair for pair in swaps if feeds[0] in pair]
            if settled and len(swaps) > _MOST_TRIALS:  # the layout suits a feed about there
                x = chart.directions(design.points)
                swaps = sorted(swaps, key=lambda pair: -x[pair[0]] @ x[pair[1]])[:_NEIGHBOURS]
        elif amplitude is not None:
            swaps = []
        tried = rng.permutation(len(swaps))[:_MOST_TRIALS]
        design = self._best(design, (_swapped(design, *swaps[i]) for i in tried))
        if amplitude is None:
            return design
        return currents.improve_free(self.objective, design, amplitude, self.iterations)

    def _placed(self, design: Design, electrode: int, sites: Ints) -> Iterator[Design]:
        for site in sites:
            points = design.points.copy()
            points[electrode] = self.sites[site]
            yield design.varied(points)

    def _best(self, design: Design, rivals: Iterable[Design]) -> Design:
        return min([design, *rivals], key=self.loss)


def slide(objective: Objective, design: Design, space: DesignSpace, iterations: int) -> Design:
    """Minimise log loss over the positions by SLSQP. A failed run returns `design` itself."""

    def log_loss(points: Floats) -> tuple[float, Floats]:
        score = objective(design.moved(points), True)
        return float(np.log(score.loss)), score.by_points / score.loss

    points = clearance.minimise(
        log_loss, design.points, space.constraints, iterations=iterations, tolerance=_TOLERANCE
    )
    admissible = clearance.project(points, space.constraints)
    return design if admissible is None else design.moved(admissible)


def _swapped(design: Design, first: int, second: int) -> Design:
    points = design.points.copy()
    points[[first, second]] = points[[second, first]]
    return design.varied(points)
