"""What a search may change, and what it returns."""

from dataclasses import dataclass, field

import numpy as np

from eit_oed.arrays import Floats, round_significant
from eit_oed.bayes.design import Design, Score
from eit_oed.geometry.clearance import Constraints


@dataclass(frozen=True, eq=False)
class DesignSpace:
    """The admissible designs."""

    constraints: Constraints
    sites: Floats | None = None
    """The chart points of a cap, if electrodes can go nowhere else."""
    amplitude: float | None = None
    """The most that a pattern may inject, if the currents are optimised too."""
    pairs: bool = False
    """Whether the search chooses the two electrodes of each injection."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """The end of a search."""

    design: Design
    history: list[Score]
    """The remeshed scores of the start and of each improvement on it."""
    stop_reason: str
    minima: list[float] = field(default_factory=list)
    """The fast model's loss at the end of each start, over the best that it found."""


def rounded_gradient(points: Floats, gradient: Floats, digits: int) -> Floats:
    """Round a gradient, allowing for how the chart stretches below the equator."""
    stretch = np.maximum(np.vecdot(points, points), 1)[:, None]
    return round_significant(gradient * stretch, digits) / stretch
