"""A head: three smooth surfaces about one origin, closed or cut at z = 0, and its tissues."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eit_oed.arrays import Floats, Ints, Mask, unit
from eit_oed.geometry import chart
from eit_oed.geometry.frames import Scan
from eit_oed.geometry.radii import Radius
from eit_oed.geometry.tissues import BRAIN, BRAIN_TISSUES, SCALP, Interior, Voxels

LANDMARKS = ("NAS", "LPA", "RPA", "INI")


@dataclass(frozen=True, eq=False)
class Opening:
    """A hole in the skull, from a burr hole to a craniectomy."""

    centre: Floats
    """On the scalp, over the hole's middle."""
    radius: float
    """Of the ball about the centre that holds all scalp over the hole."""
    area: float
    """Of the missing bone, in m²."""


@dataclass(frozen=True, eq=False)
class Head:
    """The outer surfaces of scalp, skull and the space inside it, as radii about the origin.

    A whole head is closed. A dome is the same, but cut off by the plane z = 0.
    """

    name: str
    coefficients: Floats
    """For each of the three layers, those of a `Radius`, in metres."""
    scan: Scan | None = None
    fiducials: Floats | None = None
    """(4, 3), in the order of `LANDMARKS`. A row is NaN where it was not measured."""
    interior: Interior | None = None
    """None if all inside the skull is one uniform brain."""
    faceless: bool = False
    """A phantom, on which an electrode can be worn anywhere."""
    bone: Voxels | None = None
    """The percentage of bone, of face and spine, in the scalp's layer. None if there is none."""
    openings: tuple[Opening, ...] = ()
    """Holes in the skull, which its smooth surfaces bridge."""

    @property
    def closed(self) -> bool:
        """Whether this is a whole head, and not a dome."""
        return self.coefficients.ndim == 4

    @property
    def lowest(self) -> float:
        """The least z of a unit vector that points at the scalp."""
        return -1.0 if self.closed else 0.0

    @cached_property
    def _radii(self) -> list[Radius]:
        return [Radius(layer) for layer in self.coefficients]

    def spiral(self, count: int) -> Floats:
        """Return chart points all over the scalp, `count` to a hemisphere."""
        return chart.spiral(round(count * (1 - self.lowest)), self.lowest)

    def radius(self, points: Floats, layer: int = SCALP) -> Floats:
        """Return the distance from the origin to a layer's outer surface, at chart points."""
        return self._radii[layer](points)

    def surface(self, points: Floats, layer: int = SCALP) -> Floats:
        """Lift chart points (..., 2) onto a layer's outer surface (..., 3)."""
        return self.radius(points, layer)[..., None] * chart.directions(points)

    def tangents(self, points: Floats, layer: int = SCALP) -> Floats:
        """Return ∂surface/∂s, of shape (n, 2, 3)."""
        radius = self._radii[layer]
        turning = radius(points)[:, None, None] * chart.direction_derivatives(points)
        return turning + radius.slope(points)[:, :, None] * chart.directions(points)[:, None, :]

    def normals(self, points: Floats, layer: int = SCALP) -> Floats:
        """Return the outward unit normals (n, 3)."""
        tangents = self.tangents(points, layer)
        return unit(np.cross(tangents[:, 0], tangents[:, 1]))

    def facing(self, points: Floats, layer: int = SCALP) -> Floats:
        """Return the cosine between the normal and the ray from the origin."""
        return np.sum(self.normals(points, layer) * chart.directions(points), axis=1)

    def upper_area(self, layer: int = SCALP) -> float:
        """Return the area of a layer's outer surface above z = 0, in m²."""
        points = chart.spiral(500)
        stretch = self.radius(points, layer) ** 2 / self.facing(points, layer)
        return float(2 * np.pi * stretch.mean())

    def volume(self, layer: int = SCALP) -> float:
        """Return the volume inside a layer's outer surface, in m³."""
        solid_angle = 2 * np.pi * (1 - self.lowest)
        return float(solid_angle / 3 * np.mean(self.radius(self.spiral(500), layer) ** 3))

    def above_bottom(self, x: Floats) -> Floats:
        """Return how far points (..., 3) lie above a dome's flat bottom. A whole head has none."""
        return np.full(x.shape[:-1], np.inf) if self.closed else x[..., 2]

    def from_core(self, x: Floats) -> Floats:
        """Return the rays (n, 3) along which `height_above` measures.

        They start at the origin. Below a dome, whose surface goes on as a wall, they are level.
        """
        height = x[:, 2] + 1e-18 if self.closed else np.maximum(x[:, 2], 1e-12)
        return np.column_stack([x[:, :2], height])

    def height_above(self, x: Floats, layer: int = SCALP) -> Floats:
        """Return how far points (n, 3) lie outside a layer's outer surface."""
        rays = self.from_core(x)
        return np.linalg.norm(rays, axis=1) - self.radius(chart.from_vectors(rays), layer)

    def layer_at(self, x: Floats) -> Ints:
        """Return the layer that holds each point (n, 3), or −1 outside the head."""
        rays = self.from_core(x)
        reach, points = np.linalg.norm(rays, axis=1), chart.from_vectors(rays)
        inside = sum((reach <= self.radius(points, layer)).astype(int) for layer in range(3))
        return np.where(self.above_bottom(x) >= 0, inside - 1, -1)

    def tissue_at(self, x: Floats) -> Ints:
        """Return the tissue at each point (n, 3), or −1 outside the head."""
        tissues = self.layer_at(x)
        within = tissues == BRAIN
        tissues[within] = self.intracranial(x[within])
        return tissues

    def intracranial(self, x: Floats) -> Ints:
        """Return the tissue at points (n, 3) that are known to lie inside the skull."""
        return np.full(len(x), BRAIN, np.uint8) if self.interior is None else self.interior(x)

    def is_brain(self, x: Floats) -> Mask:
        """Tell which of some points (n, 3) inside the skull are brain tissue."""
        return np.isin(self.intracranial(x), BRAIN_TISSUES)

    def nearest(self, x: Floats) -> Floats:
        """Return the chart points of the scalp nearest to points (n, 3) that lie close to it."""
        points = chart.from_vectors(x)
        south = chart.southern(points)
        for _ in range(12):
            upper = chart.mirrored(points, south)
            tangents = chart.mirror_jacobian(upper, south) @ self.tangents(points)
            pull = tangents @ (x - self.surface(points))[:, :, None]
            step = 0.7 * np.linalg.solve(tangents @ tangents.mT, pull)[:, :, 0]
            points = chart.mirrored(upper + step, south)
        return points
