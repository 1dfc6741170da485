"""From a study to the objects that the models and searches work on."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from eit_oed import limits
from eit_oed.arrays import Floats
from eit_oed.bayes import priors
from eit_oed.bayes.criteria import BY_NAME
from eit_oed.bayes.design import Design
from eit_oed.bayes.error_model import Nuisance
from eit_oed.bayes.priors import Prior
from eit_oed.fem.solver import SolverOptions
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN_TISSUES, CSF
from eit_oed.meshing.layers import mesh_brain
from eit_oed.meshing.sizes import PRESETS, Resolution
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.first_lesion import FirstLesion
from eit_oed.models.growth import GrowthPatterns, patterns
from eit_oed.models.lesions import Balls, Probes
from eit_oed.runtime.parallel import Comm, on_root
from eit_oed.study import electrodes, instrument, roi, unit_checks
from eit_oed.study.electrodes import Placement
from eit_oed.study.first_lesion import BLOOD, RIM, first_lesion
from eit_oed.study.heads import check_tissues, conductivities, load_heads
from eit_oed.study.schema import Study

logger = logging.getLogger(__name__)

_PROBES, _PROBE_SPACING = 200, 0.006


@dataclass(frozen=True, eq=False)
class Setup:
    """A study, with its files read and its input checked."""

    study: Study
    conductors: list[VolumeConductor]
    weights: list[sparse.csr_array]
    """The ROI's mass matrix on each conductor's brain."""
    placement: Placement
    start: Design
    first: FirstLesion | None
    """The lesion on the admission scan."""

    @property
    def lesion_conductivity(self) -> float:
        """That of what is looked for, in S/m."""
        return self.study.lesion.conductivity or BLOOD

    @property
    def nuisance(self) -> Nuisance:
        """What else may change between two recordings."""
        section = self.study.nuisance
        sizes = section.model_dump(exclude={"preset"}, exclude_none=True)
        return Nuisance(**sizes, living=section.preset == "living")

    @cached_property
    def priors(self) -> list[Prior]:
        """The study's Gaussian prior on each head."""
        std, length = self.study.prior.std, self.study.prior.length
        pairs = zip(self.conductors, self.weights, strict=True)
        return [priors.squared_exponential(b.brain.nodes, w, std, length) for b, w in pairs]

    @cached_property
    def probes(self) -> list[Probes]:
        """The places in each head's ROI at which the least detectable bleed is computed."""
        return [
            Balls(conductor.brain, conductor.conductivity, self.lesion_conductivity).probes(
                weight.sum(axis=1) * _may_bleed(conductor), _PROBES, _PROBE_SPACING
            )
            for conductor, weight in zip(self.conductors, self.weights, strict=True)
        ]

    @cached_property
    def growth(self) -> list[GrowthPatterns | None]:
        """How the first lesion may grow in each head, if there is one."""
        return [
            patterns(b, self.first, b.conductivity) if self.first else None for b in self.conductors
        ]

    @cached_property
    def roi_fraction(self) -> Floats:
        """The part of the brain tissue at each node that lies in the ROI, on the first head."""
        return self.weights[0].sum(axis=1) / np.maximum(
            self.conductors[0].brain.tissue_volumes, 1e-15
        )


def prepare(study: Study, comm: Comm, *, designing: bool = False) -> Setup:
    """Read and check everything on rank 0, and hand it to all."""
    return on_root(comm, lambda: _prepare(study, designing=designing))


def _prepare(study: Study, *, designing: bool) -> Setup:
    unit_checks.check(study)
    heads = load_heads(study)
    placement = electrodes.place(study, heads, designing=designing)
    section, numbering = study.electrodes, placement.numbering
    if designing and study.currents.pattern == "pairs" and study.search.method == "descent":
        raise study.error(
            "currents.pattern", 'descent cannot choose pairs. Set search.method = "global".'
        )
    contacts, protocol = (
        instrument.contacts(study, numbering),
        instrument.protocol_of(study, numbering),
    )
    start = Design(placement.start.points, contacts, protocol)
    first = first_lesion(study, heads[0])
    background = first if study.lesion_in_background else None
    regions = roi.on_heads(study, heads, background.region(RIM) if background else None)
    resolution = _resolution(study, heads, len(contacts))
    conductivity = conductivities(study)
    solver = SolverOptions(study.solver.method, study.solver.petsc_options)
    conductors, weights = [], []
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
        conductors.append(
            VolumeConductor(
                head,
                conductivity,
                section.radius,
                section.gap,
                resolution,
                brain,
                solver,
                background,
            )
        )
    check_tissues(study, [conductor.brain for conductor in conductors])
    _check_contrast(study, conductors[0], designing=designing)
    if background is not None:
        _check_lesion(study, background, conductors)
    return Setup(study, conductors, weights, placement, start, first)


def _may_bleed(conductor: VolumeConductor) -> Floats | float:
    """Return a weight for each node, which is nearly zero in what is blood already."""
    if conductor.lesion is None or conductor.lesion.ischaemia is not None:
        return 1.0
    return np.where(conductor.brain.at_nodes(conductor.lesion_parts) > 0, 1e-3, 1.0)


def _check_lesion(study: Study, lesion: FirstLesion, conductors: Sequence[VolumeConductor]) -> None:
    for conductor in conductors:
        if not (conductor.lesion_parts * conductor.brain.mixture.brain).any():
            raise study.error(
                "lesion",
                f"the mesh of {conductor.head.name} has no brain tissue in it. Lower mesh.size.",
            )
        if not conductor.brain.mixture.fractions[:, CSF].any():
            logger.warning(
                "The head %s has no CSF, so the CSF that a bleed drives out is not modelled. "
                "In a patient that signal is the larger one. Use a head with CSF.",
                conductor.head.name,
            )
    if lesion.ischaemia is None and lesion.blood < conductors[0].mean_brain_conductivity(
        conductors[0].conductivity
    ):
        logger.warning(
            "lesion.conductivity is below the brain's. For an infarct in which a bleed may begin, "
            'remove it and set lesion.kind = "ischaemic".'
        )


def _check_contrast(study: Study, conductor: VolumeConductor, *, designing: bool) -> None:
    present = [t for t in BRAIN_TISSUES if conductor.brain.mixture.fractions[:, t].any()]
    if np.allclose(conductor.conductivity[present], study.lesion.conductivity or BLOOD, rtol=0.01):
        problem = "it is the brain's own, so no lesion is detectable. Give another."
        if designing and {"probes", "growth"} & set(BY_NAME[study.search.criterion].uses):
            raise study.error("lesion.conductivity", problem)
        logger.warning("lesion.conductivity: %s", problem)


def _resolution(study: Study, heads: Sequence[Head], count: int) -> Resolution:
    """Return the preset, with its rim spacing in proportion to the radius, and the overrides."""
    radius, preset = study.electrodes.radius, PRESETS[study.mesh.resolution]
    preset = replace(preset, rim_size=preset.rim_size * radius / 0.0075, flips=study.flips)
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
