"""A ball of blood, or of another known conductivity, as a linear change on the brain's nodes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from eit_oed.arrays import Floats, Ints
from eit_oed.geometry.tissues import BRAIN_TISSUES
from eit_oed.meshing.layers import BrainMesh

_PROBE = 4e-6
"""The volume (m³) of the ball whose signal, in proportion, stands for a small bleed's."""


@dataclass(frozen=True, eq=False)
class Probes:
    """Small bleeds at some places."""

    points: Floats
    changes: sparse.csc_array
    """(nodes, places): the change κ for each m³ of brain tissue that bleeds."""

    def interpolate(self, values: Floats, x: Floats) -> Floats:
        """Interpolate positive values at the places to points (n, 3), by inverse distance."""
        distance, near = KDTree(self.points).query(x, k=list(range(1, min(6, len(values)) + 1)))
        weights = 1 / (distance**2 + 0.003**2) ** 1.5
        return np.exp(np.average(np.log(values)[near], axis=1, weights=weights))


class Balls:
    """Balls of one conductivity in one brain."""

    def __init__(self, brain: BrainMesh, tissues: Floats, conductivity: float) -> None:
        self.brain, self.conductivity = brain, conductivity
        self._tree = KDTree(brain.nodes)
        self._edge = 0.6 * float(np.cbrt(brain.volumes.sum() / len(brain.nodes)))
        sigma = tissues[list(BRAIN_TISSUES)]
        # A ball distorts the field in which it lies, and so shows less than its own contrast.
        kappa = 3 * sigma * (conductivity - sigma) / (conductivity + 2 * sigma)
        integrals = brain.volumes * (brain.mixture.fractions[:, BRAIN_TISSUES] @ kappa)
        self._contrast = brain.at_nodes(integrals) / np.maximum(brain.tissue_volumes, 1e-15)

    def change(self, centre: Floats, volume: float) -> tuple[Ints, Floats]:
        """Return the nodes that a ball touches, and κ there. Both are continuous in the ball."""
        nodes, shares = self._shares(centre, volume)
        return nodes, shares * self._contrast[nodes]

    def probes(self, weights: Floats, most: int, spacing: float) -> Probes:
        """Spread up to `most` probes evenly over the nodes that hold much of some `weights`."""
        share = weights / self.brain.node_volumes
        inside = self.brain.nodes[share >= min(0.5, share.max() / 2)]
        points = farthest_points(inside, most, spacing)
        rows, values = [], []
        for centre in points:
            nodes, shares = self._shares(centre, _PROBE)
            blood = np.maximum(shares @ self.brain.tissue_volumes[nodes], 1e-15)
            rows.append(nodes)
            values.append(shares * self._contrast[nodes] / blood)
        arrays = np.concatenate(values), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
        return Probes(points, sparse.csc_array(arrays, shape=(len(self.brain.nodes), len(points))))

    def _shares(self, centre: Floats, volume: float) -> tuple[Ints, Floats]:
        """A ball whose edge is a ramp as wide as a cell, scaled to the given volume."""
        radius = max(radius_of(volume), self._edge)
        nodes = np.array(self._tree.query_ball_point(centre, radius + self._edge), dtype=int)
        distance = np.linalg.norm(self.brain.nodes[nodes] - centre, axis=1)
        ramp = np.minimum((radius + self._edge - distance) / (2 * self._edge), 1)
        return nodes, ramp * volume / (4 / 3 * np.pi * radius * (radius**2 + self._edge**2))


def radius_of(volume: float) -> float:
    """Return the radius of a ball."""
    return float(np.cbrt(3 * volume / (4 * np.pi)))


def farthest_points(x: Floats, most: int, spacing: float) -> Floats:
    """Take the middle one of some points, and then always the farthest from those taken."""
    taken = [int(np.argmin(np.linalg.norm(x - x.mean(axis=0), axis=1)))]
    squares = np.full(len(x), np.inf)
    while len(taken) < most:
        squares = np.minimum(squares, cdist(x[taken[-1:]], x, "sqeuclidean")[0])
        if squares.max() < spacing**2:
            break
        taken.append(int(np.argmax(squares)))
    return x[taken]
