"""What is given, what is sought, and how good it is."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.criteria import Criterion, Posterior
from eit_oed.bayes.design import Score
from eit_oed.bayes.priors import Prior
from eit_oed.bayes.protocol import Protocol
from eit_oed.fem.medium import Medium, laminate
from eit_oed.fem.solver import SolverOptions
from eit_oed.geometry.head import Head
from eit_oed.meshing.layers import BrainMesh, HeadMesh, mesh_brain
from eit_oed.meshing.sizes import Resolution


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
        return inside.extended(conductivity[mesh.layers[len(self.brain.cells) :]])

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
    noise_std: float
    criterion: Criterion = "A"
    nuisance: Nuisance = field(default_factory=Nuisance)


type Pullback = Callable[[Floats, Floats], Floats]
"""From the derivatives of the loss by the two Jacobians to its derivative by the positions."""


def posterior(problem: Problem, protocol: Protocol, signal: Floats, nuisance: Floats) -> Posterior:
    """Return the posterior, given the Jacobians (pairs, ·) in the protocol's readout basis."""
    gains = protocol.readout[1] / problem.noise_std
    return Posterior(problem.prior, gains @ signal, gains @ nuisance)


def score(
    problem: Problem, protocol: Protocol, signal: Floats, nuisance: Floats, pull: Pullback | None
) -> Score:
    """Judge two Jacobians. The remeshed and the fast model differ only in how they get them."""
    belief, criterion = posterior(problem, protocol, signal, nuisance), problem.criterion
    psi = belief.psi()
    value = Score(psi, psi)
    if criterion == "D":
        value = Score(belief.loss("D"), psi, belief.information())
    if pull is None:
        return value
    gains = protocol.readout[1] / problem.noise_std
    by_signal, by_nuisance = (gains.T @ part for part in belief.gradient(criterion))
    by_currents = np.zeros_like(protocol.currents)
    if protocol.sense is None:
        jacobian, cotangent = np.hstack([signal, nuisance]), np.hstack([by_signal, by_nuisance])
        by_currents = protocol.current_gradient(jacobian, cotangent)
    return replace(value, by_points=pull(by_signal, by_nuisance), by_currents=by_currents)
