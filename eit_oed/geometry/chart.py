"""The stereographic chart, in which every position on a head is kept.

A direction (θ, φ) is the point s = tan(θ/2) (cos φ, sin φ), so the upper hemisphere is the unit
disc. The chart keeps angles and has no pole on top, so one pair of coordinates serves splines,
triangulations and optimisers. It stretches without bound towards θ = 180°. Whatever takes steps
below the equator therefore takes them in the mirror image s/|s|², the same chart seen from below.
"""

import numpy as np
from scipy.spatial import ConvexHull, Delaunay

from eit_oed.arrays import Floats, Ints, Mask, unit

GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_TINY = np.array([1e-30, 0.0])
"""Keeps the mirror image of a pole finite."""


def from_angles(theta: Floats, phi: Floats) -> Floats:
    """Return the chart points (n, 2) of polar and azimuthal angles in radians."""
    return np.tan(theta / 2)[..., None] * equator(phi)


def to_angles(points: Floats) -> tuple[Floats, Floats]:
    """Return θ and φ in radians, with φ in [0, 2π)."""
    phi = np.round(np.arctan2(points[..., 1], points[..., 0]), 14) % (2 * np.pi)
    return 2 * np.arctan(np.linalg.norm(points, axis=-1)), phi


def from_vectors(vectors: Floats) -> Floats:
    """Return the chart points of the directions of `vectors` (..., 3)."""
    d = unit(vectors)
    return mirrored(d[..., :2] / (1 + np.abs(d[..., 2:])), d[..., 2] < 0)


def southern(points: Floats) -> Mask:
    """Tell which chart points lie below the equator."""
    return np.vecdot(points, points) > 1


def mirrored(points: Floats, which: Mask) -> Floats:
    """Mirror some of the chart points in the equator. Doing so twice gives them back."""
    if not which.any():
        return points
    nudged = points + _TINY
    return np.where(which[..., None], nudged / np.vecdot(nudged, nudged)[..., None], points)


def mirror_jacobian(points: Floats, which: Mask) -> Floats:
    """Return the derivative (n, 2, 2) of `mirrored`, which is symmetric."""
    nudged = points + _TINY
    square = np.vecdot(nudged, nudged)[:, None, None]
    inversion = (np.eye(2) - 2 * nudged[:, :, None] * nudged[:, None, :] / square) / square
    return np.where(which[:, None, None], inversion, np.eye(2))


def directions(points: Floats) -> Floats:
    """Return the unit vectors (..., 3) of chart points."""
    square = np.sum(points**2, axis=-1, keepdims=True)
    return np.concatenate([2 * points, 1 - square], axis=-1) / (1 + square)


def direction_derivatives(points: Floats) -> Floats:
    """Return ∂direction/∂s, of shape (n, 2, 3)."""
    scale = 2 / (1 + np.sum(points**2, axis=-1))
    from_south = scale[:, None] * np.column_stack([points, np.ones(len(points))])
    return scale[:, None, None] * (np.eye(2, 3) - points[:, :, None] * from_south[:, None, :])


def angle_gradient(points: Floats, phi: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """Turn a gradient in the chart into ∂/∂θ and ∂/∂φ. At the pole, `phi` picks the meridian."""
    outward = equator(phi)
    by_theta = (1 + np.sum(points**2, axis=1)) / 2 * np.sum(gradient * outward, axis=1)
    return by_theta, points[:, 0] * gradient[:, 1] - points[:, 1] * gradient[:, 0]


def spiral(count: int, lowest: float = 0.0) -> Floats:
    """Spread `count` points evenly over the directions whose z is above `lowest`."""
    index = np.arange(count)
    z = 1 - (1 - lowest) * (index + 0.5) / count
    return from_angles(np.arccos(z), index * GOLDEN_ANGLE)


def equator(phi: Floats) -> Floats:
    """Return the chart points of the bottom edge at azimuths `phi`."""
    return np.stack([np.cos(phi), np.sin(phi)], axis=-1)


def triangulate(points: Floats, *, closed: bool) -> Ints:
    """Return Delaunay's triangles of chart points, which cover the sphere if `closed`."""
    return (ConvexHull(directions(points)) if closed else Delaunay(points)).simplices
