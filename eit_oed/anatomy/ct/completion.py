"""The parts of a head that its scan cuts off: a vertex, a skull base, the neck."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eit_oed.anatomy.ct import rays
from eit_oed.anatomy.ct.grid import Grid
from eit_oed.anatomy.ct.rays import DIRECTIONS, Rays
from eit_oed.anatomy.ct.skull import Skull
from eit_oed.arrays import Floats, Ints, Mask
from eit_oed.geometry.tissues import BRAIN, SCALP, SKULL

_THINNEST = 3.0
VERTEX, BASE = "vertex", "skull base"
_PARTS = np.array(
    [["side of the head"] * 2, ["back of the head", "forehead"], [BASE, VERTEX]], dtype=object
)
"""What lies at either end of each of the head's axes."""


@dataclass(frozen=True, eq=False)
class Surfaces:
    """Smooth surfaces of scalp, skull and cavity, which go on where the scan ends."""

    origin: Floats
    radii: Floats
    """(3, rays)."""
    cuts: dict[str, float]
    """How far each part lies beyond the scan, along a ray: the cavity's floor, else the scalp."""

    def bounds(self, grid: Grid) -> tuple[Ints, Ints]:
        """Return the corners of a box that holds both a grid and these surfaces."""
        index = grid.index(self.origin + self.radii[SCALP, :, None] * DIRECTIONS)
        lower, upper = index.min(axis=0).astype(int) - 3, index.max(axis=0).astype(int) + 4
        return np.minimum(lower, 0), np.maximum(upper, grid.values.shape)

    def masks(self, grid: Grid) -> list[Mask]:
        """Return the voxels that were not seen, and lie within each surface."""
        cast = Rays(grid, self.origin)
        return [cast.within(radius) & ~grid.seen for radius in self.radii]


def surfaces(skull: Skull, head: Mask) -> Surfaces:
    """Continue each surface as the typical head's does, with this head's own thicknesses."""
    cast, typical = skull.rays, skull.typical
    seen = cast.along(cast.grid.seen)

    def measured(radius: Floats) -> Floats:
        beyond = np.clip(radius + 2, 0, len(rays.STEPS) - 1).astype(int)
        return np.where(seen[np.arange(len(seen)), beyond] & (radius > 0), radius, np.nan)

    inner = measured(rays.last(cast.along(skull.cavity)))
    soft = ~cast.along(skull.bone) & (inner[:, None] + 2 < rays.STEPS)
    outer = measured(
        np.minimum(rays.first(soft), inner + 15, where=inner > 0, out=np.zeros(len(inner)))
    )
    skin = measured(rays.last(cast.along(head)))
    upper = DIRECTIONS @ typical.turn[:, 2] > 0
    radii = [rays.smooth(inner, typical.radii(BRAIN), 6.0)]
    for layer, radius_seen in ((SKULL, outer), (SCALP, skin)):
        usual = typical.radii(layer) - typical.radii(layer + 1)
        if (known := upper & np.isfinite(radius_seen)).any():
            usual += np.median((radius_seen - radii[0] - usual)[known])
        thickness = rays.smooth(radius_seen - radii[0], usual, 3.0 if layer == SKULL else 10.0)
        radii.insert(0, radii[0] + np.maximum(thickness, _THINNEST))
    end = rays.last(seen)
    floor = np.where(np.isnan(inner) & ~upper, radii[BRAIN] - end, 0)
    above_the_face = DIRECTIONS @ typical.turn[:, 2] > -0.2
    scalp = np.where(np.isnan(skin) & above_the_face, radii[SCALP] - end, 0)
    # A round field's cut reaches from one part into the next, and is named where it is deepest.
    deepest = np.where(scalp == scalp[rays.neighbours()].max(axis=1), scalp, 0)
    depths, parts = {BASE: floor, VERTEX: scalp}, _cut_parts(skull, end)
    cuts = {
        part: float(depths.get(part, deepest)[parts == part].max(initial=0))
        for part in _PARTS.ravel()[::-1]
    }
    return Surfaces(cast.origin, np.array(radii), cuts)


def _cut_parts(skull: Skull, end: Floats) -> Any:
    """Name the part of the head that the scan's edge faces, where each ray leaves the scan."""
    grid, across = skull.rays.grid, skull.rays.grid.affine[:3, 0]
    planes = np.rint(grid.index(skull.rays.origin + (end[:, None] + 2) * DIRECTIONS)[:, 0])
    in_the_stack = np.isin(planes, np.flatnonzero(grid.seen.any(axis=(1, 2)))[1:-1])
    along = np.outer(DIRECTIONS @ across, across)
    outward = np.where(in_the_stack[:, None], DIRECTIONS - along, along) @ skull.typical.turn
    axis = np.abs(outward).argmax(axis=1)
    return _PARTS[axis, (outward[np.arange(len(axis)), axis] > 0).astype(int)]
