"""The conductivity change behind measured data: sequential linearisations with a TV prior.

Every rank reconstructs for itself, so the result does not depend on the number of ranks. The
search that follows would amplify the least difference.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from eit_oed.arrays import Floats, Ints
from eit_oed.bayes import tv
from eit_oed.bayes.design import Design
from eit_oed.bayes.priors import Prior
from eit_oed.bayes.protocol import grounded_basis, row_space
from eit_oed.errors import InputError
from eit_oed.fem import forms
from eit_oed.fem.cem import electrode_model
from eit_oed.fem.domain import Domain
from eit_oed.fem.jacobians import ConductivityJacobian, ContactJacobian
from eit_oed.fem.variation import TotalVariation
from eit_oed.geometry.head import Head
from eit_oed.meshing.layers import BrainMesh, HeadMesh
from eit_oed.models import remeshed
from eit_oed.models.problem import Body
from eit_oed.runtime import progress
from eit_oed.runtime.journal import Journal, Record
from eit_oed.runtime.parallel import SELF, share

_SPECK = 3e-6
"""The volume (m³) below which a peak of the picture is taken for noise, not for the anomaly."""
_WARM_UP = 3
_LEAST = 0.05
"""Conductivities and contacts are kept above this fraction of their nominal values."""


@dataclass(frozen=True)
class Tv:
    """The `tv` section of a study. A `gamma` of None is chosen from the data."""

    gamma: float | None
    smoothing: float
    steepness: float
    depth: float
    linearisations: int
    steps: int
    update_contacts: bool


@dataclass(frozen=True, eq=False)
class Data:
    """Voltages in the order of a protocol's rows, and optionally the same before the change."""

    volts: Floats
    noise_std: float
    baseline: Floats | None = None


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The posterior mean, and what is needed for the posterior's spread."""

    mesh: HeadMesh
    change: Floats
    """κ at each node of the mesh, in S/m."""
    contacts: Floats
    detected: bool
    """Whether the data differ from a healthy head's by more than noise."""
    misfit: float
    """The root mean square of the projected nonlinear residual, in noise deviations."""
    functional: list[list[float]]
    """The Tikhonov functional before and after each step, for each linearisation."""
    step: tv.Step | None
    """The Gaussian about `change`. None if γ was to be chosen from data that show no change."""
    interior: Ints

    def posterior(self, weight: sparse.csr_array, journal: Journal) -> Prior | None:
        """Return the posterior on the brain's nodes, for an ROI's weight."""
        if self.step is None:
            return None

        def map_blocks(task: Callable[[Ints], Floats], blocks: Sequence[Ints]) -> Floats:
            record = journal.step(
                "variance", lambda: {"values": np.hstack(share(journal.comm, task, blocks))}
            )
            return record["values"]

        in_brain = self.interior[self.interior < weight.shape[0]]
        return tv.marginal(self.step, in_brain, weight, map_blocks)


def reconstruct(
    body: Body, design: Design, data: Data, settings: Tv, journal: Journal
) -> Reconstruction:
    """Minimise the TV functional, each linearisation starting from the last one's κ."""
    mesh = remeshed.mesh_for(body, design.points, journal.comm)
    domain = Domain(mesh, body.resolution.degree, SELF)
    linear = domain if domain.degree == 1 else Domain(mesh, 1, SELF)
    variation = TotalVariation(
        linear, free_nodes(body, mesh), _upsilon(body.head, mesh, settings), settings.smoothing
    )
    model = _Model(body, design, data, domain, variation.interior)

    def advance(state: Record, first: bool) -> Record:
        """Take the lagged diffusivity steps of one linearisation."""
        here, kappa = model.linearise(state["kappa"], state["contacts"]), state["kappa"]
        a, b, gamma = here.jacobian, here.residual + here.jacobian @ kappa, settings.gamma
        if first and gamma is None:  # κ = 0 tells nothing about the size of γ
            for _ in range(_WARM_UP):
                kappa = tv.lagged_step(a, b, variation.inverse(kappa), None).mean
        iterates = [kappa]
        for _ in range(settings.steps):
            step = tv.lagged_step(a, b, variation.inverse(iterates[-1]), gamma)
            gamma = step.gamma
            iterates.append(step.mean)
        values = [np.sum((a @ k - b) ** 2) / 2 + step.gamma * variation.value(k) for k in iterates]
        kappa, contacts = np.maximum(step.mean, model.floor), state["contacts"]
        if settings.update_contacts:
            factor = 1 + here.contact_fit - here.contact_response @ (kappa - state["kappa"])
            contacts = np.clip(
                contacts * factor, _LEAST * design.contacts, design.contacts / _LEAST
            )
        return {"kappa": kappa, "contacts": contacts, "gamma": gamma, "functional": values}

    state: Record = {"kappa": np.zeros(len(variation.interior)), "contacts": design.contacts}
    detected = tv.shows_change(model.linearise(state["kappa"], state["contacts"]).residual)
    functional, final = [], None
    for done in range(settings.linearisations if detected or settings.gamma else 0):
        state = journal.step(f"linearisation-{done + 1}", partial(advance, state, done == 0))
        functional.append([float(value) for value in state["functional"]])
        note = f"γ = {state['gamma']:.3g}"
        progress.report("linearisation", done + 1, settings.linearisations, note)
    kappa, contacts = state["kappa"], state["contacts"]
    here = model.linearise(kappa, contacts)
    if functional:
        b = here.residual + here.jacobian @ kappa
        final = tv.lagged_step(here.jacobian, b, variation.inverse(kappa), float(state["gamma"]))
    misfit = float(np.sqrt(np.mean(here.residual**2)))
    return Reconstruction(
        mesh,
        model.at_nodes(kappa),
        contacts,
        detected,
        misfit,
        functional,
        final,
        variation.interior,
    )


def free_nodes(body: Body, mesh: HeadMesh) -> Ints:
    """Return the nodes at which κ is sought: on a dome all off the boundary, as in the paper.

    On a whole head they are those inside the skull. The paper's weight keeps κ from the scalp, but
    not from the skull's base, where a slight change would explain any stroke.
    """
    if body.head.closed:
        return np.arange(len(body.brain.surface.nodes), len(body.brain.nodes))
    return np.setdiff1d(np.arange(len(mesh.nodes)), mesh.boundary())


def anomaly(brain: BrainMesh, change: Floats) -> tuple[Floats, float, float]:
    """Return centroid, volume and signed peak of the brain's part beyond half that peak.

    Noise can raise a speck beneath an electrode above a weak, deep anomaly. A peak whose part
    is that small is passed over for the next.
    """
    values = change[: len(brain.nodes)] * (brain.tissue_volumes > 0)
    for peak in values[np.argsort(-np.abs(values))].tolist():
        volumes = brain.tissue_volumes * (values * peak >= peak**2 / 2)
        if volumes.sum() >= _SPECK:
            break
    return volumes @ brain.nodes / volumes.sum(), float(volumes.sum()), peak


@dataclass(frozen=True, eq=False)
class _Linearisation:
    """Whitened, and with the contacts projected out."""

    jacobian: Floats
    residual: Floats
    contact_fit: Floats
    contact_response: Floats
    """The best relative change of the contacts is `contact_fit − contact_response @ Δκ`."""


class _Model:
    """The forward map, in coordinates of the data that reciprocity leaves independent."""

    def __init__(
        self, body: Body, design: Design, data: Data, domain: Domain, interior: Ints
    ) -> None:
        self._body, self._design, self._domain, self._interior = body, design, domain, interior
        self._medium = body.medium(domain.mesh)
        std = data.noise_std * (1 if data.baseline is None else np.sqrt(2))
        coordinates, gains = row_space(design.protocol.expansion())
        self._whiten, self._gains = coordinates.T / std, gains / std
        self._volts, self._baseline = data.volts, data.baseline
        self._latest: dict[bytes, _Linearisation] = {}
        lowest = np.full(len(domain.mesh.nodes), np.inf)
        limits = (self._medium.sigma / np.maximum(self._medium.share, 1e-3)).min(axis=1)
        np.minimum.at(lowest, domain.mesh.cells, limits[:, None])
        self.floor = (_LEAST - 1) * lowest[interior]

    def at_nodes(self, kappa: Floats) -> Floats:
        values = np.zeros(len(self._domain.mesh.nodes))
        values[self._interior] = kappa
        return values

    def linearise(self, kappa: Floats, contacts: Floats) -> _Linearisation:
        key = kappa.tobytes() + contacts.tobytes()
        if key not in self._latest:
            self._latest = {key: self._solve(kappa, contacts)}
        return self._latest[key]

    def _solve(self, kappa: Floats, contacts: Floats) -> _Linearisation:
        body, design = self._body, replace(self._design, contacts=contacts)
        setting = self._medium, remeshed.electrodes(body, design), body.solver
        with electrode_model(self._domain, *setting, self.at_nodes(kappa)) as cem:
            predicted = design.protocol.measure(cem.resistance)
            fields = cem.drive(grounded_basis(len(contacts)))
            products = ConductivityJacobian(cem, fields)
            by_kappa = products.matrix()[:, np.argsort(products.nodes)[self._interior]]
            by_contact = self._gains @ ContactJacobian(cem, fields, forms.contact).matrix()
        if self._baseline is not None:  # the first call is at the healthy head
            self._volts, self._baseline = self._volts - self._baseline + predicted, None
        residual = self._whiten @ (self._volts - predicted)
        project, fit = tv.without_contacts(by_contact), np.linalg.pinv(by_contact, 1e-3)
        if not len(project):
            raise InputError(
                "The measurements are too few: changes of the contacts could explain them all. "
                "Use at least four electrodes, and more rows of data."
            )
        jacobian, response = project @ self._gains @ by_kappa, fit @ self._gains @ by_kappa
        return _Linearisation(jacobian, project @ residual, fit @ residual, response)


def _upsilon(head: Head, mesh: HeadMesh, settings: Tv) -> Floats:
    """Return the weight υ of each cell, which makes changes near the boundary improbable."""
    centres = mesh.nodes[mesh.cells].mean(axis=1)
    points = head.spiral(3000)
    surface, normals = head.surface(points), head.normals(points)
    nearest = KDTree(surface).query(centres, eps=0.05)[1]
    depth = np.vecdot(surface[nearest] - centres, normals[nearest])
    depth = np.minimum(depth, head.above_bottom(centres))
    return 1 + np.exp(np.minimum(-2 * settings.steepness * (depth - settings.depth), 30))
