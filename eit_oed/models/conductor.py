"""The head as a volume conductor: its tissues on a mesh, with any first lesion."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from eit_oed.arrays import Floats, Ints
from eit_oed.fem.medium import Medium, laminate
from eit_oed.fem.solver import SolverOptions
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import CSF, LAYERS, SKULL
from eit_oed.meshing.layers import BrainMesh, HeadMesh, mesh_brain
from eit_oed.meshing.sizes import Resolution
from eit_oed.models.first_lesion import FirstLesion


@dataclass(frozen=True, eq=False)
class VolumeConductor:
    """A head as the solver needs it: all that stays the same while the electrodes move."""

    head: Head
    conductivity: Floats
    """Of each of the `TISSUES`, in S/m."""
    radius: float
    gap: float
    resolution: Resolution
    brain: BrainMesh
    solver: SolverOptions = field(default_factory=SolverOptions)
    lesion: FirstLesion | None = None
    """A lesion that is part of the background."""

    def medium(self, mesh: HeadMesh, conductivity: Floats | None = None) -> Medium:
        """Return the background on one of its meshes, or the same with other conductivities."""
        if conductivity is None:
            inside, conductivity = self._inside, self.conductivity
        else:
            inside = self._laminate(conductivity)
        outer = conductivity[mesh.layers[len(self.brain.cells) :]]
        if self.head.bone is not None:  # no direction is singled out, so the mean is geometric
            bony = self.head.bone(mesh.centres[len(self.brain.cells) :]) / 100
            outer = outer * (conductivity[SKULL] / outer) ** bony
        return inside.extended(outer)

    def acting_on(
        self, tissue: str, mesh: HeadMesh, medium: Medium, conductivity: Floats
    ) -> Medium:
        """Return a medium whose `share` is its derivative by a change of one tissue.

        That is κ for the brain, and a relative change for scalp, skull and CSF.
        """
        count = len(self.brain.cells)
        if tissue == "brain":
            return medium.confined(count)
        if tissue != "csf":
            in_layer = mesh.layers == LAYERS.index(tissue)
            return replace(medium, share=medium.sigma * in_layer[:, None])
        fluid = np.pad(self.brain.mixture.fractions[:, CSF], (0, len(mesh.cells) - count))
        along = fluid * conductivity[CSF]
        across = fluid * medium.sigma[:, 1] ** 2 / conductivity[CSF]
        return replace(medium, share=np.column_stack([along, across]))

    def mean_brain_conductivity(self, conductivity: Floats) -> float:
        """Return the mean over all healthy brain tissue."""
        at_nodes = self.brain.tissue_conductivity(conductivity)
        return float(np.average(at_nodes, weights=self.brain.tissue_volumes))

    def csf_loss(self, conductivity: Floats) -> float:
        """Return the part of its conductivity that CSF loses where brain tissue takes its place."""
        return 1 - self.mean_brain_conductivity(conductivity) / conductivity[CSF]

    @property
    def csf_volumes(self) -> Floats:
        """The volume of CSF that belongs to each of the brain's nodes."""
        return self.brain.at_nodes(self.brain.volumes * self.brain.mixture.fractions[:, CSF])

    @cached_property
    def lesion_parts(self) -> Floats:
        """The part of each of the brain's cells that lies in the lesion."""
        if self.lesion is None:
            return np.zeros(len(self.brain.cells))
        return self.lesion.parts(self.brain)

    def tissues(self, mesh: HeadMesh) -> Ints:
        """Return the main tissue of each of a mesh's cells."""
        inside = self.brain.mixture.fractions.argmax(axis=1)
        return np.concatenate([inside, mesh.layers[len(inside) :]])

    def remeshed(self, resolution: Resolution) -> "VolumeConductor":
        """Return the same head at another resolution."""
        return replace(self, resolution=resolution, brain=mesh_brain(self.head, resolution))

    @cached_property
    def _inside(self) -> Medium:
        return self._laminate(self.conductivity)

    def _laminate(self, conductivity: Floats) -> Medium:
        healthy = laminate(self.brain.mixture, conductivity)
        if self.lesion is None:
            return healthy
        changed = laminate(self.brain.mixture, self.lesion.tissues(conductivity))
        return healthy.blended(changed, self.lesion_parts)
