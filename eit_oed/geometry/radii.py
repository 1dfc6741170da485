"""A star-shaped surface, as a smooth radius in each direction.

Over a dome the radius is one bicubic B-spline on the chart. A closed surface has a second, on the
mirrored chart. Both then reach a little beyond the equator, where one fades into the other.
"""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.interpolate import NdBSpline
from scipy.linalg import solveh_banded

from eit_oed.arrays import Floats
from eit_oed.geometry import chart

DOME_SPLINES, CLOSED_SPLINES = 25, 31
"""Cubic B-splines along each axis of a chart: a knot every 8 to 16 mm of an adult's scalp."""
REACH = 1.25
"""Each chart of a closed surface spans this far from its pole."""
_FADE = (2 / 3, 3 / 2)
"""The range of |s|² over which the upper chart gives way to the lower."""
_MANY = 500
"""For more points, it pays to evaluate each chart only where it has weight."""


class Radius:
    """A radius function. Its coefficients are (n, n) for a dome, and (2, n, n) if it is closed."""

    def __init__(self, coefficients: Floats) -> None:
        self._closed = coefficients.ndim == 3
        knots = _knots(coefficients.shape[-1], closed=self._closed)
        charts = coefficients if self._closed else [coefficients]
        self._splines = [NdBSpline((knots, knots), values, 3) for values in charts]

    def __call__(self, points: Floats) -> Floats:
        """Return the radius at chart points (..., 2)."""
        if not self._closed:
            return self._splines[0](points)
        if points.size <= 2 * _MANY:
            return self._faded(points)
        square, result = np.einsum("...i,...i", points, points), np.empty(points.shape[:-1])
        upper, lower = square <= _FADE[0], square >= _FADE[1]
        result[upper] = self._splines[0](points[upper])
        result[lower] = self._splines[1](points[lower] / square[lower][:, None])
        result[~(upper | lower)] = self._faded(points[~(upper | lower)])
        return result

    def _faded(self, points: Floats) -> Floats:
        upper, lower = (f(s) for f, s in zip(self._splines, _both(points), strict=True))
        return upper + _fade(points)[0] * (lower - upper)

    def slope(self, points: Floats) -> Floats:
        """Return ∂radius/∂s at chart points (n, 2)."""
        if not self._closed:
            return _gradient(self._splines[0], points)
        (top, bottom), (here, there) = self._splines, _both(points)
        mirror = chart.mirror_jacobian(points, np.ones(len(points), dtype=bool))
        upper, lower = _gradient(top, here), np.matvec(mirror, _gradient(bottom, there))
        weight, rise = (part[:, None] for part in _fade(points))
        step = (bottom(there) - top(here))[:, None]
        return (1 - weight) * upper + weight * lower + step * rise * 2 * points


def constant(radius: float, *, closed: bool) -> Floats:
    """Return the coefficients of a sphere or a hemisphere."""
    shape = (2, CLOSED_SPLINES, CLOSED_SPLINES) if closed else (DOME_SPLINES, DOME_SPLINES)
    return np.full(shape, radius)


def fit(
    points: Floats, radii: Floats, weights: Floats, smoothing: float, *, closed: bool
) -> Floats:
    """Return the coefficients of a surface through radii at chart points.

    Minimises the weighted mean square misfit plus `smoothing` times the mean square of the
    coefficients' second differences. That penalty also bridges directions without data.
    """
    splines = CLOSED_SPLINES if closed else DOME_SPLINES
    knots = _knots(splines, closed=closed)

    def on_chart(s: Floats) -> Floats:
        near = np.abs(s).max(axis=1) < knots[-4]
        basis = NdBSpline.design_matrix(s[near], (knots, knots), 3)
        basis.resize(near.sum(), splines**2)
        weighted = basis.T.multiply(weights[near] / weights[near].sum())
        normal = sparse.tril(weighted @ basis + smoothing / splines**2 * _bending(splines))
        bands = np.zeros((3 * splines + 4, splines**2))
        bands[normal.row - normal.col, normal.col] = normal.data
        return solveh_banded(bands, weighted @ radii[near], lower=True).reshape(splines, splines)

    return np.stack([on_chart(s) for s in _both(points)]) if closed else on_chart(points)


@cache
def _bending(splines: int) -> sparse.csr_array:
    """Return the quadratic form that sums the squares of the coefficients' second differences."""
    same = sparse.eye_array(splines)
    first, second = (sparse.csr_array(np.diff(np.eye(splines), k, axis=0)) for k in (1, 2))
    bending = sparse.vstack(
        [sparse.kron(second, same), sparse.kron(same, second), 2**0.5 * sparse.kron(first, first)]
    )
    return sparse.csr_array(bending.T @ bending)


def _knots(splines: int, *, closed: bool) -> Floats:
    return (REACH if closed else 1.0) * (2 * np.arange(-3, splines + 1) / (splines - 3) - 1)


def _both(points: Floats) -> list[Floats]:
    """Return the points in each chart, clipped where that chart has no weight."""
    lower = chart.mirrored(points, np.ones(points.shape[:-1], dtype=bool))
    return [np.minimum(np.maximum(s, -REACH), REACH) for s in (points, lower)]


def _fade(points: Floats) -> tuple[Floats, Floats]:
    """Return the lower chart's weight, which is twice differentiable, and its slope by |s|²."""
    width = _FADE[1] - _FADE[0]
    t = np.minimum(np.maximum(np.vecdot(points, points) - _FADE[0], 0) / width, 1)
    return t**3 * (10 - 15 * t + 6 * t**2), 30 * (t * (1 - t)) ** 2 / width


def _gradient(spline: NdBSpline, points: Floats) -> Floats:
    return np.stack([spline(points, nu=nu) for nu in ((1, 0), (0, 1))], axis=1)
