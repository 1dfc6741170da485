"""Where rays from the head's origin cross the three surfaces of a segmentation."""

from dataclasses import dataclass

import numpy as np

from eit_oed.anatomy.labels import Labelling
from eit_oed.anatomy.segmentation import Probe, Segmentation
from eit_oed.arrays import Floats, Mask
from eit_oed.geometry import chart
from eit_oed.geometry.frames import METRES, Scan
from eit_oed.geometry.tissues import BRAIN, SCALP, SKULL

_SOME, _MOST = 0.03, 0.6
"""Of the directions away from the face, ears cover less, and a holder less than all."""
_NONE = 2e-4
"""A layer that is thinner (m) is not there."""


@dataclass(frozen=True, eq=False)
class RayHits:
    """Radii in metres, which are NaN where a ray meets nothing."""

    points: Floats
    """The rays, as chart points."""
    radii: Floats
    """(3, n): of scalp, skull and the space inside it."""
    unshielded: Mask
    """Where a ray meets no bone anywhere, not even that of the face."""
    parted: bool
    """Whether something lay beyond a gap of air outside the scalp, and was left out."""

    @property
    def boneless(self) -> Mask:
        """Where no skull covers the brain."""
        return ~(self.radii[SKULL] - self.radii[BRAIN] > _NONE)

    @property
    def skinless(self) -> Mask:
        """Where no scalp covers the skull."""
        return ~(self.radii[SCALP] - self.radii[SKULL] > _NONE)

    @property
    def exposed(self) -> Mask:
        """Where nothing covers the brain, or a ray meets no brain."""
        return ~(self.radii[SCALP] - self.radii[BRAIN] > _NONE)


def cast_rays(source: Segmentation, labels: Labelling, scan: Scan, points: Floats) -> RayHits:
    """Cast rays. A layer ends at its last exit, and encloses whatever pokes through it.

    Whatever lies between brain and bone, such as a lesion with a label of its own, is inside the
    skull. Below z = 0 the skull ends at the first soft tissue, which keeps face and spine out.
    """
    metres, rays = METRES[scan.unit], chart.directions(points)
    probe = source.probe(scan.matrix[:3, 3], metres * rays @ scan.matrix[:3, :3].T)
    scalp, skull, inner = (probe.last(labels.within(layer)) for layer in (SCALP, SKULL, BRAIN))
    soft = probe.first(labels.of(SCALP), inner)
    if source.volumes is not None:
        bone = probe.first(labels.of(SKULL), inner)
        inner = np.where((bone > inner + 1e-9) & ~(soft < bone), bone, inner)
    air = np.full(len(points), np.nan)
    if source.surfaces is None:
        air = first_air(probe, labels, rays, soft, scalp)
    skull = np.where(chart.southern(points) | (air < skull), np.fmin(skull, soft), skull)
    radii = metres * np.stack([np.fmin(scalp, air), skull, inner])
    unshielded = np.isnan(probe.last(labels.of(SKULL))) | (source.volumes is None)
    return RayHits(points, radii, unshielded, bool(np.isfinite(air).any()))


def first_air(probe: Probe, labels: Labelling, rays: Floats, soft: Floats, scalp: Floats) -> Floats:
    """Return where rays leave the scalp for a gap of air, behind which a holder lies. Else NaN.

    `rays` are in the head frame. They meet the scalp's tissue at `soft`, and last leave it at
    `scalp`. Face and throat have air of their own.
    """
    air = probe.first([0, *labels.air], soft)
    behind = (rays[:, 2] > 0) | (rays[:, 1] < -0.2)
    resumes = probe.first(labels.within(SCALP), air)
    parted = behind & (air < scalp) & (resumes > 1.015 * air)
    if not _SOME < parted.sum() / max(int(behind.sum()), 1) < _MOST:
        return np.full(len(rays), np.nan)
    return np.where(parted, air, np.nan)
