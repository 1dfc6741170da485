"""From a study to the objects that the models and searches work on."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from eit_oed import limits
from eit_oed.arrays import Floats, steady
from eit_oed.bayes import priors, protocol
from eit_oed.bayes.priors import Prior
from eit_oed.bayes.protocol import Protocol
from eit_oed.fem.solver import Settings
from eit_oed.geometry import builtin, layouts
from eit_oed.geometry.clearance import Rules
from eit_oed.geometry.head import Head
from eit_oed.io import head_file, measurements, schema
from eit_oed.io.schema import Study
from eit_oed.meshing.layers import mesh_brain
from eit_oed.meshing.sizes import PRESETS, Resolution
from eit_oed.models import remeshed
from eit_oed.models.problem import Body, Design, Nuisance, Problem
from eit_oed.runtime.journal import Record
from eit_oed.runtime.parallel import Comm, on_root
from eit_oed.workflows import electrodes, roi
from eit_oed.workflows.electrodes import Placement
from eit_oed.workflows.session import Run

logger = logging.getLogger(__name__)

RELATIVE_NOISE = 1e-3


@dataclass(frozen=True, eq=False)
class Setting:
    """A study, with its files read and its input checked."""

    bodies: list[Body]
    weights: list[sparse.csr_array]
    """The ROI's mass matrix on each body's brain."""
    placement: Placement
    start: Design


def prepare(study: Study, comm: Comm, *, designing: bool = False) -> Setting:
    """Read and check everything on rank 0, and hand it to all."""
    return on_root(comm, lambda: _prepare(study, designing=designing))


def noise_std(run: Run, setting: Setting, measured: Design | None = None) -> float:
    """Return η: as given, or a fraction of the potentials' range on the symmetric layout.

    That range is taken with the star patterns whatever the study drives, so that η is the same
    for all layouts and currents that are to be compared. Their amplitude is the largest of the
    study's patterns, or of those that data were `measured` with.
    """
    study, body, contacts = run.study, setting.bodies[0], setting.start.contacts
    if study.noise.std is not None:
        return study.noise.std

    def measure() -> Record:
        points = layouts.symmetric(len(contacts), Rules([body.head], body.radius, body.gap))
        amplitude = (measured or setting.start).protocol.amplitude
        star = Protocol(protocol.star(len(contacts), amplitude))
        design = Design(setting.start.points if points is None else points, contacts, star)
        with remeshed.background(body, design, run.comm) as cem:
            return {"range": steady(float(np.ptp(star.measure(cem.resistance))), 7)}

    with run.timed("noise"):
        span = float(run.journal.step("noise", measure)["range"])
    return (study.noise.relative or RELATIVE_NOISE) * span


def problems(
    run: Run, setting: Setting, noise: float, beliefs: Sequence[Prior] | None = None
) -> list[Problem]:
    """Return the design problem on each head, with the study's Gaussian prior unless given one."""
    study = run.study
    with run.timed("prior"):
        beliefs = beliefs or [
            priors.squared_exponential(
                body.brain.nodes, weight, study.prior.std, study.prior.length
            )
            for body, weight in zip(setting.bodies, setting.weights, strict=True)
        ]
    nuisance = Nuisance(**study.nuisance.model_dump())
    return [
        Problem(body, prior, noise, study.search.criterion, nuisance)
        for body, prior in zip(setting.bodies, beliefs, strict=True)
    ]


def contacts_of(study: Study, key: str, values: Sequence[float], count: int) -> Floats:
    """Return one contact for each electrode."""
    if len(values) not in (1, count):
        raise study.error(key, f"there are {len(values)} values. Give one, or {count}.")
    return np.resize(np.array(values, dtype=float), count)


def _prepare(study: Study, *, designing: bool) -> Setting:
    heads = [_head(study, model) for model in study.head.model]
    placement = electrodes.place(study, heads, designing=designing)
    section, names = study.electrodes, placement.given_names
    contacts = contacts_of(study, "electrodes.contact", section.contact, len(names))
    start = Design(placement.start.points, contacts, _protocol(study, names))
    region = roi.region(study, heads[0])
    resolution = _resolution(study, heads, len(names))
    conductivity = np.array(list(study.head.conductivity.model_dump().values()))
    solver = Settings(study.solver.method, study.solver.petsc_options)
    bodies, weights = [], []
    for head in heads:
        brain = mesh_brain(head, resolution)
        weights.append(brain.mass_matrix(region))
        if not weights[-1].nnz:
            raise study.error(
                "roi",
                f"it holds none of the brain of {head.name}, which spans "
                f"{np.round(brain.nodes.min(axis=0), 3).tolist()} to "
                f"{np.round(brain.nodes.max(axis=0), 3).tolist()} m. Widen or move it.",
            )
        bodies.append(
            Body(head, conductivity, section.radius, section.gap, resolution, brain, solver)
        )
    return Setting(bodies, weights, placement, start)


def _head(study: Study, model: str) -> Head:
    if model == "adult":
        return builtin.adult()
    if model == "hemisphere":
        return builtin.hemisphere(study.head.radii) if study.head.radii else builtin.hemisphere()
    return head_file.read_head(Path(model))


def _protocol(study: Study, names: list[str]) -> Protocol:
    section = study.currents
    if section.feed > len(names):
        raise study.error("currents.feed", f"give an electrode from 1 to {len(names)}.")
    if section.pattern not in schema.PATTERNS:
        path = Path(section.pattern)
        return measurements.read_table(path, names, section.amplitude, measured=False).protocol
    if section.pattern == "adjacent":
        return Protocol(protocol.adjacent(len(names), section.amplitude))
    return Protocol(protocol.star(len(names), section.amplitude, section.feed - 1))


def _resolution(study: Study, heads: Sequence[Head], count: int) -> Resolution:
    """Return the preset, with its rim spacing in proportion to the radius, and the overrides."""
    radius, preset = study.electrodes.radius, PRESETS[study.mesh.resolution]
    preset = replace(preset, rim_size=preset.rim_size * radius / 0.0075)
    resolution = replace(preset, **study.mesh.model_dump(exclude={"resolution"}, exclude_none=True))
    resolution = replace(resolution, rim_size=min(resolution.rim_size, resolution.size, radius / 3))
    unknowns = max(resolution.unknowns(head, count, radius) for head in heads)
    if unknowns > limits.UNKNOWNS:
        raise study.error(
            "mesh.size",
            f"this mesh would have about {unknowns:.1e} unknowns, and the limit is "
            f"{limits.UNKNOWNS:.0e}. Raise mesh.size or mesh.rim_size.",
        )
    if study.prior.length < 1.5 * resolution.size:
        logger.warning(
            "prior.length is short against the mesh's %g m between nodes, so √Ψ comes out low. "
            "Lower mesh.size.",
            resolution.size,
        )
    return resolution
