"""From a segmentation to a head: a frame, three smooth radius functions and a least thickness."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from eit_oed.anatomy import orientation
from eit_oed.anatomy.labels import Layers
from eit_oed.anatomy.segmentation import Segmentation, sphere
from eit_oed.arrays import Floats, transform
from eit_oed.errors import InputError
from eit_oed.geometry import chart, frames, landmarks
from eit_oed.geometry.frames import METRES, Scan, unit_by_size
from eit_oed.geometry.head import BRAIN, LANDMARKS, LAYERS, SCALP, SKULL, Head, fit_radius

DEPTH = 0.010
"""Of the bottom plane below the brain's centroid, unless the user places it."""
THINNEST = 0.002
"""Scalp and skull are made at least this thick, along a ray."""
_IMPLAUSIBLE = 0.07
_RAYS = 6000
_SMOOTHING = 0.02
_OUTLIER = 0.002
"""A ray that misses the fit by more, like one through an ear, counts less and less."""


@dataclass(frozen=True)
class Choices:
    """What the user has settled. The rest is concluded from the file."""

    unit: str | None = None
    axes: str | None = None
    bottom: float | None = None
    pitch_deg: float | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted head, and how it came about."""

    head: Head
    conclusions: dict[str, str]
    points: Floats
    """Chart points at which the fit was checked. They are not those that it was made from."""
    distances: Floats
    """(3, n): from each fitted surface out to the source's, in metres; NaN at a hole."""
    thickened: Floats
    """(2, n): what was added to scalp and skull, in metres."""


def fit_head(
    name: str, anatomy: Segmentation, layers: Layers, choices: Choices, fiducials: Floats | None
) -> Fit:
    """Fit a head. `fiducials` (4, 3) are in the file's coordinates, with NaN where unknown."""

    def cast(layer: int, origin: Floats, rays: Floats) -> Floats:
        return anatomy.cast([t for inner in layers[layer:] for t in inner], origin, rays)

    cloud = np.vstack([anatomy.points[t] for t in layers[BRAIN]])
    unit, why_unit = _unit(float(np.ptp(cloud, axis=0).max()), choices.unit, anatomy.unit)
    rays, centroid = sphere(2000), cloud.mean(axis=0)
    for _ in range(3):
        brain = cast(BRAIN, centroid, rays)
        if np.isfinite(brain).mean() < 0.4:
            raise InputError("The brain does not enclose its own middle. Check the layers.")
        filled = np.nan_to_num(brain, nan=float(np.nanmin(brain)))
        centroid = centroid + 0.75 * filled**4 @ rays / np.sum(filled**3)
    brain = cast(BRAIN, centroid, rays)

    stated, source = (choices.axes, "--axes") if choices.axes else (anatomy.axes, "the format")
    if stated is None and fiducials is not None:
        stated, source = orientation.axes_from_fiducials(fiducials), "the fiducials"
    seen = orientation.axes_from_shape(brain, cast(SCALP, centroid, rays), rays)
    axes, why_axes = orientation.settle(stated, source, seen)
    to_ras = frames.to_ras(axes, "--axes")

    pitch = orientation.pitch(brain, rays @ to_ras.T) if choices.bottom is None else 0.0
    pitch = pitch if choices.pitch_deg is None else np.radians(choices.pitch_deg)
    turn = to_ras.T @ Rotation.from_euler("x", pitch).as_matrix()
    origin = centroid - DEPTH / METRES[unit] * turn[:, 2]
    if choices.bottom is not None:
        vertical = np.abs(to_ras[2]) == 1
        origin = np.where(vertical, choices.bottom, centroid)
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = turn / METRES[unit], _centred(cast, origin, turn)

    def radii(points: Floats) -> Floats:
        directions = chart.directions(points) @ turn.T
        return METRES[unit] * np.stack([cast(k, matrix[:3, 3], directions) for k in range(3)])

    sampled = chart.spiral(_RAYS)
    smooth = np.stack([_robust_fit(sampled, r, k) for k, r in enumerate(radii(sampled))])
    _check_order(smooth)
    marks = None if fiducials is None else transform(np.linalg.inv(matrix), fiducials)
    scan = Scan(matrix, unit, "RAS" if anatomy.section else axes)
    head = Head(name, _thickened(smooth), scan, marks)
    _check_fiducials(head)

    points = chart.spiral(_RAYS // 2) @ np.array([[0.6, 0.8], [-0.8, 0.6]])
    fitted = np.stack([head.radius(points, k) for k in range(3)])
    cosines = fitted**2 / np.stack([head.stretch(points, k) for k in range(3)])
    before = np.stack([Head(name, smooth).radius(points, k) for k in range(3)])
    thickened = np.maximum(np.diff(before - fitted, axis=0), 0)
    depth = METRES[unit] * (centroid - matrix[:3, 3]) @ turn[:, 2]
    conclusions = {
        "unit": f"{unit}, {why_unit}",
        "axes": f"{axes}, {why_axes}",
        "bottom": f"{1e3 * depth:.1f} mm below the brain's centroid, "
        f"its front raised by {np.degrees(pitch):.1f}°",
    }
    return Fit(head, conclusions, points, (radii(points) - fitted) * cosines, thickened)


def _unit(extent: float, chosen: str | None, declared: str | None) -> tuple[str, str]:
    by_size = unit_by_size(extent)
    if by_size is None or chosen not in (None, by_size):
        raise InputError(
            f"The brain is {extent:.3g} {chosen or 'units'} across, which fits no head. "
            + (f"Give --unit {by_size}." if by_size else "Save the file in m, cm or mm.")
        )
    if chosen:
        return chosen, "from --unit"
    wrong = f", although the file says {declared}" if declared not in (None, by_size) else ""
    return by_size, f"by the size of the brain{wrong}"


def _centred(cast: Callable[[int, Floats, Floats], Floats], origin: Floats, turn: Floats) -> Floats:
    """Move the origin within the bottom plane to the centroid of the scalp's outline."""
    ring = chart.equator(np.linspace(0, 2 * np.pi, 180, endpoint=False))
    level, raised = (chart.directions(s * ring) @ turn.T for s in (1.0, 0.995))
    for _ in range(3):
        outline = cast(SCALP, origin, raised)
        if (
            np.isfinite(outline).mean() < 0.5
            or np.isfinite(cast(BRAIN, origin, raised)).mean() < 0.5
        ):
            raise InputError(
                "The bottom plane does not cut the brain. "
                "Give --bottom as a height in the file's own unit, or check --axes."
            )
        outline = np.nan_to_num(outline, nan=float(np.nanmedian(outline)))
        origin = origin + 2 / 3 * outline**3 @ level / np.sum(outline**2)
    return origin


def _robust_fit(points: Floats, radii: Floats, layer: int) -> Floats:
    known = np.isfinite(radii)
    if known.mean() < 0.7:
        raise InputError(
            f"The {LAYERS[layer]} covers only {known.mean():.0%} of the upper head. "
            "Check --labels and --axes."
        )
    points, radii = points[known], radii[known]
    weights = np.ones(len(radii))
    for _ in range(4):
        coefficients = fit_radius(points, radii, weights, _SMOOTHING)
        misfit = Head("", coefficients[None]).radius(points) - radii
        weights = 1 / (1 + (misfit / _OUTLIER) ** 2)
    return coefficients


def _check_order(coefficients: Floats) -> None:
    radii = np.stack([Head("", coefficients).radius(chart.spiral(500), k) for k in range(3)])
    for layer in np.flatnonzero(np.median(-np.diff(radii, axis=0), axis=1) < 2e-4):
        raise InputError(
            f"The {LAYERS[layer + 1]} does not lie inside the {LAYERS[layer]}. Check --labels."
        )


def _check_fiducials(head: Head) -> None:
    if head.fiducials is None:
        return
    misses = np.linalg.norm(head.fiducials - landmarks.typical(head), axis=1)
    for index in np.flatnonzero(misses > _IMPLAUSIBLE):
        raise InputError(
            f"--fiducials puts {LANDMARKS[index]} {1e3 * misses[index]:.0f} mm from where a head "
            "has it. Give them in the file's coordinates and unit, and check left and right."
        )


def _thickened(coefficients: Floats) -> Floats:
    """Keep the scalp's surface, and move the others inwards where a layer is too thin.

    B-splines are positive and sum to one, so what holds for the coefficients holds everywhere.
    """
    result = coefficients.copy()
    for layer in (SKULL, BRAIN):
        result[layer] = np.minimum(result[layer], result[layer - 1] - THINNEST)
    return result
