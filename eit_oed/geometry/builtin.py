"""The two heads that need no file."""

from collections.abc import Sequence

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.geometry import chart
from eit_oed.geometry.head import SPLINES, Head, fit_radius

ADULT_HALF_AXES = np.array([0.0775, 0.0945, 0.088])
ADULT_DEPTHS = (0.0, 0.0078, 0.0078 + 0.0072)
"""Of each surface below the scalp's. These and the half axes are medians of 16 real heads."""


def hemisphere(radii: Sequence[float] = (0.090, 0.083, 0.077)) -> Head:
    """Return three concentric hemispheres: scalp, skull and brain."""
    return Head("hemisphere", np.multiply.outer(radii, np.ones((SPLINES, SPLINES))))


def adult() -> Head:
    """Return a smooth adult head: fuller than an ellipsoid, and narrower in front."""
    points = chart.spiral(3000)
    rays = chart.directions(points)
    layers = [_egg_radius(rays, ADULT_HALF_AXES - depth) for depth in ADULT_DEPTHS]
    weights = np.ones(len(points))
    return Head("adult", np.stack([fit_radius(points, r, weights, 1e-4) for r in layers]))


def _egg_radius(rays: Floats, half_axes: Floats, power: float = 2.25) -> Floats:
    scaled = rays / half_axes
    scaled[:, 0] /= 1 - 0.07 * rays[:, 1]
    return np.sum(np.abs(scaled) ** power, axis=1) ** (-1 / power)
