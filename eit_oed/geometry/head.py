"""A head: three smooth radius functions over a flat bottom."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import NdBSpline
from scipy.sparse.linalg import spsolve

from eit_oed.arrays import Floats, Ints, unit
from eit_oed.geometry import chart
from eit_oed.geometry.frames import Scan

SCALP, SKULL, BRAIN = range(3)
LAYERS = ("scalp", "skull", "brain")
LANDMARKS = ("NAS", "LPA", "RPA", "INI")

SPLINES = 25
"""Cubic B-splines along each axis of the chart: a knot every 8 to 16 mm of an adult's scalp."""


@dataclass(frozen=True, eq=False)
class Head:
    """The outer surfaces of scalp, skull and brain, as radii about the middle of the bottom."""

    name: str
    coefficients: Floats
    """(3, n, n) in metres: a uniform bicubic B-spline on the chart for each layer."""
    scan: Scan | None = None
    fiducials: Floats | None = None
    """(4, 3), in the order of `LANDMARKS`. A row is NaN where it was not measured."""

    @cached_property
    def _splines(self) -> list[NdBSpline]:
        knots = uniform_knots(self.coefficients.shape[1])
        return [NdBSpline((knots, knots), layer, 3) for layer in self.coefficients]

    def radius(self, points: Floats, layer: int = SCALP) -> Floats:
        """Return the distance from the origin to a layer's outer surface, at chart points."""
        return self._splines[layer](points)

    def surface(self, points: Floats, layer: int = SCALP) -> Floats:
        """Lift chart points (..., 2) onto a layer's outer surface (..., 3)."""
        return self.radius(points, layer)[..., None] * chart.directions(points)

    def tangents(self, points: Floats, layer: int = SCALP) -> Floats:
        """Return ∂surface/∂s, of shape (n, 2, 3)."""
        spline = self._splines[layer]
        slope = np.stack([spline(points, nu=nu) for nu in ((1, 0), (0, 1))], axis=1)
        turning = spline(points)[:, None, None] * chart.direction_derivatives(points)
        return turning + slope[:, :, None] * chart.directions(points)[:, None, :]

    def normals(self, points: Floats, layer: int = SCALP) -> Floats:
        """Return the outward unit normals (n, 3)."""
        tangents = self.tangents(points, layer)
        return unit(np.cross(tangents[:, 0], tangents[:, 1]))

    def stretch(self, points: Floats, layer: int = SCALP) -> Floats:
        """Return the surface's area per unit of solid angle, in m²."""
        cosine = np.sum(self.normals(points, layer) * chart.directions(points), axis=1)
        return self.radius(points, layer) ** 2 / cosine

    def area(self, layer: int = SCALP) -> float:
        """Return the area of a layer's dome, in m²."""
        return float(2 * np.pi * self.stretch(chart.spiral(500), layer).mean())

    def volume(self, layer: int = SCALP) -> float:
        """Return the volume inside a layer's outer surface, in m³."""
        return float(2 * np.pi / 3 * np.mean(self.radius(chart.spiral(500), layer) ** 3))

    def height_above(self, x: Floats, layer: int = SCALP) -> Floats:
        """Return how far points (n, 3) lie outside a surface, along the ray from the origin.

        Below the bottom plane the surface goes on as a vertical wall.
        """
        raised = np.column_stack([x[:, :2], np.maximum(x[:, 2], 1e-12)])
        return np.linalg.norm(raised, axis=1) - self.radius(chart.from_vectors(raised), layer)

    def layer_at(self, x: Floats) -> Ints:
        """Return the layer that holds each point (n, 3), or −1 outside the head."""
        inside = sum((self.height_above(x, layer) <= 0).astype(int) for layer in range(3))
        return np.where(x[:, 2] >= 0, inside - 1, -1)

    def nearest(self, x: Floats) -> Floats:
        """Return the chart points of the scalp nearest to points (n, 3) that lie close to it."""
        points = chart.from_vectors(x)
        for _ in range(12):
            tangents = self.tangents(points)
            pull = tangents @ (x - self.surface(points))[:, :, None]
            points = points + 0.7 * np.linalg.solve(tangents @ tangents.mT, pull)[:, :, 0]
        return points


def uniform_knots(splines: int, reach: float = 1.0) -> Floats:
    """Return the knots of `splines` uniform cubic B-splines that span [−reach, reach]."""
    return reach * (2 * np.arange(-3, splines + 1) / (splines - 3) - 1)


def fit_radius(points: Floats, radii: Floats, weights: Floats, smoothing: float) -> Floats:
    """Fit one layer's coefficients (n, n) to radii at chart points.

    Minimises the weighted mean square misfit plus `smoothing` times the mean square of the
    coefficients' second differences. That penalty also bridges directions without data.
    """
    knots = uniform_knots(SPLINES)
    basis = NdBSpline.design_matrix(points, (knots, knots), 3)
    basis.resize(len(points), SPLINES**2)
    same = sparse.eye_array(SPLINES)
    first, second = (sparse.csr_array(np.diff(np.eye(SPLINES), k, axis=0)) for k in (1, 2))
    bending = sparse.vstack(
        [sparse.kron(second, same), sparse.kron(same, second), 2**0.5 * sparse.kron(first, first)]
    )
    weighted = basis.T.multiply(weights / weights.sum())
    normal = weighted @ basis + smoothing / SPLINES**2 * (bending.T @ bending)
    return spsolve(normal.tocsc(), weighted @ radii).reshape(SPLINES, SPLINES)
