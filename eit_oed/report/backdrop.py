"""What the pictures are drawn from. This module loads no plotting library."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.geometry.clearance import Constraints
from eit_oed.geometry.head import Head
from eit_oed.meshing.layers import BrainMesh
from eit_oed.report.colours import ELECTRODE, FEED, FIXED


@dataclass(frozen=True, eq=False)
class Backdrop:
    """What stays the same in all pictures of a run."""

    head: Head
    brain: BrainMesh
    roi: Floats
    """At each node of the brain: 1 inside the ROI and 0 outside."""
    constraints: Constraints
    numbers: list[int]
    """Those of the electrodes."""
    study: dict[str, Any]
    warnings: list[str]

    def layout(self, title: str, points: Floats, currents: Floats) -> "Layout":
        """Colour electrodes by whether they are fixed, or feed every one of the `currents`."""
        feeds = np.flatnonzero(np.all(currents != 0, axis=0)).tolist()
        colours = [
            FIXED if m in self.constraints.fixed else FEED if [m] == feeds else ELECTRODE
            for m in range(len(points))
        ]
        return Layout(title, points, colours, self.numbers)

    @cached_property
    def partial_roi(self) -> bool:
        """Whether the ROI is less than the whole brain, and so worth drawing."""
        return bool(np.average(self.roi, weights=self.brain.tissue_volumes) < 0.98)

    @cached_property
    def focus(self) -> Floats:
        """A point in the middle of the ROI, or of its right part if it has two."""
        nodes, weights = self.brain.nodes, self.roi * self.brain.tissue_volumes
        centroid = np.average(nodes, axis=0, weights=weights)
        if np.linalg.norm(nodes[weights > 0] - centroid, axis=1).min() < 0.007:
            return centroid
        return np.average(nodes, axis=0, weights=weights * (nodes[:, 0] >= centroid[0]))


@dataclass(frozen=True, eq=False)
class Picture:
    """One measurement, and what is known of the conductivity from it."""

    points: Floats
    truth: Callable[[Floats], Floats] | None
    change: Floats | None = None
    variance: Floats | None = None
    centre: Floats | None = None
    """Where to slice: the anomaly, or else the first inclusion."""
    lesion: tuple[Floats, float] | None = None
    """The centre and the radius of the fitted ball."""


@dataclass(frozen=True, eq=False)
class Layout:
    """Electrodes to draw."""

    title: str
    points: Floats
    colours: list[str]
    numbers: list[int]


@dataclass(frozen=True, eq=False)
class Maps:
    """What a layout achieves at each of the brain's nodes."""

    deviation: Floats
    """The posterior standard deviation, in S/m."""
    detectable: Floats
    """The least detectable bleed in m³. It holds in the ROI."""
