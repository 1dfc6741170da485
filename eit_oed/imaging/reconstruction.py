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
from eit_oed.geometry.tissues import SKULL
from eit_oed.imaging.difference import Imaging
from eit_oed.meshing.layers import BrainMesh, HeadMesh
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.forward import Solution
from eit_oed.runtime import cores, progress, threads
from eit_oed.runtime.journal import Journal, Record

_SPECK = 3e-6
"""The volume (m³) below which a peak of the picture is taken for noise, not for the anomaly."""
_FADED = 10
"""So many times 1/steepness below its depth, υ is one to eight digits."""
_WARM_UP = 3
_RESISTIVE_SKULL = 5.0
"""The brain's conductivity over the skull's: 3.3 in the paper, and about 17 in people."""
_STRAIGHT = 0.01
"""A Jacobian is kept while it predicts the data to within this part of their change."""
_LEAST = 0.05
"""Conductivities and contacts are kept above this fraction of their nominal values."""
_SETTLED = 0.01
"""The iteration ends if its last step and a new linearisation's first would together change the
picture by less than this part."""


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
    gaussian: tuple[tv.LaggedDiffusivityStep, TotalVariation] | None = None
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
    free = free_nodes(forward.conductor, mesh)
    upsilon = _upsilon(forward.conductor.head, linear, settings)
    upsilon *= _skull_weight(forward.conductor, mesh)
    variation = TotalVariation(linear, free, upsilon, settings.smoothing)
    model, ownership = _Model(imaging, variation), variation.ownership

    def system(state: Record) -> tuple[_Linearisation, Floats]:
        here = model.linearise(state)
        return here, here.residual + tv.predicted(here.jacobian, state["kappa"], ownership)

    def advance(
        state: Record,
        here: _Linearisation,
        b: Floats,
        kappa: Floats,
        step: tv.LaggedDiffusivityStep,
    ) -> Record:
        """Go on from a linearisation's first `step`, which started at `kappa`."""
        a, mean = here.jacobian, step.mean

        def functional(k: Floats) -> float:
            misfit = tv.predicted(a, k, ownership) - b
            return float(misfit @ misfit / 2 + step.gamma * variation.value(k))

        values = [functional(kappa), functional(mean)]
        for _ in range(settings.steps - 1):
            for earlier in (kappa, None):  # only the plain step is sure to descend
                trial = tv.next_mean(a, b, variation.inverse(mean, earlier), step)
                if (value := functional(trial)) < values[-1]:
                    break
            kappa, mean, values = mean, trial, [*values, value]
        record = {"gamma": step.gamma, "functional": values, "change": model.change(kappa, mean)}
        kappa, contacts = np.maximum(mean, model.floor), state["contacts"]
        if settings.update_contacts:
            response = tv.predicted(here.contact_response, kappa - state["kappa"], ownership)
            limits = _LEAST * design.contacts, design.contacts / _LEAST
            contacts = np.clip(contacts * (1 + here.contact_fit - response), *limits)
        return record | {"kappa": kappa, "contacts": contacts, "anchor": here.anchor}

    def begin() -> Record:
        start: Record = {"kappa": np.zeros(len(free)), "contacts": design.contacts}
        (here, b), kappa = system(start), start["kappa"]
        a = here.jacobian
        if settings.gamma is None:  # κ = 0 tells nothing about the size of γ
            kappa = model.first_guess
            for _ in range(_WARM_UP - 1):
                kappa = tv.lagged_diffusivity_step(a, b, variation.inverse(kappa), None).mean
        step = tv.lagged_diffusivity_step(a, b, variation.inverse(kappa), settings.gamma)
        return advance(start, here, b, kappa, step)

    states = [journal.step("linearisation-1", begin)]
    while True:
        state, name = states[-1], f"linearisation-{len(states) + 1}"
        kappa, gamma = state["kappa"], float(state["gamma"])
        progress.report("linearisation", len(states), settings.linearisations, f"γ = {gamma:.3g}")
        if journal.has(name):
            states.append(journal.records[journal.prefix + name])
            continue
        here, b = system(state)
        spectrum = tv.Spectrum(here.jacobian, variation.inverse(kappa))
        if len(states) == settings.linearisations:
            break
        step = spectrum.step(b, settings.gamma)
        change = state.get("change", 1.0) + model.change(kappa, np.maximum(step.mean, model.floor))
        if change < _SETTLED and not settings.update_contacts:
            progress.report("linearisation", len(states), len(states), "the picture has settled")
            break
        states.append(journal.step(name, partial(advance, state, here, b, kappa, step)))
        del here, spectrum, step  # to make room for the next
    values = [[float(value) for value in done["functional"]] for done in states]
    gaussian = spectrum.step(b, gamma), variation
    return Reconstruction(model.at_nodes(kappa), state["contacts"], here.misfit, values, gaussian)


def free_nodes(conductor: VolumeConductor, mesh: HeadMesh) -> Ints:
    """Return the nodes at which κ is sought: on a dome all off the boundary, as in the paper.

    On a whole head they are those inside the skull. The paper's weight keeps κ from the scalp, but
    not from the skull's base, where a slight change would explain any stroke.
    """
    if conductor.head.closed:
        return np.arange(len(conductor.brain.surface.nodes), len(conductor.brain.nodes))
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
    """In the informative coordinates, whitened, and free of contacts and nuisance.

    Its matrices have the columns of this rank's nodes.
    """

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
        self._imaging, self._variation, self._free = imaging, variation, variation.interior
        mesh, medium, observation = imaging.forward.mesh, imaging.background, imaging.observation
        lowest = np.full(len(mesh.nodes), np.inf)
        limits = (medium.sigma / np.maximum(medium.share, 1e-3)).min(axis=1)
        np.minimum.at(lowest, mesh.cells, limits[:, None])
        self.floor = (_LEAST - 1) * lowest[self._free]
        healthy = np.append(np.zeros(len(self._free)), imaging.forward.design.contacts)
        self._tangent = self._tangent_at(healthy)
        smooth = variation.inverse(np.zeros(len(self._free)))
        a = threads.wide_product(imaging.rows, self._tangent.jacobian)
        self._kept, self.first_guess = tv.informative(
            a, imaging.change, smooth, observation.freedom
        )

    def change(self, before: Floats, after: Floats) -> float:
        """Return the relative change of κ in the L² norm, rounded so that all ranks agree on it."""
        volumes = self._imaging.forward.mesh.node_volumes[self._free]
        squared = volumes @ (after - before) ** 2 / (volumes @ after**2 + 1e-300)
        return round(float(np.sqrt(squared)), 5)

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
        projector, freedom = observation.projector_at(solution)
        step, ownership = (here - anchor)[: len(self._free)], self._variation.ownership
        predicted = tangent.products + tv.predicted(tangent.jacobian, step, ownership)
        error = np.linalg.norm(projector @ gains @ (solution.products - predicted))
        if error > _STRAIGHT * np.linalg.norm(imaging.change):
            del tangent, self._tangent  # first, to make room
            self._tangent = tangent = _Tangent(here, solution.products, self._jacobian(solution))
        fit = np.linalg.pinv(gains @ solution.by_contacts, 1e-3)
        rows = np.vstack([self._kept @ projector, fit]) @ gains
        both = threads.wide_product(rows, tangent.jacobian)
        jacobian, response = np.vsplit(both, [len(self._kept)])
        misfit = float(np.linalg.norm(projector @ residual) / np.sqrt(freedom))
        cleaned = self._kept @ projector @ residual
        return _Linearisation(jacobian, cleaned, misfit, fit @ residual, response, tangent.anchor)

    def _solved(self, state: Floats) -> Solution:
        imaging, (kappa, contacts) = self._imaging, np.split(state, [len(self._free)])
        if not kappa.any():
            return imaging.observation.reference
        return imaging.forward.solve(imaging.background, self.at_nodes(kappa), contacts)

    def _tangent_at(self, anchor: Floats) -> _Tangent:
        solution = self._solved(anchor)
        return _Tangent(anchor, solution.products, self._jacobian(solution))

    def _jacobian(self, solution: Solution) -> Floats:
        local = solution.local_jacobian(self._free)
        return self._variation.own_columns(local.nodes, local.matrix())


def _skull_weight(conductor: VolumeConductor, mesh: HeadMesh) -> Floats:
    """Return each cell's factor on υ, by which a resistive skull pays for its relative change.

    Otherwise a slight change of such a skull explains any stroke, and more cheaply than the stroke.
    """
    sigma = conductor.conductivity
    ratio = conductor.mean_brain_conductivity(sigma) / sigma[SKULL]
    return np.where((conductor.tissues(mesh) == SKULL) & (ratio > _RESISTIVE_SKULL), ratio, 1.0)


def _upsilon(head: Head, domain: Domain, settings: Tv) -> Floats:
    """Return the weight υ (3.6), which makes changes near the boundary improbable.

    It has a value for each of the mesh's cells, of which only this rank's are filled in.
    """
    centres, points = domain.mesh.nodes[domain.corners.T].mean(axis=0), head.spiral(3000)
    surface, normals = head.surface(points), head.normals(points)
    reach = settings.depth + _FADED / settings.steepness
    nearest = KDTree(surface).query(
        centres, eps=0.05, distance_upper_bound=1.1 * reach, workers=cores.free()
    )[1]
    near, depth = nearest < len(surface), np.full(len(centres), np.inf)
    depth[near] = np.vecdot(surface[nearest[near]] - centres[near], normals[nearest[near]])
    depth, upsilon = np.minimum(depth, head.above_bottom(centres)), np.ones(len(domain.mesh.cells))
    exponent = -2 * settings.steepness * (depth - settings.depth)
    upsilon[domain.cells] += np.exp(np.minimum(exponent, 30))
    return upsilon
