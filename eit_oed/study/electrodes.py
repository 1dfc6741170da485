"""From the `electrodes` section of a study to named, admissible positions."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from eit_oed import limits
from eit_oed.arrays import Floats
from eit_oed.errors import listing
from eit_oed.formats.electrodes.numbering import ABSENT, Numbering
from eit_oed.geometry import chart, clearance, landmarks, layouts
from eit_oed.geometry.clearance import Constraints
from eit_oed.geometry.head import Head
from eit_oed.study import sites
from eit_oed.study.heads import centre
from eit_oed.study.schema import TEN_TEN, KeepOut, Study
from eit_oed.study.sites import Sites

logger = logging.getLogger(__name__)

_OFF_THE_FACE = "off the face, ears or neck, where only electrodes.fixed would stay"


@dataclass(frozen=True, eq=False)
class Placement:
    """The starting layout, and where it may go."""

    start: Sites
    constraints: Constraints
    cap: Sites | None
    numbering: Numbering
    """As in the study, before any move onto a cap."""

    def alignment(self) -> dict[str, Any] | None:
        """Return the result's entry on how a file's positions were brought onto the scalp."""
        if self.start.method is None:
            return None
        distances = dict(zip(self.start.names, self.start.distances.tolist(), strict=True))
        return {"method": self.start.method, "distances": distances}

    def names(self, points: Floats) -> list[str]:
        """Name a layout's electrodes: after their sites on a cap, or else as at the start.

        One that has moved gives up a name such as Cz, which would say that it is still there.
        """
        given, fixed = self.numbering.names, self.constraints.fixed
        numbers = self.numbering.numbers
        if self.cap is None:
            moved = np.any(points != self.start.points, axis=1)
            places = {site.lower() for site in landmarks.ten_ten(self.constraints.heads[0])}
            leaves = [moved[m] and name.lower() in places for m, name in enumerate(given)]
            names = [f"E{numbers[m]}" if leaves[m] else name for m, name in enumerate(given)]
        else:
            chosen = [self.cap.names[i] for i in _nearest(self.cap.points, points)]
            names = [given[m] if m in fixed else name for m, name in enumerate(chosen)]
        uses = Counter(name.lower() for name in names)
        return [
            f"{n} (no. {m})" if uses[n.lower()] > 1 else n
            for m, n in zip(numbers, names, strict=True)
        ]


def place(study: Study, heads: Sequence[Head], *, designing: bool) -> Placement:
    """Return the study's layout. A search may start from one that was moved clear of obstacles."""
    section = study.electrodes
    balls = [
        [*_kept_out(study, f"electrodes.keep_out[{number}]", ball, heads[0]), ball.radius]
        for number, ball in enumerate(section.keep_out, 1)
    ]
    anywhere = Constraints(heads, section.radius, section.gap, worn=False)
    given = _given(study, anywhere)
    start = given or _generated(study, replace(anywhere, worn=True))
    _check_layout(study, start, anywhere)
    fixed, worn = _fixed(study, start.numbering), designing or given is None
    constraints = replace(anywhere, keep_out=np.reshape(balls, (-1, 4)), fixed=fixed, worn=worn)
    start = _cleared(study, start, constraints, may_move=worn)
    for head in heads:
        if len(over := np.flatnonzero(landmarks.over_openings(head, start.points, section.radius))):
            logger.warning(
                "These electrodes lie over an opening in the skull of %s: %s. Move them.",
                *(head.name, listing(start.numbering.label(m) for m in over.tolist())),
            )
    if section.candidates is None or not designing:
        return Placement(start, constraints, None, start.numbering)
    cap = _cap(study, constraints)
    placement = Placement(start, constraints, cap, start.numbering)
    points = _onto_cap(study, start.points, cap.points, constraints)
    return replace(placement, start=Sites(placement.names(points), points, np.zeros(len(points))))


def _kept_out(study: Study, key: str, ball: KeepOut, head: Head) -> Floats:
    """Return the centre of a ball that electrodes keep out of."""
    if ball.site is None:
        return centre(study, key, ball, head)
    site = sites.named(study, sites.ten_ten(head), [ball.site], f"{key}.site")
    return head.surface(site.points)[0]


def _given(study: Study, constraints: Constraints) -> Sites | None:
    section, head = study.electrodes, constraints.heads[0]
    if section.theta_deg is not None:
        points = chart.from_angles(np.radians(section.theta_deg), np.radians(section.phi_deg or []))
        names = section.names or _numbered(len(points))
        if len({name.lower() for name in names}) != len(points) or len(names) != len(points):
            raise study.error("electrodes.names", "give one name of its own for each theta_deg.")
        sites.check_names("electrodes.names", head, names, points)
        return Sites(names, points, np.zeros(len(points)))
    if section.file is not None:
        found = sites.from_file(study, Path(section.file), head)
    elif section.names is not None:
        found = sites.ten_ten(head)
    else:
        return None
    if section.names is not None:
        return sites.named(study, found, section.names)
    return sites.usable(found, constraints, str(section.file))


def _generated(study: Study, constraints: Constraints) -> Sites:
    count = study.electrodes.count or 12
    build = layouts.quadrant if study.electrodes.layout == "quadrant" else layouts.symmetric
    if (points := build(count, constraints)) is None:
        raise study.error(
            "electrodes.count",
            f"{count} electrodes of radius {constraints.radius:g} m with gaps of "
            f"{constraints.gap:g} m do not fit on this head. Use fewer, or lower "
            "electrodes.radius or electrodes.gap.",
        )
    return Sites(_numbered(count), points, np.zeros(count))


def _check_layout(study: Study, layout: Sites, constraints: Constraints) -> None:
    section, count, label = study.electrodes, len(layout.names), layout.numbering.label
    key = "electrodes." + (
        "file" if section.file else "theta_deg" if section.theta_deg else "names"
    )
    if not 2 <= count <= limits.ELECTRODES:
        raise study.error(key, f"this gives {count} electrodes. Pick 2 to {limits.ELECTRODES}.")
    if section.count not in (None, count, layout.numbering.last):
        raise study.error("electrodes.count", f"{key} gives {count} electrodes. Remove count.")
    if low := np.flatnonzero(sites.too_low(layout.points, constraints)).tolist():
        raise study.error(
            key,
            f"too close to the bottom edge, or below it: {listing(map(label, low))}. "
            f"A centre must be {constraints.radius + constraints.gap:g} m above it. "
            "Move these up or leave them out, or use a whole head.",
        )
    if len(pairs := constraints.collisions(layout.points)):
        overlaps = listing(f"{label(a)} and {label(b)}" for a, b in pairs)
        raise study.error(
            key,
            f"these overlap, or leave less than electrodes.gap between their rims: {overlaps}. "
            "Move them apart or leave one out, or lower electrodes.radius.",
        )


def index_of(study: Study, key: str, electrode: int | str, numbering: Numbering) -> int:
    """Return the place in the layout of an electrode that a key gives by number or by name."""
    index = numbering.find(electrode)
    if index is None:
        advice = f"Give a number from 1 to {numbering.last}, or a name."
        raise study.error(key, f"there is no electrode {electrode}. {advice}")
    if index == ABSENT:
        raise study.error(key, f"electrode {electrode} was left out of the layout. Name another.")
    return index


def _fixed(study: Study, numbering: Numbering) -> tuple[int, ...]:
    keys = study.electrodes.fixed
    if any(str(key).strip().lower() == "all" and numbering.find(key) is None for key in keys):
        return tuple(range(len(numbering.names)))
    return tuple(sorted({index_of(study, "electrodes.fixed", key, numbering) for key in keys}))


def _cleared(study: Study, layout: Sites, constraints: Constraints, *, may_move: bool) -> Sites:
    """Move electrodes out of the keep-out balls and off what is unwearable, or refuse them."""
    reach = constraints.site_room(constraints.sites(4000)).min(axis=0)[1:]
    for ball in np.flatnonzero(reach > 0):
        logger.warning("electrodes.keep_out[%d] is far from the scalp, and bars nothing.", ball + 1)
    electrode, obstacle = constraints.trespasses(layout.points).T
    if not electrode.size:
        return layout
    unwearable, inside = electrode[obstacle == 0], np.unique(electrode[obstacle > 0])
    if stuck := [m for m in inside if m in constraints.fixed or not may_move]:
        raise study.error(
            "electrodes.keep_out",
            f"it covers {listing(layout.numbering.label(m) for m in stuck)}. "
            "Move them or shrink it. `design` moves those that are not fixed.",
        )
    points = clearance.project(layout.points, constraints)
    if points is None:
        key = "electrodes.keep_out" if inside.size else "electrodes"
        points = _onto_cap(study, layout.points, constraints.sites(4000), constraints, key)
    margin = constraints.radius + constraints.gap
    over = [landmarks.over_openings(head, layout.points, margin) for head in constraints.heads]
    opened = np.any(over, axis=0)[unwearable]
    for where, moved in (
        ("out of electrodes.keep_out", inside),
        (_OFF_THE_FACE, unwearable[~opened]),
        ("off the opening in the skull", unwearable[opened]),
    ):
        if moved.size:
            names = listing(layout.numbering.label(m) for m in moved)
            logger.warning("Moved %s, to start from: %s.", where, names)
    return replace(layout, points=points)


def _cap(study: Study, constraints: Constraints) -> Sites:
    key, source = "electrodes.candidates", str(study.electrodes.candidates)
    if study.search.method == "descent":
        raise study.error(key, 'descent cannot choose among sites. Set search.method = "global".')
    head = constraints.heads[0]
    if source == TEN_TEN:
        return sites.usable(sites.ten_ten(head, cap=True), constraints, None)
    return sites.usable(sites.from_file(study, Path(source), head), constraints, source)


def _onto_cap(
    study: Study,
    points: Floats,
    cap: Floats,
    constraints: Constraints,
    key: str = "electrodes.candidates",
) -> Floats:
    """Move each electrode to the nearest vacant site, or failing that pack them in any way."""
    snapped, placed = points.copy(), list(constraints.fixed)
    for electrode in constraints.movable(len(points)):
        vacant = cap[constraints.vacant(cap, snapped[placed])]
        if not len(vacant):
            break
        snapped[electrode] = vacant[_nearest(vacant, points[[electrode]])[0]]
        placed.append(electrode)
    else:
        return snapped
    rng = np.random.default_rng(0)
    for _ in range(20):
        packed = layouts.scatter(points, cap, np.ones(len(cap)), constraints, rng)
        if packed is not None:
            return packed
    raise study.error(
        key,
        f"room was found for only {len(placed)} of {len(points)} electrodes. "
        "Lower electrodes.count or electrodes.radius.",
    )


def _nearest(cap: Floats, points: Floats) -> list[int]:
    return [int(i) for i in np.argmax(chart.directions(points) @ chart.directions(cap).T, axis=1)]


def _numbered(count: int) -> list[str]:
    return [f"E{m}" for m in range(1, count + 1)]
