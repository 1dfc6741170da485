"""Disc electrodes: what a cylinder along the scalp's normal cuts out of the scalp."""

from collections.abc import Callable

import numpy as np

from eit_oed.arrays import Floats, unit
from eit_oed.geometry import chart
from eit_oed.geometry.head import Head

_STEP = 1e-5
"""Of the central differences below. They differentiate splines, and are good to eight digits."""


def poses(head: Head, points: Floats) -> Floats:
    """Return each electrode's centre and axis, side by side: (M, 6)."""
    return np.hstack([head.surface(points), head.normals(points)])


def chart_derivative(function: Callable[[Floats], Floats], points: Floats) -> Floats:
    """Differentiate a function of each electrode's own chart point. The new axis comes first."""
    steps = _STEP * np.eye(2)
    return np.stack([function(points + h) - function(points - h) for h in steps]) / (2 * _STEP)


def motions(head: Head, points: Floats) -> Floats:
    """Return ∂poses/∂s, of shape (2, M, 6)."""
    return chart_derivative(lambda s: poses(head, s), points)


def frames(head: Head, points: Floats) -> Floats:
    """Return two orthonormal tangents of the scalp at each point: (M, 2, 3)."""
    first = unit(head.tangents(points)[:, 0])
    return np.stack([first, np.cross(head.normals(points), first)], axis=1)


def unit_steps(head: Head, points: Floats) -> Floats:
    """Return the chart velocities (M, 2, 2) that move at 1 m/s along each of the two `frames`."""
    tangents = head.tangents(points)
    return np.linalg.solve(tangents @ tangents.mT, tangents @ frames(head, points).mT).mT


def unit_motions(head: Head, points: Floats) -> Floats:
    """Return the change of `poses` per metre along each of the two `frames`: (2, M, 6)."""
    return np.einsum("mkj,jmp->kmp", unit_steps(head, points), motions(head, points))


def onto_scalp(head: Head, points: Floats, offsets: Floats) -> Floats:
    """Carry offsets (k, 2) in each tangent plane along the axis to the scalp: (M, k, 3)."""
    x = head.surface(points)[:, None] + offsets @ frames(head, points)
    axes = np.broadcast_to(head.normals(points)[:, None], x.shape).reshape(-1, 3)
    flat = x.reshape(-1, 3)
    for _ in range(4):
        slope = np.maximum(np.sum(axes * unit(flat), axis=1), 0.5)
        flat = flat - (head.height_above(flat) / slope)[:, None] * axes
    return flat.reshape(x.shape)


def rims(head: Head, points: Floats, radius: float, count: int = 48) -> Floats:
    """Return `count` points on each electrode's rim: (M, count, 3)."""
    circle = chart.equator(np.linspace(0, 2 * np.pi, count, endpoint=False))
    return onto_scalp(head, points, radius * circle)
