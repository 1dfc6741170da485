"""The conductivity change behind measured data: sequential linearisations with a TV prior."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from eit_oed.arrays import Floats, Ints
from eit_oed.bayes import tv
from eit_oed.bayes.priors import Prior
from eit_oed.fem.domain import Domain
from eit_oed.fem.variation import TotalVariation
from eit_oed.geometry.head import Head
from eit_oed.imaging.difference import Imaging
from eit_oed.meshing.layers import BrainMesh, HeadMesh
from eit_oed.models.conductor import Body
from eit_oed.models.forward import Solution
from eit_oed.runtime import progress
from eit_oed.runtime.journal import Journal, Record

_SPECK = 3e-6
"""The volume (m³) below which a peak of the picture is taken for noise, not for the anomaly."""
_WARM_UP = 3
_STRAIGHT = 0.01
"""A Jacobian is kept while it predicts the data to within this part of their change."""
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
class Reconstruction:
    """The posterior mean, and what is needed for the posterior's spread."""

    change: Floats
    """κ at each node of the mesh, in S/m."""
    contacts: Floats
    misfit: float
    """The root mean square of the projected nonlinear residual, in noise deviations."""
    functional: list[list[float]]
    """The Tikhonov functional before and after each step, for each linearisation."""
    gaussian: tuple[tv.Step, TotalVariation] | None = None
    """About `change`. None if γ was to be chosen from data that show no change."""

    def posterior(self, weight: sparse.csr_array, journal: Journal) -> Prior | None:
        """Return the posterior on the brain's nodes, for an ROI's weight."""
        if self.gaussian is None:
            return None
        step, variation = self.gaussian
        nodes = variation.interior[variation.interior < weight.shape[0]]

        def diagonals() -> Record:
            return {"values": tv.marginal_diagonals(step, nodes, weight, variation.inverse_entries)}

        return tv.marginal(step, nodes, weight, journal.step("variance", diagonals)["values"])


def reconstruct(
    imaging: Imaging, settings: Tv, journal: Journal, *, detected: bool
) -> Reconstruction:
    """Minimise (3.7) by solving (3.8) as (3.10). Each linearisation starts from the last κ."""
    forward, observation = imaging.forward, imaging.observation
    mesh, design = forward.mesh, forward.design
    if not (detected or settings.gamma):
        misfit = np.linalg.norm(imaging.change) / np.sqrt(observation.freedom)
        return Reconstruction(np.zeros(len(mesh.nodes)), design.contacts, float(misfit), [])
    linear = forward.domain if forward.domain.degree == 1 else Domain(mesh, 1, forward.comm)
    free, upsilon = free_nodes(forward.body, mesh), _upsilon(forward.body.head, mesh, settings)
    variation = TotalVariation(linear, free, upsilon, settings.smoothing)
    model = _Model(imaging, variation)

    def advance(state: Record, first: bool) -> Record:
        """Take the lagged diffusivity steps of one linearisation."""
        here, kappa = model.linearise(state), state["kappa"]
        a, b, gamma = here.jacobian, here.residual + here.jacobian @ kappa, settings.gamma
        if first and gamma is None:  # κ = 0 tells nothing about the size of γ
            for _ in range(_WARM_UP):
                kappa = tv.lagged_step(a, b, variation.inverse(kappa), None).mean
        step = tv.lagged_step(a, b, variation.inverse(kappa), gamma)
        iterates = [kappa, step.mean]
        for _ in range(settings.steps - 1):
            iterates.append(tv.next_mean(a, b, variation.inverse(iterates[-1]), step))
        values = [np.sum((a @ k - b) ** 2) / 2 + step.gamma * variation.value(k) for k in iterates]
        kappa, contacts = np.maximum(iterates[-1], model.floor), state["contacts"]
        if settings.update_contacts:
            factor = 1 + here.contact_fit - here.contact_response @ (kappa - state["kappa"])
            contacts = np.clip(
                contacts * factor, _LEAST * design.contacts, design.contacts / _LEAST
            )
        found = {"kappa": kappa, "contacts": contacts, "gamma": step.gamma, "functional": values}
        return found | {"anchor": here.anchor}

    state: Record = {"kappa": np.zeros(len(free)), "contacts": design.contacts}
    functional = []
    for done in range(settings.linearisations):
        state = journal.step(f"linearisation-{done + 1}", partial(advance, state, done == 0))
        functional.append([float(value) for value in state["functional"]])
        progress.report(
            "linearisation", done + 1, settings.linearisations, f"γ = {state['gamma']:.3g}"
        )
    kappa, contacts = state["kappa"], state["contacts"]
    here = model.linearise(state)
    b = here.residual + here.jacobian @ kappa
    final = tv.lagged_step(here.jacobian, b, variation.inverse(kappa), float(state["gamma"]))
    return Reconstruction(
        model.at_nodes(kappa), contacts, here.misfit, functional, (final, variation)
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
    """In the informative coordinates, whitened, and free of contacts and nuisance."""

    jacobian: Floats
    residual: Floats
    misfit: float
    contact_fit: Floats
    contact_response: Floats
    """The best relative change of the contacts is `contact_fit − contact_response @ Δκ`: (3.11)."""
    anchor: Floats
    """The κ and the contacts, in one vector, at which the Jacobian was assembled."""


@dataclass(frozen=True, eq=False)
class _Tangent:
    """A solution's products, and their Jacobian by κ."""

    anchor: Floats
    products: Floats
    jacobian: Floats


class _Model:
    """The forward map as a function of κ at the free nodes."""

    def __init__(self, imaging: Imaging, variation: TotalVariation) -> None:
        self._imaging, self._free = imaging, variation.interior
        mesh, medium, observation = imaging.forward.mesh, imaging.background, imaging.observation
        lowest = np.full(len(mesh.nodes), np.inf)
        limits = (medium.sigma / np.maximum(medium.share, 1e-3)).min(axis=1)
        np.minimum.at(lowest, mesh.cells, limits[:, None])
        self.floor = (_LEAST - 1) * lowest[self._free]
        healthy = np.append(np.zeros(len(self._free)), imaging.forward.design.contacts)
        self._tangent = self._tangent_at(healthy)
        smooth = variation.inverse(np.zeros(len(self._free)))
        self._kept = tv.informative(
            imaging.rows @ self._tangent.jacobian, imaging.change, smooth, observation.freedom
        )

    def at_nodes(self, kappa: Floats) -> Floats:
        values = np.zeros(len(self._imaging.forward.mesh.nodes))
        values[self._free] = kappa
        return values

    def linearise(self, state: Record) -> _Linearisation:
        """Return the system (2.21), (2.22) about a state. Its residual is always exact."""
        imaging, observation = self._imaging, self._imaging.observation
        here, gains = np.append(state["kappa"], state["contacts"]), observation.whitening.gains
        if not np.array_equal(anchor := state.get("anchor", here), self._tangent.anchor):
            self._tangent = self._tangent_at(anchor)  # a resumed run's
        solution, tangent = self._solved(here), self._tangent
        residual = observation.residual(solution)
        cleaner, freedom = observation.cleaner_at(solution)
        predicted = tangent.products + tangent.jacobian @ (here - anchor)[: len(self._free)]
        error = np.linalg.norm(cleaner @ gains @ (solution.products - predicted))
        if error > _STRAIGHT * np.linalg.norm(imaging.change):
            self._tangent = tangent = _Tangent(
                here, solution.products, solution.by_nodes(self._free)
            )
        fit = np.linalg.pinv(gains @ solution.by_contacts, 1e-3)
        both = np.vstack([self._kept @ cleaner, fit]) @ gains @ tangent.jacobian
        jacobian, response = np.vsplit(both, [len(self._kept)])
        misfit = float(np.linalg.norm(cleaner @ residual) / np.sqrt(freedom))
        return _Linearisation(
            jacobian,
            self._kept @ cleaner @ residual,
            misfit,
            fit @ residual,
            response,
            tangent.anchor,
        )

    def _solved(self, state: Floats) -> Solution:
        imaging, (kappa, contacts) = self._imaging, np.split(state, [len(self._free)])
        if not kappa.any():
            return imaging.observation.reference
        return imaging.forward.solve(imaging.background, self.at_nodes(kappa), contacts)

    def _tangent_at(self, anchor: Floats) -> _Tangent:
        solution = self._solved(anchor)
        return _Tangent(anchor, solution.products, solution.by_nodes(self._free))


def _upsilon(head: Head, mesh: HeadMesh, settings: Tv) -> Floats:
    """Return the weight υ (3.6) of each cell, which makes changes near the boundary improbable."""
    centres = mesh.centres
    points = head.spiral(3000)
    surface, normals = head.surface(points), head.normals(points)
    nearest = KDTree(surface).query(centres, eps=0.05)[1]
    depth = np.vecdot(surface[nearest] - centres, normals[nearest])
    depth = np.minimum(depth, head.above_bottom(centres))
    return 1 + np.exp(np.minimum(-2 * settings.steepness * (depth - settings.depth), 30))
