"""The stereographic chart of the upper hemisphere, in which every position is kept.

A direction (θ, φ) is the point s = tan(θ/2) (cos φ, sin φ) of the unit disc. The chart has no
pole and keeps angles, so one pair of coordinates serves splines, triangulations and optimisers.
"""

import numpy as np

from eit_oed.arrays import Floats, unit

GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def from_angles(theta: Floats, phi: Floats) -> Floats:
    """Return the chart points (n, 2) of polar and azimuthal angles in radians."""
    return np.tan(theta / 2)[..., None] * np.stack([np.cos(phi), np.sin(phi)], axis=-1)


def to_angles(points: Floats) -> tuple[Floats, Floats]:
    """Return θ and φ in radians, with φ in [0, 2π)."""
    phi = np.round(np.arctan2(points[..., 1], points[..., 0]), 14) % (2 * np.pi)
    return 2 * np.arctan(np.linalg.norm(points, axis=-1)), phi


def from_vectors(vectors: Floats) -> Floats:
    """Return the chart points of the directions of `vectors` (..., 3)."""
    d = unit(vectors)
    return d[..., :2] / np.maximum(1 + d[..., 2:], 1e-12)


def directions(points: Floats) -> Floats:
    """Return the unit vectors (..., 3) of chart points."""
    square = np.sum(points**2, axis=-1, keepdims=True)
    return np.concatenate([2 * points, 1 - square], axis=-1) / (1 + square)


def direction_derivatives(points: Floats) -> Floats:
    """Return ∂direction/∂s, of shape (n, 2, 3)."""
    scale = 2 / (1 + np.sum(points**2, axis=-1))
    from_south = directions(points) + np.array([0.0, 0.0, 1.0])
    return scale[:, None, None] * (np.eye(2, 3) - points[:, :, None] * from_south[:, None, :])


def angle_gradient(points: Floats, phi: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """Turn a gradient in the chart into ∂/∂θ and ∂/∂φ. At the pole, `phi` picks the meridian."""
    outward = np.stack([np.cos(phi), np.sin(phi)], axis=-1)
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
