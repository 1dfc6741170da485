"""The lesion that the admission scan shows: a bleed that may grow, or an infarct that may bleed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from eit_oed.arrays import Floats, Mask, transform
from eit_oed.geometry import regions
from eit_oed.geometry.regions import Region
from eit_oed.geometry.tissues import CSF
from eit_oed.meshing.tetrahedra import Tetrahedra
from eit_oed.models.lesions import radius_of

_BALL_VOXELS = 20
"""Along a ball's radius, which gives its volume to 0.5 %."""


@dataclass(frozen=True, eq=False)
class FirstLesion:
    """Marked voxels, and what they conduct."""

    mask: Mask
    to_head: Floats
    """4 × 4, from a voxel's index to the head frame."""
    blood: float
    """The conductivity of blood, in S/m."""
    ischaemia: float | None = None
    """For an infarct, its conductivity over that of the healthy tissue. None for a bleed."""

    @classmethod
    def ball(cls, centre: Floats, volume: float, blood: float, ischaemia: float | None) -> Self:
        """Return a lesion in the shape of a ball."""
        steps = np.indices((2 * _BALL_VOXELS + 1,) * 3) - _BALL_VOXELS
        mask = np.sum(steps**2, axis=0) <= _BALL_VOXELS**2
        voxel = np.cbrt(volume / mask.sum())
        to_head = np.diag([voxel, voxel, voxel, 1.0])
        to_head[:3, 3] = centre - _BALL_VOXELS * voxel
        return cls(mask, to_head, blood, ischaemia)

    @cached_property
    def points(self) -> Floats:
        """The centres of the voxels."""
        return transform(self.to_head, np.argwhere(self.mask).astype(float))

    @cached_property
    def centre(self) -> Floats:
        """The centroid."""
        return self.points.mean(axis=0)

    @property
    def volume(self) -> float:
        """In m³."""
        return len(self.points) * abs(float(np.linalg.det(self.to_head[:3, :3])))

    @property
    def radius(self) -> float:
        """That of a ball of the same volume."""
        return radius_of(self.volume)

    def region(self, margin: float = 0.0) -> Region:
        """Return the lesion, with a rim."""
        return regions.voxels(self.mask, self.to_head, margin)

    def parts(self, mesh: Tetrahedra) -> Floats:
        """Return the part of each cell that lies in the lesion."""
        reach = np.linalg.norm(self.points - self.centre, axis=1).max()
        reach += np.abs(self.to_head[:3, :3]).sum()
        return mesh.in_region(self.region(), self.centre, reach)

    def tissues(self, conductivity: Floats) -> Floats:
        """Return what each tissue conducts within the lesion, which spares CSF."""
        changed = self.blood if self.ischaemia is None else self.ischaemia * conductivity
        return np.where(np.arange(len(conductivity)) == CSF, conductivity, changed)
