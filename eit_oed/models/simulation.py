"""Nonlinear data from a head with inclusions, on a finer mesh than the one that reconstructs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.design import Design
from eit_oed.fem.cem import electrode_model
from eit_oed.fem.domain import Domain
from eit_oed.fem.medium import Medium
from eit_oed.geometry import regions
from eit_oed.geometry.tissues import CSF, TISSUES
from eit_oed.meshing.layers import HeadMesh
from eit_oed.models import remeshed
from eit_oed.models.problem import Body
from eit_oed.runtime.parallel import Comm, on_root

REFINEMENT = 0.7
"""The simulation's node spacing over the study's."""


@dataclass(frozen=True)
class Inclusion:
    """A ball of another conductivity, but for its CSF. Where two overlap, the later counts."""

    center: regions.Point
    radius: float
    conductivity: float


def finer(body: Body, comm: Comm) -> Body:
    """Return the same head on the simulation's mesh."""
    return on_root(comm, lambda: body.remeshed(body.resolution.scaled(REFINEMENT)))


def with_inclusions(body: Body, mesh: HeadMesh, inclusions: Sequence[Inclusion]) -> Medium:
    """Return the medium of a head with inclusions."""
    medium = body.medium(mesh)
    for ball in inclusions:
        filled = np.where(np.arange(len(TISSUES)) == CSF, body.conductivity, ball.conductivity)
        inside = mesh.fractions(regions.ball(ball.center, ball.radius))
        medium = medium.blended(body.medium(mesh, filled), inside)
    return medium


def voltages(
    body: Body, design: Design, scenes: Sequence[Sequence[Inclusion]], comm: Comm
) -> list[Floats]:
    """Return noise-free measurements for each of several sets of inclusions, on one mesh."""
    mesh = remeshed.mesh_for(body, design.points, comm)
    domain, contacts = Domain(mesh, body.resolution.degree, comm), remeshed.electrodes(body, design)
    data = []
    for inclusions in scenes:
        medium = with_inclusions(body, mesh, inclusions)
        with electrode_model(domain, medium, contacts, body.solver) as cem:
            data.append(design.protocol.measure(cem.resistance))
    return data


def true_change(body: Body, inclusions: Sequence[Inclusion], x: Floats) -> Floats:
    """Return the inclusions' change of conductivity at points (n, 3) inside the head."""
    change = np.zeros(len(x))
    for ball in inclusions:
        inside = regions.ball(ball.center, ball.radius)(x)
        tissues = body.head.tissue_at(x[inside])
        change[inside] = (tissues != CSF) * (ball.conductivity - body.conductivity[tissues])
    return change


def l2_error(body: Body, inclusions: Sequence[Inclusion], change: Floats) -> float:
    """Return the L² distance over the brain between a nodal change and the true one."""
    truth = partial(true_change, body, inclusions)
    return float(np.sqrt(body.brain.squared_distance(change, truth, body.head.is_brain)))
