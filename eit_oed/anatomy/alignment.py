"""Bringing digitised or template electrode positions onto a head."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from eit_oed.arrays import Floats, transform
from eit_oed.geometry import frames, landmarks
from eit_oed.geometry.frames import METRES
from eit_oed.geometry.head import Head

_ON_SCALP = 0.006
"""Positions within this median distance are taken to be in the right coordinates already."""
_CLOSE = 0.003
"""The same, for a file whose fiducials would otherwise place it."""
_LOWEST_FITTED = -0.04
"""Face and neck vary too much between people to steer a fit, which ends at this height."""


@dataclass(frozen=True, eq=False)
class Alignment:
    """Positions (n, 3) in the head frame, not yet projected, and the way that they got there."""

    positions: Floats
    method: str


def misfit(head: Head, positions: Floats) -> float:
    """Return the median distance to the scalp, or infinity if most lie below a dome."""
    upper = positions[head.above_bottom(positions) > 0]
    if len(upper) <= len(positions) / 4:
        return np.inf
    return float(np.median(np.abs(head.height_above(upper))))


def as_it_stands(
    head: Head, positions: Floats, to_ras: Floats | None, within: float = _ON_SCALP
) -> Alignment | None:
    """Read positions in metres about the scan's origin or the head's, if that fits the scalp.

    Without `to_ras`, the axes are taken to be the scan's or the head's too.
    """
    turn = np.eye(4)
    turn[:3, :3] = np.eye(3) if to_ras is None else to_ras
    readings = {"the head frame": turn}
    if (scan := head.scan) is not None:
        to_scan = np.diag([1 / METRES[scan.unit]] * 3 + [1.0])
        to_head, in_scan = np.linalg.inv(scan.matrix), np.eye(4)
        in_scan[:3, :3] = frames.to_ras(scan.anatomical_axes(), "").T
        readings["the scan's coordinates"] = (
            to_head @ to_scan @ (turn if to_ras is None else in_scan @ turn)
        )
        if scan.from_file is not None:
            readings["FreeSurfer's surface RAS"] = to_head @ scan.from_file @ to_scan @ turn
    misfits = {
        name: misfit(head, transform(matrix, positions)) for name, matrix in readings.items()
    }
    frame = min(misfits, key=lambda name: round(misfits[name], 9))
    found = Alignment(transform(readings[frame], positions), f"as it stands, in {frame}")
    return found if misfits[frame] < within else None


def by_fiducials(head: Head, positions: Floats, fiducials: Floats) -> Alignment:
    """Match the frame of nasion, LPA and RPA (3, 3) to the head's, then fit to the scalp."""
    marks = landmarks.landmarks(head)[:3]
    origin, axes = landmarks.ear_frame(fiducials)
    head_origin, head_axes = landmarks.ear_frame(marks)
    scale = np.linalg.norm(marks - head_origin) / np.linalg.norm(fiducials - origin)
    moved = head_origin + scale * (positions - origin) @ axes.T @ head_axes
    if head.fiducials is not None and misfit(head, moved) < _ON_SCALP:
        return Alignment(moved, f"by its fiducials, scaled by {scale:.3f}")
    return _fitted(head, moved, float(scale), "by its fiducials and the head's estimated ones")


def by_axes(head: Head, positions: Floats) -> Alignment:
    """Place positions in RAS axes that have no fiducials, by the shape of their cloud."""
    terms = np.column_stack([2 * positions, np.ones(len(positions))])
    centre = np.linalg.lstsq(terms, np.vecdot(positions, positions))[0][:3]  # of the best sphere
    moved = (positions - centre) @ landmarks.ear_frame(landmarks.landmarks(head)[:3])[1]
    return _fitted(head, moved, 1.0, "by its axes alone, for want of fiducials")


def _fitted(head: Head, positions: Floats, scale: float, method: str) -> Alignment:
    """Shift, scale and slightly turn a cloud so that its upper part lies on the scalp."""
    upper = positions[positions[:, 2] > (_LOWEST_FITTED if head.closed else -0.01)]

    def moved(p: Floats, x: Floats) -> Floats:
        return Rotation.from_rotvec(p[4:]).apply(x) * np.exp(p[3]) + p[:3]

    def residuals(p: Floats) -> Floats:
        # A dome can slide on a dome almost freely, so each parameter also has a spring.
        springs = p * np.array([1, 1, 2, 0.02, 0.3, 0.3, 0.3]) * np.sqrt(len(upper) + 20) / 5
        return np.concatenate([head.height_above(moved(p, upper)), springs])

    best = least_squares(residuals, np.zeros(7), x_scale=[0.01] * 3 + [0.1] * 4).x
    method += f", then fitted to the scalp, scaled by {scale * np.exp(best[3]):.3f}"
    return Alignment(moved(best, positions), method)


def in_place(head: Head, positions: Floats, fiducials: Floats) -> Alignment | None:
    """Leave positions where they are if they lie on the scalp, and their fiducials face its way."""
    for to_ras in (None, np.eye(3)):
        found = as_it_stands(head, np.vstack([positions, fiducials]), to_ras, _CLOSE)
        if found is not None:
            head_axes = landmarks.ear_frame(landmarks.landmarks(head)[:3])[1]
            cap_axes = landmarks.ear_frame(found.positions[-3:])[1]
            if np.vecdot(head_axes, cap_axes).min() > np.cos(np.radians(35)):
                return replace(found, positions=found.positions[:-3])
    return None
