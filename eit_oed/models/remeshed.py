"""The criterion on the complete electrode model, with a new mesh for each layout."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes.criteria import Posterior
from eit_oed.bayes.design import Design, Score
from eit_oed.fem import forms
from eit_oed.fem.cem import Cem, Electrodes, Pairs, electrode_model
from eit_oed.fem.domain import Domain
from eit_oed.fem.jacobians import (
    ConductivityJacobian,
    ContactJacobian,
    TissueJacobian,
    adjoint_gradient,
)
from eit_oed.fem.medium import isotropic
from eit_oed.geometry import discs
from eit_oed.geometry.tissues import BRAIN, SCALP
from eit_oed.meshing.clouds import Footprint
from eit_oed.meshing.layers import HeadMesh, mesh_head
from eit_oed.models.problem import Body, Problem, posterior, score
from eit_oed.runtime.parallel import Comm, on_root, total


@dataclass(frozen=True, eq=False)
class Evaluation:
    """All that one remeshed solve tells about a design."""

    score: Score
    posterior: Posterior
    resistance: Floats
    mesh: HeadMesh


def mesh_for(body: Body, points: Floats, comm: Comm) -> HeadMesh:
    """Mesh a layout on rank 0, and hand the mesh to all."""
    return on_root(comm, lambda: _mesh(body, points.tobytes()))


@lru_cache(maxsize=4)  # a search returns to the layouts that it has just accepted
def _mesh(body: Body, layout: bytes) -> HeadMesh:
    pads = Footprint(np.frombuffer(layout).reshape(-1, 2), body.radius, body.gap)
    return mesh_head(body.head, body.brain, pads, body.resolution)


def electrodes(body: Body, design: Design) -> Electrodes:
    """Return the contacts of a design."""
    return Electrodes(discs.poses(body.head, design.points), design.contacts, body.radius)


@contextmanager
def background(
    body: Body, design: Design, comm: Comm, mesh: HeadMesh | None = None
) -> Iterator[Cem]:
    """Set up the model of the healthy head, on the layout's own mesh unless one is given."""
    mesh = mesh or mesh_for(body, design.points, comm)
    domain = Domain(mesh, body.resolution.degree, comm)
    with electrode_model(domain, body.medium(mesh), electrodes(body, design), body.solver) as cem:
        yield cem


def evaluate(
    problem: Problem, design: Design, comm: Comm, *, gradient: bool, mesh: HeadMesh | None = None
) -> Evaluation:
    """Score a design. The gradient costs one adjoint solve for each current pattern."""
    body, modes = problem.body, problem.prior.modes
    with background(body, design, comm, mesh) as cem:
        fields = cem.drive(design.protocol.readout[0])
        brain = ConductivityJacobian(cem, fields, cem.domain.in_layer(BRAIN))
        if modes is None:
            signal: Floats = np.zeros((len(part := brain.matrix()), len(body.brain.nodes)))
            signal[:, brain.nodes] = part
        else:
            modes = modes[brain.nodes]
            signal = brain.matrix() @ modes
        signal = total(comm, signal)
        others = _Nuisance(problem, design, cem, fields)

        def pull(by_signal: Floats, by_nuisance: Floats) -> Floats:
            load = brain.load(by_signal[:, brain.nodes] if modes is None else by_signal @ modes.T)
            load = sum(others.loads(by_nuisance), start=load)
            through_fields = adjoint_gradient(cem, fields, load, others.motions)
            return through_fields + others.direct_gradient(by_nuisance)

        jacobians = problem, design.protocol, signal, others.matrix
        value = score(*jacobians, pull if gradient else None)
        return Evaluation(value, posterior(*jacobians), cem.resistance, cem.domain.mesh)


class _Nuisance:
    """The Jacobian by the nuisance parameters, each in units of its standard deviation."""

    def __init__(self, problem: Problem, design: Design, cem: Cem, fields: Pairs) -> None:
        self._sizes, self._head, self._points = problem.nuisance, problem.body.head, design.points
        self._cem, self._fields = cem, fields
        self.motions = discs.motions(self._head, design.points)
        sizes = self._sizes
        self._parts: list[tuple[float, ContactJacobian | TissueJacobian]] = []
        if sizes.contact:
            self._parts.append((sizes.contact, ContactJacobian(cem, fields, forms.contact)))
        if sizes.shift:
            self._parts += [
                (sizes.shift, ContactJacobian(cem, fields, forms.moving_contact, motion=h))
                for h in discs.unit_motions(self._head, design.points)
            ]
        if sizes.scalp:
            mesh = cem.domain.mesh
            changes = sizes.scalp_changes(mesh.nodes[mesh.cells].mean(axis=1))
            scalp = TissueJacobian(cem, fields, cem.domain.in_layer(SCALP), isotropic(changes.T))
            self._parts.append((problem.body.conductivity[SCALP], scalp))
        count = len(design.points)
        blocks = [size * part.matrix() for size, part in self._parts]
        self.matrix = np.hstack([np.empty((count * (count - 1) // 2, 0)), *blocks])
        self._ends = np.cumsum([block.shape[1] for block in blocks], dtype=int)

    def loads(self, cotangent: Floats) -> list[Pairs]:
        """Return the adjoint loads, which carry the dependence on the fields."""
        blocks = np.hsplit(cotangent, self._ends)
        return [part.load(size * z) for (size, part), z in zip(self._parts, blocks, strict=False)]

    def direct_gradient(self, cotangent: Floats) -> Floats:
        """Return the part of the gradient that comes from ζ itself, in the Jacobians by ζ."""
        blocks = iter(np.hsplit(cotangent, self._ends))
        gradient = np.zeros_like(self._points)

        def work(z: Floats, form: forms.Form, **motions: Floats) -> Floats:
            change = ContactJacobian(self._cem, self._fields, form, **motions).matrix()
            return np.sum(z * change, axis=0)

        if self._sizes.contact:
            z = self._sizes.contact * next(blocks)
            for axis, motion in enumerate(self.motions):
                gradient[:, axis] += work(z, forms.moving_contact, motion=motion)
        if self._sizes.shift:
            head, like = self._head, discs.frames(self._head, self._points)
            turns = discs.chart_derivative(
                lambda s: discs.unit_motions(head, s, like), self._points
            )
            for k, shift in enumerate(discs.unit_motions(head, self._points)):
                z = self._sizes.shift * next(blocks)
                for axis, motion in enumerate(self.motions):
                    gradient[:, axis] += work(
                        z, forms.twice_moving_contact, motion=shift, second_motion=motion
                    ) + work(z, forms.moving_contact, motion=turns[axis, k])
        return gradient
