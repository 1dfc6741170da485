"""From a segmentation to a head: three smooth radius functions, and the tissues inside."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from eit_oed.anatomy import details, framing, plausibility
from eit_oed.anatomy.framing import FrameOptions
from eit_oed.anatomy.labels import Labelling
from eit_oed.anatomy.ray_casting import RayHits, cast_rays
from eit_oed.anatomy.segmentation import Segmentation
from eit_oed.arrays import Floats, transform
from eit_oed.errors import InputError
from eit_oed.geometry import chart, landmarks, radii, wearable
from eit_oed.geometry.builtin import NECK_REACH
from eit_oed.geometry.frames import METRES, Scan, unit_by_size
from eit_oed.geometry.head import LANDMARKS, Head
from eit_oed.geometry.radii import Radius
from eit_oed.geometry.tissues import BRAIN, LAYERS, SCALP, SKULL

logger = logging.getLogger(__name__)

THINNEST = 0.002
"""Scalp and skull are made at least this thick, along a ray."""
_THICKEST_BASE = 0.015
"""Below z = 0, bone beyond this distance from the brain belongs to face and spine."""
_IMPLAUSIBLE, _OFF_THE_SCALP = 0.07, 0.02
"""A fiducial this far from its usual place is refused, and this far from the scalp doubted."""
_SAME_PLACE, _PLAINLY = 0.003, 0.6
"""Two frames that are closer (m) agree. Of two others, one fits if it misses by this part."""
_RAYS = 6000
"""To a hemisphere."""
_SMOOTHING = 0.02
_OUTLIER = 0.002
"""A ray that misses the fit by more, like one through an ear, counts less and less."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted head, and how it came about."""

    head: Head
    conclusions: dict[str, str]
    points: Floats
    """Chart points at which the fit was checked. They are not those that it was made from."""
    distances: Floats
    """(3, n): from each fitted surface out to the source's, in metres.

    It is NaN at a hole, and for scalp and skull also on the face and neck, which are rounded off.
    """
    thickened: Floats
    """(2, n): what was added to scalp and skull, in metres."""


def fit_head(
    name: str,
    source: Segmentation,
    labels: Labelling,
    choices: FrameOptions,
    fiducials: Floats | None,
) -> Fit:
    """Fit a head. `fiducials` (4, 3) are in the file's own coordinates, with NaN where unknown."""
    scan, conclusions = framing.frame(source, labels, choices, fiducials)
    closed = not choices.dome
    hits = cast_rays(source, labels, scan, chart.spiral(_RAYS * (1 + closed), -1.0 * closed))
    _check_order(hits)
    if closed:
        plausibility.check_base(hits)
    smooth = _surfaces(hits, closed=closed)
    head = Head(name, _thickened(smooth, closed=closed), scan)
    if fiducials is not None:
        head = replace(head, fiducials=_placed(head, scan, fiducials))
    head = replace(head, openings=details.openings(head, hits))
    plausibility.report(head, hits, intact=choices.intact_skull)
    if choices.intact_skull:
        head = replace(head, openings=())
    if not labels.uniform:
        head = replace(head, interior=details.tissue_map(head, source, labels))
    if closed and source.volumes is not None:
        head = replace(head, bone=details.bone_map(head, source, labels))

    points = head.spiral(_RAYS // 2) @ np.array([[0.6, 0.8], [-0.8, 0.6]])
    before, fitted = (
        np.stack([Radius(c)(points) for c in cs]) for cs in (smooth, head.coefficients)
    )
    distances = cast_rays(source, labels, scan, points).radii - fitted
    distances *= np.stack([head.facing(points, layer) for layer in range(3)])
    distances[:BRAIN, wearable.anatomical(head).least_distance(head.surface(points)) < 0] = np.nan
    thickened = np.maximum(np.diff(before - fitted, axis=0), 0)
    return Fit(head, conclusions, points, distances, thickened)


def _surfaces(hits: RayHits, *, closed: bool) -> Floats:
    """Fit the three surfaces. Below z = 0, face and neck are rounded off, and holes closed."""
    points, (scalp, skull, inner) = hits.points, hits.radii
    below = chart.southern(points)
    cavity = _robust_fit(points, inner, BRAIN, closed=closed)
    if closed:
        lining = Head("", cavity[None])
        floor = lining.radius(points)
        least = THINNEST / np.maximum(lining.facing(points), 0.3)
        base = floor + np.clip(skull - inner, least, _THICKEST_BASE)
        skull = np.where(below, base, np.where(hits.boneless, np.nan, skull))
        rounded = np.minimum(scalp, NECK_REACH * np.nanmedian(scalp[~below]))
        scalp = np.where(below, np.maximum(rounded, floor + 2 * least), scalp)
    outer = [_robust_fit(points, r, k, closed=closed) for k, r in ((SCALP, scalp), (SKULL, skull))]
    return np.stack([*outer, cavity])


def _robust_fit(points: Floats, values: Floats, layer: int, *, closed: bool) -> Floats:
    known = np.isfinite(values)
    if (covered := known[~chart.southern(points)].mean()) < 0.7:
        raise InputError(
            f"The {LAYERS[layer]} covers only {covered:.0%} of the upper head. "
            "Check --labels and --axes."
        )
    points, values = points[known], values[known]
    weights = np.ones(len(values))
    for _ in range(4):
        coefficients = radii.fit(points, values, weights, _SMOOTHING, closed=closed)
        weights = 1 / (1 + ((Radius(coefficients)(points) - values) / _OUTLIER) ** 2)
    return coefficients


def _check_order(hits: RayHits) -> None:
    steps = -np.diff(hits.radii[:, ~chart.southern(hits.points)], axis=0)
    for layer in np.flatnonzero(np.mean(steps < 2e-4, axis=1) > 0.5):
        raise InputError(
            f"The {LAYERS[layer + 1]} does not lie inside the {LAYERS[layer]}. Check --labels."
        )


def _in_scan_unit(fiducials: Floats, scan: Scan) -> Floats:
    """Convert fiducials whose ears are a head's width apart only in another unit."""
    unit = unit_by_size(float(np.linalg.norm(fiducials[1] - fiducials[2]))) or scan.unit
    if unit != scan.unit:
        logger.warning("--fiducials are read in %s, and the head is in %s.", unit, scan.unit)
    return fiducials * METRES[unit] / METRES[scan.unit]


def _in_head_frame(head: Head, scan: Scan, fiducials: Floats) -> Floats:
    """Take fiducials the way that the surfaces went, unless they plainly are in the scan."""
    to_head = np.linalg.inv(scan.matrix)
    from_file = np.eye(4) if scan.from_file is None else scan.from_file
    moved, unmoved = transform(to_head @ from_file, fiducials), transform(to_head, fiducials)
    if (apart := np.nanmax(np.linalg.norm(moved - unmoved, axis=1))) < _SAME_PLACE:
        return moved
    # A shift along the scalp shows only against the usual places, which are less sure.
    usual = landmarks.typical(head)[:3]
    misfit, rival = (
        np.mean(2 * np.abs(head.height_above(x)) + np.linalg.norm(x - usual, axis=1))
        for x in (moved[:3], unmoved[:3])
    )
    if rival < _PLAINLY * misfit:
        logger.warning("--fiducials fit the head in the scanner's RAS, and are taken to be in it.")
        return unmoved
    if misfit > _PLAINLY * rival:
        logger.warning(
            "--fiducials are taken to be in the surfaces' own coordinates. If they were read off "
            "the scan, they are %.0f mm off: look at the picture, and convert them.",
            1e3 * apart,
        )
    return moved


def _placed(head: Head, scan: Scan, fiducials: Floats) -> Floats:
    """Return fiducials in the head frame, if they lie where a head can have them."""
    moved = _in_head_frame(head, scan, _in_scan_unit(fiducials, scan))
    misses = np.linalg.norm(moved - landmarks.typical(head), axis=1)
    for index in np.flatnonzero(misses > _IMPLAUSIBLE):
        raise InputError(
            f"--fiducials puts {LANDMARKS[index]} {1e3 * misses[index]:.0f} mm from where a head "
            "has it. Give them in the file's coordinates and unit, and check left and right."
        )
    heights = np.abs(head.height_above(np.nan_to_num(moved, nan=0.1))) * np.isfinite(misses)
    for name, height in zip(LANDMARKS, heights, strict=True):
        if height > _OFF_THE_SCALP:
            logger.warning(
                "--fiducials puts %s %.0f mm from the scalp. Check it.", name, 1e3 * height
            )
    return moved


def _thickened(coefficients: Floats, *, closed: bool) -> Floats:
    """Keep the scalp's surface, and move the others inwards where a layer is too thin.

    A whole head's skull first grows outwards, so that its thin base takes nothing from the brain.
    B-splines are positive and sum to one, so what holds for the coefficients holds everywhere.
    """
    result = coefficients.copy()
    if closed:
        result[SKULL] = np.maximum(result[SKULL], result[BRAIN] + THINNEST)
    for layer in (SKULL, BRAIN):
        result[layer] = np.minimum(result[layer], result[layer - 1] - THINNEST)
    return result
