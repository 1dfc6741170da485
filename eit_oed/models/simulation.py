"""Nonlinear data from a head with inclusions, on a finer mesh than the one that reconstructs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.design import Design
from eit_oed.fem.medium import Medium
from eit_oed.geometry import regions
from eit_oed.geometry.tissues import CSF, TISSUES
from eit_oed.meshing.layers import HeadMesh
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.forward import Forward
from eit_oed.runtime.parallel import Comm, on_root

REFINEMENT = 0.7
"""The simulation's node spacing over the study's."""


@dataclass(frozen=True)
class Inclusion:
    """A ball of another conductivity, but for its CSF. Where two overlap, the later counts."""

    center: tuple[float, ...]
    radius: float
    conductivity: float
    intracranial: bool = False
    """Whether it spares skull and scalp too."""


def finer(conductor: VolumeConductor, comm: Comm) -> VolumeConductor:
    """Return the same head on the simulation's mesh."""
    return on_root(comm, lambda: conductor.remeshed(conductor.resolution.scaled(REFINEMENT)))


def with_inclusions(
    conductor: VolumeConductor,
    mesh: HeadMesh,
    inclusions: Sequence[Inclusion],
    tissues: Floats | None = None,
) -> Medium:
    """Return the medium of a head with inclusions, and perhaps with other conductivities."""
    medium = conductor.medium(mesh, tissues)
    sigma = conductor.conductivity if tissues is None else tissues
    for ball in inclusions:
        filled = np.where(np.arange(len(TISSUES)) == CSF, sigma, ball.conductivity)
        parts = _parts(mesh, ball, len(conductor.brain.cells))
        medium = medium.blended(conductor.medium(mesh, filled), parts)
    return medium


@lru_cache(maxsize=2)
def _parts(mesh: HeadMesh, ball: Inclusion, brain_cells: int) -> Floats:
    parts = mesh.in_ball(ball.center, ball.radius)
    parts[brain_cells:] *= not ball.intracranial
    return parts


def voltages(
    conductor: VolumeConductor, design: Design, scenes: Sequence[Sequence[Inclusion]], comm: Comm
) -> list[Floats]:
    """Return noise-free measurements for each of several sets of inclusions, on one mesh."""
    forward = Forward(conductor, design, comm)
    solutions = (forward.solve(with_inclusions(conductor, forward.mesh, balls)) for balls in scenes)
    return [design.protocol.measure(solution.resistance) for solution in solutions]


def true_change(conductor: VolumeConductor, inclusions: Sequence[Inclusion], x: Floats) -> Floats:
    """Return the inclusions' change of conductivity at points (n, 3) inside the head."""
    change = np.zeros(len(x))
    for ball in inclusions:
        inside = regions.ball(ball.center, ball.radius)(x)
        tissues = conductor.head.tissue_at(x[inside])
        change[inside] = (tissues != CSF) * (ball.conductivity - conductor.conductivity[tissues])
    return change


def l2_error(conductor: VolumeConductor, inclusions: Sequence[Inclusion], change: Floats) -> float:
    """Return the L² distance over the brain between a nodal change and the true one."""
    truth = partial(true_change, conductor, inclusions)
    return float(np.sqrt(conductor.brain.squared_distance(change, truth, conductor.head.is_brain)))
