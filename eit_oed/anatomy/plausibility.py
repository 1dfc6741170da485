"""What is missing from a segmentation, and what no head looks like."""

import logging

import numpy as np
from scipy.spatial import KDTree

from eit_oed.anatomy.ray_casting import RayHits
from eit_oed.arrays import Floats, Mask, unit
from eit_oed.errors import InputError, listing
from eit_oed.geometry import atlas, chart, landmarks
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN, LAYERS, SCALP

logger = logging.getLogger(__name__)

_OPEN_BASE = 0.03
"""The part of all directions in which a whole head's brain may be bare. A spinal canal is less."""
_PATCH, _FLAT_FACE = 2e-4, 2.6e-3
"""The least areas (m²) of a missing patch, and of a plane through the face, that are told."""
_USUAL = {"scalp": (0.002, 0.018), "skull": (0.0015, 0.014)}
"""The bounds of a median thickness, in metres."""
_USUAL_CAVITY = 0.25e-3, 2.7e-3
"""The bounds of the volume inside a whole skull, from a newborn's up, in m³."""
_ODD = 1.35
"""No brain is longer or shorter along one axis by this factor, against the other two."""


def check_base(hits: RayHits) -> None:
    """Refuse, as a whole head, a scan that ends within the brain."""
    if np.mean(hits.exposed & chart.southern(hits.points)) > _OPEN_BASE:
        raise InputError(
            "The scan stops above the skull base, so there is no whole head in it. "
            "Give --dome to model its upper part, or use a scan that reaches the neck."
        )


def report(head: Head, hits: RayHits, *, intact: bool) -> None:
    """Warn of what the model makes up, and of proportions that no head has."""
    x = head.surface(hits.points)
    areas = np.vecdot(x, x) * 2 * np.pi * (1 - head.lowest) / len(x)
    bare = _patches(hits.points, hits.exposed)
    height = chart.directions(hits.points)[:, 2]
    # Removing face and ears from a scan bares the bone around them.
    skinless = hits.skinless & ~hits.exposed & (height > 0.3)
    for opening in landmarks.openings_in_words(head):
        fate = "Designs keep off it; if the patient has no such opening, give --intact-skull."
        logger.warning(
            "The skull is missing over %s. The model closes it. %s",
            *(opening, "By --intact-skull, electrodes may lie over it." if intact else fate),
        )
    if hits.parted:
        logger.warning(
            "Something labelled lies outside the scalp with air between, as a holder does. It is "
            "left out, but for where it touches. Look at the picture."
        )
    for what, where in (
        ("The brain is bare or the scan ends", bare),
        ("The scalp is missing or the scan ends", _patches(hits.points, skinless)),
    ):
        if (area := areas[where].sum()) > _PATCH:
            logger.warning(
                "%s over about %.0f cm², near %s. The model closes it. If the patient has such an "
                "opening, more current passes there than the design assumes.",
                *(what, 1e4 * area, listing(nearest_sites(head, hits.points[where]))),
            )
    if head.closed and _largest_plane(hits, areas) > _FLAT_FACE:
        logger.warning(
            "The face is cut off. The model closes the head at the cut, and keeps electrodes away."
        )
    for name, thickness in thicknesses(head).items():
        if not _USUAL[name][0] <= thickness <= _USUAL[name][1]:
            logger.warning(
                "The %s is %.1f mm thick, which no head's is. Check --labels.",
                name,
                1e3 * thickness,
            )
    if head.closed and not _USUAL_CAVITY[0] < head.volume(BRAIN) < _USUAL_CAVITY[1]:
        volume = 1e6 * head.volume(BRAIN)
        logger.warning("The skull holds %.0f mL, which no head's does. Check --labels.", volume)
    if head.closed:
        _check_proportions(head)


def _check_proportions(head: Head) -> None:
    """Warn of a head that is squeezed or stretched along one axis."""
    logs = np.log(atlas.proportions(head))
    excess = 1.5 * (logs - logs.mean())  # against the mean of the other two
    if abs(excess[axis := int(np.argmax(np.abs(excess)))]) > np.log(_ODD):
        words = (("narrow", "wide"), ("short", "long"), ("flat", "tall"))
        logger.warning(
            "No head is so %s: along that axis its brain has %.0f %% of the usual size. Check the "
            "slice spacing and the voxels' size in the file's header.",
            *(words[axis][int(excess[axis] > 0)], 100 * np.exp(excess[axis])),
        )


def thicknesses(head: Head) -> dict[str, float]:
    """Return the median thickness of scalp and skull above z = 0, in metres."""
    points = chart.spiral(1000)
    steps = -np.diff([head.radius(points, layer) for layer in range(3)], axis=0)
    return dict(zip(LAYERS, np.median(steps * head.facing(points), axis=1).tolist(), strict=False))


def nearest_sites(head: Head, points: Floats) -> list[str]:
    """Return the first few 10-10 sites that some chart points are nearest to."""
    sites = landmarks.cap_sites(head)
    towards = chart.directions(chart.from_vectors(np.array(list(sites.values()))))
    nearest = np.argmax(chart.directions(points) @ towards.T, axis=1)
    return list(dict.fromkeys(list(sites)[i] for i in nearest))[:5]


def _patches(points: Floats, marked: Mask) -> Mask:
    """Keep the marked rays whose neighbours are nearly all marked too."""
    rays = chart.directions(points)
    return marked & (marked[KDTree(rays).query(rays, k=12)[1]].mean(axis=1) > 0.6)


def _largest_plane(hits: RayHits, areas: Floats) -> float:
    """Return the largest area of the face that lies in one forward-facing plane."""
    rays = chart.directions(hits.points)
    face = (rays[:, 1] > 2 * np.abs(rays[:, 0])) & (rays[:, 2] < -0.2) & ~hits.exposed
    x = hits.radii[SCALP, face, None] * rays[face]
    # The cut lies askew as the head did in the scanner.
    yaw, pitch = np.radians(np.mgrid[-20:21, -30:31]).reshape(2, -1)
    normals = unit(np.column_stack([np.tan(yaw), np.ones_like(yaw), np.tan(pitch)]))
    slabs = np.round(normals @ x.T / 0.0015).astype(int)
    return max(np.bincount(row - row.min(), areas[face]).max() for row in slabs) if len(x) else 0.0
