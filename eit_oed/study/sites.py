"""Named sites on the scalp, from an electrode file or from the 10-10 system."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from eit_oed.anatomy import alignment
from eit_oed.anatomy.alignment import Alignment
from eit_oed.arrays import Floats, Mask
from eit_oed.errors import InputError, listing, suggestion
from eit_oed.formats.electrodes.electrode_files import read_montage
from eit_oed.formats.electrodes.montage import Montage
from eit_oed.formats.electrodes.numbering import Numbering
from eit_oed.geometry import chart, frames, landmarks
from eit_oed.geometry.clearance import Constraints
from eit_oed.geometry.frames import METRES, unit_by_size
from eit_oed.geometry.head import Head
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

_EXACT = 1e-7
_CLEARLY = 0.7
"""One reading of a file fits clearly better than another below this ratio of distances."""
_FAR = 0.015
"""A position this far from the scalp, after alignment, is worth a warning."""
_ASTRAY = np.radians(26)
"""Farther from its site, seen from the middle of the head, an electrode is not at it: 40 mm."""
_FAULTS = {
    "mirrored from left to right": np.diag([-1, 1, 1]),
    "mirrored from front to back": np.diag([1, -1, 1]),
    "turned back to front": np.diag([-1, -1, 1]),
    "turned by 90° to the left": np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
    "turned by 90° to the right": np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]),
    "in swapped x and y": np.array([[0, 1, 0], [1, 0, 0], [0, 0, 1]]),
    "in swapped and reversed x and y": np.array([[0, -1, 0], [-1, 0, 0], [0, 0, 1]]),
}
"""Each with the matrix that undoes it."""


@dataclass(frozen=True, eq=False)
class Sites:
    """Names and chart points. A site below the plane z = 0 lies outside the unit disc."""

    names: list[str]
    points: Floats
    distances: Floats
    """How far each position was from the scalp before it was projected, in metres."""
    method: str | None = None
    """How a file's positions were aligned with the head."""
    rows: Numbering | None = None
    """The numbers that they have in their file. None if they simply count from 1."""

    @property
    def numbering(self) -> Numbering:
        """How tables and the study refer to these."""
        return self.rows or Numbering.plain(self.names)

    def take(self, indices: Sequence[int]) -> "Sites":
        """Return some of the sites, counted anew."""
        names, rows = [self.names[i] for i in indices], list(indices)
        return Sites(names, self.points[rows], self.distances[rows], self.method)

    def without(self, dropped: Mask) -> "Sites":
        """Leave some sites out. The others keep their numbers."""
        before, kept = self.numbering, self.take(np.flatnonzero(~dropped).tolist())
        absent = {before.numbers[i]: self.names[i] for i in np.flatnonzero(dropped).tolist()}
        numbers = np.array(before.numbers)[~dropped].tolist()
        return replace(kept, rows=Numbering(kept.names, numbers, before.absent | absent))


def ten_ten(head: Head, *, cap: bool = False) -> Sites:
    """Return the 10-10 sites of a head: all, or those that a cap has."""
    found = landmarks.cap_sites(head) if cap else landmarks.ten_ten(head)
    points = chart.from_vectors(np.array(list(found.values())))
    return Sites(list(found), points, np.zeros(len(points)))


def from_file(study: Study, path: Path, head: Head) -> Sites:
    """Read an electrode file, align it with the head, and project it onto the scalp."""
    montage = read_montage(path)
    if len(montage.names) < 2:
        raise InputError(f"{path} has fewer than two electrodes. Check that it is the right file.")
    rows = Numbering(montage.names, montage.numbers, montage.absent)
    if montage.angles is not None:
        theta, phi = np.radians(montage.angles.T)
        if not np.all((theta >= 0) & (theta <= np.pi)):
            raise InputError(f"{path} has a theta_deg outside 0 to 180. Measure it from the top.")
        points = chart.from_angles(theta, phi)
        check_names(str(path), head, montage.names, points)
        return Sites(montage.names, points, np.zeros(len(theta)), rows=rows)
    aligned = _align(study, path, montage, head)
    x, points = aligned.positions, chart.from_vectors(aligned.positions)
    upper = head.above_bottom(x) > 0
    distances = np.abs(head.height_above(x))
    close = upper & (distances < 2 * _FAR)
    points[close] = head.nearest(x[close])
    distances[close] = np.linalg.norm(head.surface(points[close]) - x[close], axis=1)
    if not close.any() or np.median(distances[upper]) > _FAR:
        raise InputError(
            f"{path} does not fit the head, aligned {aligned.method}. "
            "Add rows for NAS, LPA and RPA, or give electrodes.axes."
        )
    median, largest = 1e3 * np.median(distances[upper]), 1e3 * distances[upper].max()
    logger.info(
        "%s: aligned %s. Distance to the scalp: median %.1f mm, largest %.1f mm.",
        *(path.name, aligned.method, median, largest),
    )
    if far := [montage.names[i] for i in np.flatnonzero(upper & (distances > _FAR))]:
        logger.warning("%s: over %g mm from the scalp: %s.", path, 1e3 * _FAR, listing(far))
    check_names(str(path), head, montage.names, points)
    return Sites(montage.names, points, distances, aligned.method, rows)


def named(study: Study, sites: Sites, names: Sequence[str], key: str = "electrodes.names") -> Sites:
    """Pick sites by name, in any letter case. The 10-20 system's older names work too."""
    index = {name.lower(): i for i, name in enumerate(sites.names)}
    aliases = {old.lower(): new.lower() for old, new in landmarks.ALIASES.items()}
    index = {old: index[new] for old, new in aliases.items() if new in index} | index
    for name in names:
        if name.strip().lower() not in index:
            where = (key == "electrodes.names" and study.electrodes.file) or "the 10-10 system"
            advice = suggestion(name, sites.names)
            raise study.error(key, f"{where} has no {name}. {advice}")
    return sites.take([index[name.strip().lower()] for name in names])


def usable(sites: Sites, constraints: Constraints, source: str | None) -> Sites:
    """Leave out sites that are too low or repeat another, and say which, if there is a `source`."""
    low = too_low(sites.points, constraints)
    x = chart.directions(sites.points)
    repeated = np.triu(x @ x.T > 1 - 1e-8, 1).any(axis=0) & ~low
    barred = (
        "on the face, an ear or the neck"
        if constraints.lowest
        else "below the bottom edge, or too close to it"
    )
    if constraints.worn and any(head.openings for head in constraints.heads):
        barred += ", or over an opening in the skull"
    reasons = {barred: low, "at another's site": repeated}
    for reason, which in reasons.items():
        if source and which.any():
            names = listing((sites.names[i] for i in np.flatnonzero(which)), most=200)
            logger.warning("%s: left out, being %s: %s.", source, reason, names)
    return sites.without(low | repeated)


def too_low(points: Floats, constraints: Constraints) -> Mask:
    """Tell which sites leave an electrode too little room to the heads' own obstacles."""
    if not constraints.lowest:  # a site below a dome counts as on its edge
        points = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
    return constraints.site_room(points)[:, 0] < -1e-9


def _align(study: Study, path: Path, montage: Montage, head: Head) -> Alignment:
    """Take positions that lie on the scalp as they stand. Align others by fiducials or by axes."""
    for metres, turn in product(METRES.values(), (None, np.eye(3))):
        if exact := alignment.as_it_stands(head, metres * montage.positions, turn, _EXACT):
            return exact  # our own output, which nothing may overrule
    metres = _metres(study, path, montage)
    x, marks = metres * montage.positions, montage.landmarks()
    if marks is not None:
        if not np.linalg.norm(np.cross(*(metres * (marks[1:3] - marks[0])))) > 1e-3:
            raise InputError(f"{path}: NAS, LPA and RPA make no head-sized triangle. Mend them.")
        fiducials = metres * marks[:3]
        return alignment.in_place(head, x, fiducials) or alignment.by_fiducials(head, x, fiducials)
    if montage.fiducials:
        logger.warning(
            "%s: %s cannot place it without all of NAS, LPA and RPA.",
            path,
            listing(montage.fiducials),
        )
    if (axes := study.electrodes.axes or montage.axes) is not None:
        to_ras = frames.to_ras(axes, f"{path}: electrodes.axes")
        return alignment.as_it_stands(head, x, to_ras) or alignment.by_axes(head, x @ to_ras.T)
    # A head fits itself fairly well back to front, so that reading must not fit better.
    found, turned = (alignment.as_it_stands(head, x * [s, s, 1], None) for s in (1, -1))
    fit, rival = (alignment.misfit(head, a.positions) if a else np.inf for a in (found, turned))
    if found is None or rival < _CLEARLY * fit - _EXACT:
        raise study.error(
            "electrodes.axes",
            f"{path} has no fiducials, and as it stands it fits the scalp neither in the scan's "
            'coordinates nor in the head frame. Say where x, y and z point, as in "RAS" or "LPS".',
        )
    if fit > _CLEARLY * rival and not _sites_by_name(head, montage.names):
        logger.warning("%s would fit back to front too. Confirm it by electrodes.axes.", path)
    return found


def _metres(study: Study, path: Path, montage: Montage) -> float:
    """Return the file's unit in metres: the one in which its positions span a head."""
    cloud = np.vstack([montage.positions, *montage.fiducials.values()])
    reach = 2 * float(np.median(np.linalg.norm(cloud, axis=1)))
    by_size = unit_by_size(float(np.ptp(cloud, axis=0).max())) or unit_by_size(reach)
    if study.electrodes.unit:
        return METRES[study.electrodes.unit]
    if by_size is None:
        raise study.error("electrodes.unit", f"{path} spans no head in m, cm or mm. Give its unit.")
    if montage.unit not in (None, by_size):
        logger.warning(
            "%s declares its unit as %s, which cannot be right for a head. It is read as %s.",
            *(path, montage.unit, by_size),
        )
    return METRES[by_size]


def _sites_by_name(head: Head, names: Sequence[str]) -> dict[int, Floats]:
    """Return the site of each electrode with a 10-10 name.

    Caps such as BioSemi's, whose own names include C3 or P4, have none.
    """
    sites = {name.lower(): x for name, x in landmarks.ten_ten(head).items()}
    sites |= {old.lower(): sites[new.lower()] for old, new in landmarks.ALIASES.items()}
    known = {m: sites[name.lower()] for m, name in enumerate(names) if name.lower() in sites}
    rows = {re.sub(r"\d+", "", names[m].lower()) for m in known}
    return known if len(known) >= 0.6 * len(names) and len(rows) > 1 else {}


def check_names(source: str, head: Head, names: Sequence[str], points: Floats) -> None:
    """Refuse a cap that is turned or mirrored as a whole, and warn of single strays."""
    if not (sites := _sites_by_name(head, names)):
        return
    known, usual = list(sites), chart.directions(chart.from_vectors(np.array([*sites.values()])))

    def misses(matrix: Floats) -> Floats:
        cosines = np.vecdot(chart.directions(points[known]) @ matrix.T, usual)
        return np.arccos(np.clip(cosines, -1, 1))

    angles, fault = misses(np.eye(3)), min(_FAULTS, key=lambda name: misses(_FAULTS[name]).mean())
    strays = listing(names[known[i]] for i in np.argsort(-angles) if angles[i] > _ASTRAY)
    undone = misses(_FAULTS[fault]).mean()
    if np.sum(angles > _ASTRAY) > 1 and undone < min(angles.mean() / 2, _ASTRAY):
        raise InputError(
            f"{source}: by its names, this cap lands {fault}: {strays} are far from their 10-10 "
            "sites. Say where x, y and z point by electrodes.axes, and check the fiducials."
        )
    if strays:
        logger.warning("%s: far from the 10-10 sites of their names: %s.", source, strays)
