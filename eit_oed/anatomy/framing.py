"""Where the head frame lies in a scan: its unit, axes, pitch and origin."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from eit_oed.anatomy import orientation, posture, ray_casting
from eit_oed.anatomy.labels import Labelling
from eit_oed.anatomy.orientation import Lie, Stated
from eit_oed.anatomy.segmentation import Segmentation, sphere
from eit_oed.arrays import Floats
from eit_oed.errors import InputError
from eit_oed.geometry import chart, frames
from eit_oed.geometry.frames import METRES, UNREGISTERED, Scan, unit_by_size
from eit_oed.geometry.tissues import BRAIN, SCALP

logger = logging.getLogger(__name__)

DEPTH = 0.010
"""Of the plane z = 0 below the brain's centroid, unless the user places it."""


@dataclass(frozen=True)
class FrameOptions:
    """What the user has settled. The rest is concluded from the file."""

    unit: str | None = None
    axes: str | None = None
    bottom: float | None = None
    pitch_deg: float | None = None
    dome: bool = False
    as_scanned: bool = False
    intact_skull: bool = False


def frame(
    source: Segmentation, labels: Labelling, choices: FrameOptions, fiducials: Floats | None
) -> tuple[Scan, dict[str, str]]:
    """Return the scan's coordinates, and what was concluded of unit, axes, bottom and frame."""
    inside = labels.within(BRAIN)
    cloud = np.vstack([source.points[label] for label in inside])
    unit, why_unit = _unit(float(np.ptp(cloud, axis=0).max()), choices.unit, source.unit)
    rays, centroid = sphere(2000), cloud.mean(axis=0)
    for _ in range(3):
        brain = source.probe(centroid, rays).last(inside)
        if np.isfinite(brain).mean() < 0.4:
            raise InputError("The brain does not enclose its own middle. Check the layers.")
        filled = np.nan_to_num(brain, nan=float(np.nanmin(brain)))
        centroid = centroid + 0.75 * filled**4 @ rays / np.sum(filled**3)
    probe = source.probe(centroid, rays)
    brain = probe.last(inside)

    lie = source.lie or _lie(
        _stated(source, choices, fiducials), brain, probe.last(labels.within(SCALP)), rays
    )
    axes, to_ras = lie.axes, frames.to_ras(lie.axes, "--axes")

    lay = _posture(brain, rays @ to_ras.T, lie.turn, choices)
    turn, pitch = to_ras.T @ lay, orientation.angles(lay)[2]
    origin = centroid - DEPTH / METRES[unit] * turn[:, 2]
    if choices.bottom is not None:
        origin = np.where(np.abs(to_ras[2]) == 1, choices.bottom, centroid)
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = turn / METRES[unit], _centred(source, labels, origin, turn)

    depth = METRES[unit] * (centroid - matrix[:3, 3]) @ turn[:, 2]
    plane = f"{1e3 * depth:.1f} mm below the brain's centroid, its front raised by "
    plane += f"{round(pitch, 1) + 0:.1f}°"
    conclusions = {
        "unit": f"{unit}, {why_unit}",
        "axes": f"{axes}, {lie.why}",
        "bottom": plane if choices.dome else f"a rounded neck. The plane z = 0 is {plane}",
    }
    conclusions["frame"] = _frame_of(source)
    askew = orientation.in_words(lay, least=0.05, digits=1, pitched=False)
    conclusions["posture"] = (
        f"the head lay {askew}, and is set upright" if askew else "yaw and roll are the scan's"
    )
    scan_axes = axes if source.surfaces else "RAS"
    scan = Scan(matrix, unit, scan_axes, source.from_file, source.template, source.forms)
    return scan, conclusions


def _stated(source: Segmentation, choices: FrameOptions, fiducials: Floats | None) -> Stated:
    if source.axes is None and fiducials is not None:
        return Stated(orientation.axes_from_fiducials(fiducials), "the fiducials", choices.axes)
    return Stated(source.axes, "the format", choices.axes)


def _lie(stated: Stated, brain: Floats, scalp: Floats, rays: Floats) -> Lie:
    """Settle how a head lies, from the radii of its brain and its scalp."""
    known = np.isfinite(brain)
    cover = (scalp - brain)[known]
    likely = posture.likely_turns(
        brain[known, None] * rays[known], np.nan_to_num(cover), np.isfinite(cover)
    )
    likely = orientation.narrowed(likely, brain, scalp, rays)
    return orientation.settle(stated, likely, phantom=orientation.plain(brain, scalp, rays))


def _posture(brain: Floats, rays: Floats, rough: Floats, choices: FrameOptions) -> Floats:
    """Return the head frame's axes as columns, in RAS. A `bottom` is a plane of the scan's own."""
    pitch = None if choices.pitch_deg is None else float(np.radians(choices.pitch_deg))
    if choices.bottom is None and not choices.as_scanned:
        return posture.upright(brain, rays, rough, pitch)
    if kept := orientation.in_words(rough, least=35, pitched=False):
        logger.warning(
            "The head lay %s, and --as-scanned or --bottom keeps it so. Left, right and every "
            "named site are then the scan's, and not the patient's.",
            kept,
        )
    if pitch is None:
        pitch = orientation.pitch(brain, rays) if choices.bottom is None else 0.0
    return Rotation.from_euler("x", pitch).as_matrix()


def _frame_of(source: Segmentation) -> str:
    if source.from_file is None:
        logger.warning(UNREGISTERED)
        return "FreeSurfer's surface RAS, whose place in the scan is not known"
    if np.allclose(source.from_file, np.eye(4)):
        return "the file's own coordinates"
    shift = ", ".join(f"{x:.1f}" for x in source.from_file[:3, 3])
    return f"the scanner's RAS, where the file's own origin is at ({shift}), by {source.framed_by}"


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


def _centred(source: Segmentation, labels: Labelling, origin: Floats, turn: Floats) -> Floats:
    """Move the origin within the plane z = 0 to the centroid of the scalp's outline."""
    ring = chart.equator(np.linspace(0, 2 * np.pi, 180, endpoint=False))
    rays = chart.directions(0.995 * ring)
    level, raised = chart.directions(ring) @ turn.T, rays @ turn.T
    for _ in range(3):
        probe = source.probe(origin, raised)
        outline, brain = (probe.last(labels.within(layer)) for layer in (SCALP, BRAIN))
        if min(np.isfinite(outline).mean(), np.isfinite(brain).mean()) < 0.5:
            raise InputError(
                "The bottom plane does not cut the brain. "
                "Give --bottom as a height in the file's own unit, or check --axes."
            )
        if source.surfaces is None:
            soft = probe.first(labels.of(SCALP), brain)
            outline = np.fmin(outline, ray_casting.first_air(probe, labels, rays, soft, outline))
        outline = np.nan_to_num(outline, nan=float(np.nanmedian(outline)))
        origin = origin + 2 / 3 * outline**3 @ level / np.sum(outline**2)
    return origin
