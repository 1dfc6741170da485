"""A built-in head at the size that a tape measure gives."""

from dataclasses import replace

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import InputError
from eit_oed.geometry import chart, landmarks, radii, tape
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import Voxels

_SHARES = np.array([[0.45, 0.55, 0.0], [0.0, 0.42, 0.58], [0.33, 0.0, 0.67]])
"""Roughly how each measure grows with the head's width, length and height."""
_CLOSE, _ODDEST = 3e-4, 1.35
"""The measures are met to this many metres. No head is stretched so much more along one axis."""


def measures(head: Head) -> Floats:
    """Return the circumference through Fpz and Oz, and nasion to inion and ear to ear over Cz."""
    sites = landmarks.ten_ten(head)
    nasion, left, right, inion = (
        tape.lengths(head, mark, sites["Cz"][None])[0] for mark in landmarks.landmarks(head)
    )
    halves = (
        landmarks.section(head, sites["Fpz"], sites[ear], sites["Oz"]) for ear in ("T7", "T8")
    )
    around = sum(np.linalg.norm(np.diff(half, axis=0), axis=1).sum() for half in halves)
    return np.array([around, nasion + inion, left + right])


def to_measures(head: Head, wanted: Floats) -> Head:
    """Stretch a head along its axes until it has the `measures` that are not NaN.

    What they leave open stays as near to the head's own proportions as it can.
    """
    given, logs, scaled = np.isfinite(wanted), np.zeros(3), head
    prior = np.eye(3) + 100  # a change of size is far likelier than one of shape
    gain = prior @ _SHARES[given].T @ np.linalg.inv(_SHARES[given] @ prior @ _SHARES[given].T)
    for _ in range(12):
        measured = measures(scaled)[given]
        if np.abs(measured - wanted[given]).max() < _CLOSE:
            return scaled
        logs += gain @ np.log(wanted[given] / measured)
        if np.ptp(logs) > np.log(_ODDEST):
            break
        scaled = stretched(head, np.exp(logs))
    usual = ", ".join(f"{100 * length:.1f}" for length in measures(head))
    raise InputError(
        f"no head has these proportions. Circumference, nasion to inion and ear to ear of "
        f"{head.name} are {usual} cm. Measure again, or give only the circumference."
    )


def stretched(head: Head, factors: Floats) -> Head:
    """Return a head that is longer by a factor along each of its axes."""
    points = head.spiral(2500)
    rays = chart.directions(points) / factors
    reach = (
        head.radius(chart.from_vectors(rays), k) / np.linalg.norm(rays, axis=1) for k in range(3)
    )
    layers = [radii.fit(points, r, np.ones(len(r)), 1e-4, closed=head.closed) for r in reach]
    interior = head.interior
    if isinstance(interior, Voxels):
        interior = replace(interior, to_head=np.diag([*factors, 1]) @ interior.to_head)
    name = f"{head.name}, scaled to tape measures"
    return replace(head, name=name, coefficients=np.stack(layers), interior=interior)
