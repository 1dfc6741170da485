"""From a study to the objects that the models and searches work on."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from eit_oed import limits
from eit_oed.arrays import Floats
from eit_oed.bayes import protocol
from eit_oed.bayes.design import Design
from eit_oed.bayes.protocol import Protocol
from eit_oed.fem.solver import SolverOptions
from eit_oed.formats import measurements
from eit_oed.geometry.head import Head
from eit_oed.meshing.layers import mesh_brain
from eit_oed.meshing.sizes import PRESETS, Resolution
from eit_oed.models.problem import Body
from eit_oed.runtime.parallel import Comm, on_root
from eit_oed.study import electrodes, roi, schema
from eit_oed.study.electrodes import Placement
from eit_oed.study.heads import check_tissues, conductivities, load_heads
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Setup:
    """A study, with its files read and its input checked."""

    bodies: list[Body]
    weights: list[sparse.csr_array]
    """The ROI's mass matrix on each body's brain."""
    placement: Placement
    start: Design


def prepare(study: Study, comm: Comm, *, designing: bool = False) -> Setup:
    """Read and check everything on rank 0, and hand it to all."""
    return on_root(comm, lambda: _prepare(study, designing=designing))


def contacts_of(study: Study, key: str, values: Sequence[float], count: int) -> Floats:
    """Return one contact for each electrode."""
    if len(values) not in (1, count):
        raise study.error(key, f"there are {len(values)} values. Give one, or {count}.")
    return np.resize(np.array(values, dtype=float), count)


def _prepare(study: Study, *, designing: bool) -> Setup:
    heads = load_heads(study)
    placement = electrodes.place(study, heads, designing=designing)
    section, names = study.electrodes, placement.given_names
    contacts = contacts_of(study, "electrodes.contact", section.contact, len(names))
    start = Design(placement.start.points, contacts, _protocol(study, names))
    regions = roi.on_heads(study, heads)
    resolution = _resolution(study, heads, len(names))
    conductivity = conductivities(study)
    solver = SolverOptions(study.solver.method, study.solver.petsc_options)
    bodies, weights = [], []
    for head, region in zip(heads, regions, strict=True):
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
    check_tissues(study, [body.brain for body in bodies])
    return Setup(bodies, weights, placement, start)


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
