"""Checking 10-10 names against where their electrodes land."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.errors import InputError, listing
from eit_oed.geometry import chart, landmarks
from eit_oed.geometry.head import Head

logger = logging.getLogger(__name__)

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


def ten_ten_sites(head: Head, names: Sequence[str]) -> dict[int, Floats]:
    """Return the site of each electrode with a 10-10 name.

    Caps such as BioSemi's, whose own names include C3 or P4, have none.
    """
    sites = {name.lower(): x for name, x in landmarks.ten_ten(head).items()}
    sites |= {old.lower(): sites[new.lower()] for old, new in landmarks.ALIASES.items()}
    known = {m: sites[name.lower()] for m, name in enumerate(names) if name.lower() in sites}
    rows = {re.sub(r"\d+", "", names[m].lower()) for m in known}
    return known if len(known) >= 0.6 * len(names) and len(rows) > 1 else {}


def check(source: str, head: Head, names: Sequence[str], points: Floats) -> None:
    """Refuse a cap that is turned or mirrored as a whole, and warn of single strays."""
    if not (sites := ten_ten_sites(head, names)):
        return
    known, usual = list(sites), chart.directions(chart.from_vectors(np.array([*sites.values()])))

    def misses(matrix: Floats) -> Floats:
        return np.arccos(
            np.clip(np.vecdot(chart.directions(points[known]) @ matrix.T, usual), -1, 1)
        )

    found, fault = misses(np.eye(3)), min(_FAULTS, key=lambda name: misses(_FAULTS[name]).mean())
    strays = listing(names[known[i]] for i in np.argsort(-found) if found[i] > _ASTRAY)
    if np.sum(found > _ASTRAY) > 1 and misses(_FAULTS[fault]).mean() < min(
        found.mean() / 2, _ASTRAY
    ):
        raise InputError(
            f"{source}: by its names, this cap lands {fault}: {strays} are far from their 10-10 "
            "sites. Say where x, y and z point by electrodes.axes, and check the fiducials."
        )
    if strays:
        logger.warning("%s: far from the 10-10 sites of their names: %s.", source, strays)
