"""What is given, what is sought, and how good it is."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from eit_oed.arrays import Floats, Ints
from eit_oed.bayes.noise import Noise
from eit_oed.bayes.posterior import Criterion
from eit_oed.bayes.priors import Prior
from eit_oed.bayes.protocol import Protocol
from eit_oed.fem.medium import Medium, laminate
from eit_oed.fem.solver import SolverOptions
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import SKULL
from eit_oed.meshing.layers import BrainMesh, HeadMesh, mesh_brain
from eit_oed.meshing.sizes import Resolution
from eit_oed.models.lesions import Probes


@dataclass(frozen=True, eq=False)
class Body:
    """A head as the solver needs it: all that stays the same while the electrodes move."""

    head: Head
    conductivity: Floats
    """Of each of the `TISSUES`, in S/m."""
    radius: float
    gap: float
    resolution: Resolution
    brain: BrainMesh
    solver: SolverOptions = field(default_factory=SolverOptions)

    def medium(self, mesh: HeadMesh, conductivity: Floats | None = None) -> Medium:
        """Return the healthy head on one of its meshes, or the same with other conductivities."""
        if conductivity is None:
            inside, conductivity = self._inside, self.conductivity
        else:
            inside = laminate(self.brain.mixture, conductivity)
        outer = conductivity[mesh.layers[len(self.brain.cells) :]]
        if self.head.bone is not None:  # no direction is singled out, so the mean is geometric
            bony = self.head.bone(mesh.centres[len(self.brain.cells) :]) / 100
            outer = outer * (conductivity[SKULL] / outer) ** bony
        return inside.extended(outer)

    def tissues(self, mesh: HeadMesh) -> Ints:
        """Return the main tissue of each of a mesh's cells."""
        inside = self.brain.mixture.fractions.argmax(axis=1)
        return np.concatenate([inside, mesh.layers[len(inside) :]])

    def remeshed(self, resolution: Resolution) -> "Body":
        """Return the same head at another resolution."""
        return replace(self, resolution=resolution, brain=mesh_brain(self.head, resolution))

    @cached_property
    def _inside(self) -> Medium:
        return laminate(self.brain.mixture, self.conductivity)


@dataclass(frozen=True)
class Nuisance:
    """Standard deviations of changes that are of no interest, but show in the data."""

    contact: float = 0.0
    """Of each contact, relative."""
    shift: float = 0.0
    """Of each electrode's position, in metres along either tangent."""
    scalp: float = 0.0
    """Of the scalp's conductivity, relative."""

    def scalp_changes(self, x: Floats) -> Floats:
        """Return four relative changes at points (n, 3): one uniform, three from side to side."""
        sides = x / np.linalg.norm(x, axis=1, keepdims=True)
        return self.scalp / np.sqrt(2) * np.column_stack([np.ones(len(x)), sides])


@dataclass(frozen=True, eq=False)
class Problem:
    """A design problem on one head."""

    body: Body
    prior: Prior
    noise: Noise
    criterion: Criterion = "A"
    nuisance: Nuisance = field(default_factory=Nuisance)
    probes: Probes | None = None
    """Where the least detectable bleed is computed, if anywhere."""

    def readout(self, protocol: Protocol) -> tuple[Floats, sparse.csr_array]:
        """Return the protocol's `readout`, with a row for each reading if their noise differs."""
        return (protocol.written_out if self.noise.proportion else protocol).readout
