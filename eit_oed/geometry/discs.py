"""Disc electrodes: what a cylinder along the scalp's normal cuts out of the scalp."""

from collections.abc import Callable

import numpy as np

from eit_oed.arrays import Floats, unit
from eit_oed.geometry import chart
from eit_oed.geometry.head import Head

MEAN_PROFILE = 0.5809
"""The mean over a disc of the contact's profile exp(τ − τR²/(R² − r²)), for τ = 0.4."""
_STEP = 1e-5
"""Of the central differences below. They differentiate splines, and are good to eight digits."""


def poses(head: Head, points: Floats) -> Floats:
    """Return each electrode's centre and axis, side by side: (M, 6). They give (2.8) and (2.9)."""
    return np.hstack([head.surface(points), head.normals(points)])


def chart_derivative(function: Callable[[Floats], Floats], points: Floats) -> Floats:
    """Differentiate a function (..., M, k) of each electrode's own chart point: (2, ..., M, k)."""
    south = chart.southern(points)
    upper = chart.mirrored(points, south)
    ahead, behind = (
        np.stack([function(chart.mirrored(upper + h, south)) for h in step * np.eye(2)])
        for step in (_STEP, -_STEP)
    )
    mirror = chart.mirror_jacobian(points, south)
    # Electrode m; axis i of the chart and j of its mirrored one; k runs over the values.
    return np.einsum("mij,j...mk->i...mk", mirror, ahead - behind) / (2 * _STEP)


def motions(head: Head, points: Floats) -> Floats:
    """Return ∂poses/∂s, of shape (2, M, 6)."""
    return chart_derivative(lambda s: poses(head, s), points)


def frames(head: Head, points: Floats, like: Floats | None = None) -> Floats:
    """Return two orthonormal tangents of the scalp at each point: (M, 2, 3).

    They follow the chart, or else are turned as little as may be from the frames `like`.
    """
    normals = head.normals(points)
    if like is None:
        first = unit(head.tangents(points)[:, 0])
    else:
        first = unit(like[:, 0] - np.vecdot(like[:, 0], normals)[:, None] * normals)
    return np.stack([first, np.cross(normals, first)], axis=1)


def unit_steps(head: Head, points: Floats, like: Floats | None = None) -> Floats:
    """Return the chart velocities (M, 2, 2) that move at 1 m/s along each of the two `frames`."""
    tangents = head.tangents(points)
    return np.linalg.solve(tangents @ tangents.mT, tangents @ frames(head, points, like).mT).mT


def unit_motions(head: Head, points: Floats, like: Floats | None = None) -> Floats:
    """Return the change of `poses` per metre along each of the two `frames`: (2, M, 6)."""
    # Electrode m, tangent k, axis j of the chart, and p over the pose.
    return np.einsum("mkj,jmp->kmp", unit_steps(head, points, like), motions(head, points))


def displaced(head: Head, points: Floats, offsets: Floats) -> Floats:
    """Return the chart points of electrodes that slid by offsets (M, 2) along their `frames`."""
    return chart.from_vectors(head.surface(points) + np.vecmat(offsets, frames(head, points)))


def onto_scalp(head: Head, points: Floats, offsets: Floats) -> Floats:
    """Carry offsets (k, 2) in each tangent plane along the axis to the scalp: (M, k, 3)."""
    x = head.surface(points)[:, None] + offsets @ frames(head, points)
    axes = np.broadcast_to(head.normals(points)[:, None], x.shape).reshape(-1, 3)
    flat = x.reshape(-1, 3)
    for _ in range(4):
        slope = np.maximum(np.sum(axes * unit(flat), axis=1), 0.5)
        if head.closed:  # at the neck the scalp is steep, and the height changes faster
            slope = 1 / np.repeat(head.facing(points), len(offsets))
        flat = flat - (head.height_above(flat) / slope)[:, None] * axes
    return flat.reshape(x.shape)


def rims(head: Head, points: Floats, radius: float, count: int = 48) -> Floats:
    """Return `count` points on each electrode's rim: (M, count, 3)."""
    circle = chart.equator(np.linspace(0, 2 * np.pi, count, endpoint=False))
    return onto_scalp(head, points, radius * circle)


def contact_impedance(peaks: Floats, radius: float) -> Floats:
    """Return the ohms of contacts with these peak conductivities in S/m², or the reverse."""
    return 1 / (MEAN_PROFILE * np.pi * radius**2 * peaks)
