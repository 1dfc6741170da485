"""Landmarks and the 10-10 system on a head, and where its openings lie.

The landmarks lie below a dome's bottom plane. There its scalp is taken to go straight down.
"""

import re
from functools import lru_cache

import numpy as np

from eit_oed.arrays import Floats, Mask, transform, unit
from eit_oed.geometry import atlas, chart
from eit_oed.geometry.head import Head

# Nasion, LPA, RPA and inion under a dome: azimuth in degrees, and height over the head's.
_TYPICAL = np.array([[90.0, -0.40], [183.0, -0.46], [357.0, -0.46], [270.0, -0.24]])
_ROWS = ("AF", "F", "FC", "C", "CP", "P", "PO")
_SIDES = {"FC": "FT", "C": "T", "CP": "TP"}
"""Columns 7 to 10 of these rows go by another name."""
ALIASES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_CROWDED = re.compile(r"(AF|PO)[1256]|N[z12]|I[12]")
"""Sites that crowd or repeat others, or lie on the nose. A cap leaves them out."""


def typical(head: Head) -> Floats:
    """Return nasion, LPA, RPA and inion (4, 3), where a head of this size usually has them."""
    if head.closed:
        marks = transform(atlas.to_head(head), atlas.LANDMARKS)
        middle = marks.mean(axis=0)
        return onto_scalp(head, middle, unit(marks - middle))
    estimate = head.surface(chart.equator(np.radians(_TYPICAL[:, 0])))
    estimate[:, 2] = _TYPICAL[:, 1] * head.radius(np.zeros((1, 2)))
    return estimate


def landmarks(head: Head) -> Floats:
    """Return the landmarks as measured, or else the typical ones."""
    if head.fiducials is None:
        return typical(head)
    return np.where(np.isnan(head.fiducials), typical(head), head.fiducials)


def ear_frame(fiducials: Floats) -> tuple[Floats, Floats]:
    """Return the point between the ears and rows for right, forward and up, from NAS, LPA, RPA."""
    nasion, left, right = fiducials
    origin, across = (left + right) / 2, unit(right - left)
    up = unit(np.cross(across, nasion - origin))
    return origin, np.array([across, np.cross(up, across), up])


def patient_axes(head: Head) -> Floats:
    """Return the patient's right, forward and up as rows, however the head lies in its frame."""
    axes = unit(atlas.to_head(head)[:3, :3].T) if head.scan else np.eye(3)
    if head.fiducials is None:
        return axes
    across = unit(head.fiducials[2] - head.fiducials[1])
    up = unit(np.cross(across, axes[1]))
    return np.array([across, np.cross(up, across), up])


def nearest_site(head: Head, x: Floats) -> str:
    """Return the site of a cap that is nearest to a point on the scalp."""
    sites = cap_sites(head)
    return min(sites, key=lambda name: float(np.linalg.norm(sites[name] - x)))


def cap_sites(head: Head) -> dict[str, Floats]:
    """Return those of the `ten_ten` sites that a cap has."""
    return {name: x for name, x in ten_ten(head).items() if not _CROWDED.fullmatch(name)}


@lru_cache(maxsize=8)
def ten_ten(head: Head) -> dict[str, Floats]:
    """Return the sites of the 10-10 system by name. On a dome, those with z < 0 are below it.

    The construction is that of Oostenveld and Praamstra: arcs are plane sections of the scalp,
    divided evenly by length.
    """
    nasion, left, right, inion = landmarks(head)
    vertex = head.surface(np.zeros((1, 2)))[0]
    for _ in range(4):
        midline = divided(section(head, nasion, vertex, inion), 10)
        coronal = divided(section(head, left, midline[5], right), 10)
        vertex = coronal[5]
    sites = dict(zip(("Fp", *_ROWS, "O"), midline[1:-1], strict=True))
    sites = {f"{row}z": x for row, x in sites.items()} | {"Iz": inion, "Nz": nasion}
    for first, ear, temple in ((1, left, coronal[1]), (2, right, coronal[9])):
        ring = _halves(head, midline[1], temple, midline[9], 5)
        lowest = _halves(head, nasion, ear, inion, 5)
        sites |= {f"Fp{first}": ring[1], f"O{first}": ring[9], f"N{first}": lowest[1]}
        sites |= dict.fromkeys((f"O{first + 8}", f"I{first}"), lowest[9])
        for i, row in enumerate(_ROWS, 2):
            side = _SIDES.get(row, row)
            sites |= {f"{side}{first + 6}": ring[i], f"{side}{first + 8}": lowest[i]}
    for row in _ROWS:
        side = _SIDES.get(row, row)
        across = _halves(head, sites[f"{side}7"], sites[f"{row}z"], sites[f"{side}8"], 4)
        sites |= {f"{row}{c}": across[4 + (c + 1) // 2 * (-1) ** c] for c in range(1, 7)}
    return sites


def _halves(head: Head, start: Floats, middle: Floats, end: Floats, parts: int) -> Floats:
    """Divide the arc through three points into `parts` on either side of the middle one."""
    path = section(head, start, middle, end)
    split = int(np.argmin(np.linalg.norm(path - middle, axis=1)))
    return np.vstack([divided(path[: split + 1], parts)[:-1], divided(path[split:], parts)])


def section(head: Head, start: Floats, via: Floats, end: Floats) -> Floats:
    """Return points along the scalp, in the plane through three points on it."""
    pivot = (start + end) / 2
    along = unit(start - pivot)
    up = unit(via - pivot - (via - pivot) @ along * along)
    rays = chart.equator(np.linspace(0, np.pi, 721)) @ np.array([along, up])
    return onto_scalp(head, pivot, rays)


def onto_scalp(head: Head, pivot: Floats, rays: Floats) -> Floats:
    """Find by bisection where rays from a point inside the head cross the scalp."""
    reach, step = np.zeros(len(rays)), 0.256
    for _ in range(16):
        step /= 2
        reach += step * (head.height_above(pivot + (reach + step)[:, None] * rays) < 0)
    return pivot + reach[:, None] * rays


def divided(path: Floats, parts: int) -> Floats:
    """Return the points that divide a path evenly by length."""
    length = np.cumsum(np.linalg.norm(np.diff(path, axis=0, prepend=path[:1]), axis=1))
    marks = np.linspace(0, length[-1], parts + 1)
    return np.column_stack([np.interp(marks, length, axis) for axis in path.T])


def openings_in_words(head: Head) -> list[str]:
    """Return the size of each opening, and the 10-10 site at its middle."""
    return [
        f"about {1e4 * opening.area:.{int(opening.area < 1e-3)}f} cm², "
        f"with its middle near {nearest_site(head, opening.centre)}"
        for opening in head.openings
    ]


def over_openings(head: Head, points: Floats, radius: float) -> Mask:
    """Tell which electrodes, at chart points, reach over an opening."""
    x, over = head.surface(points), np.zeros(len(points), dtype=bool)
    for opening in head.openings:
        over |= np.linalg.norm(x - opening.centre, axis=1) < opening.radius + radius
    return over
