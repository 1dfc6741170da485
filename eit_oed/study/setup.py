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
from eit_oed.bayes.criteria import BY_NAME, Criterion, GrowthCalled, OfGrowth
from eit_oed.bayes.design import Design
from eit_oed.bayes.error_model import Nuisance
from eit_oed.bayes.priors import Covariance, Prior
from eit_oed.fem.solver import SolverOptions
from eit_oed.geometry.head import Head
from eit_oed.geometry.tissues import BRAIN_TISSUES, CSF
from eit_oed.meshing.layers import mesh_brain
from eit_oed.meshing.sizes import PRESETS, Resolution
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.first_lesion import FirstLesion
from eit_oed.models.growth import GrowthPatterns, of_any, patterns
from eit_oed.models.lesions import Balls, Probes
from eit_oed.monitoring import forecast
from eit_oed.monitoring.forecast import MonitorSettings
from eit_oed.runtime.parallel import Comm, on_root
from eit_oed.study import electrodes, instrument, roi, unit_checks
from eit_oed.study.electrodes import Placement
from eit_oed.study.first_lesion import BLOOD, RIM, first_lesions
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
    lesions: list[list[FirstLesion]]
    """For each head: the lesion on the admission scan, or one at each site that is planned for."""
    covariance: Covariance | None = None
    """The user's own, in the place of the section `prior`."""

    @property
    def lesion_conductivity(self) -> float:
        """That of what is looked for, in S/m."""
        return self.study.lesion.conductivity or BLOOD

    @property
    def nuisance(self) -> Nuisance:
        """What else may change between two recordings."""
        return nuisance_of(self.study)

    @property
    def monitor(self) -> MonitorSettings:
        """What the monitor is planned for."""
        return MonitorSettings(**self.study.monitor.model_dump())

    @cached_property
    def criterion(self) -> Criterion:
        """The study's."""
        named = BY_NAME[self.study.search.criterion]
        if isinstance(named, GrowthCalled):
            named = replace(named, averaging=forecast.averaging(self.monitor, self.nuisance))
        if isinstance(named, OfGrowth):
            named = replace(named, worst_head=bool(self.study.lesion.sites))
        return named

    @cached_property
    def priors(self) -> list[Prior]:
        """The study's Gaussian prior on each head."""
        std, length = self.study.prior.std, self.study.prior.length
        pairs = zip(self.conductors, self.weights, strict=True)
        if self.covariance is not None:
            return [priors.of_covariance(b.brain.nodes, w, self.covariance) for b, w in pairs]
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
        pairs = zip(self.conductors, self.lesions, strict=True)
        if self.study.lesion.sites:
            return [of_any(conductor, own) for conductor, own in pairs]
        return [patterns(b, own[0], b.conductivity) if own else None for b, own in pairs]

    @cached_property
    def roi_fraction(self) -> Floats:
        """The part of the brain tissue at each node that lies in the ROI, on the first head."""
        volumes = self.conductors[0].brain.tissue_volumes
        return self.weights[0].sum(axis=1) / np.maximum(volumes, 1e-15)


def nuisance_of(study: Study) -> Nuisance:
    """Return a study's section `nuisance` as the error model takes it."""
    sizes = study.nuisance.model_dump(exclude={"preset"}, exclude_none=True)
    return Nuisance.of(**sizes, living=study.nuisance.preset == "living")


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
    contacts = instrument.contacts(study, numbering)
    start = Design(placement.start.points, contacts, instrument.protocol_of(study, numbering))
    lesions = first_lesions(study, heads)
    modelled = lesions if study.lesion_in_background or study.lesion.sites else [[]] * len(heads)
    regions = roi.on_heads(study, heads, [[one.region(RIM) for one in own] for own in modelled])
    resolution = _resolution(study, heads, len(contacts))
    conductivity = conductivities(study)
    solver = SolverOptions(study.solver.method, study.solver.petsc_options)
    conductors, weights = [], []
    for head, region, own in zip(heads, regions, lesions, strict=True):
        brain = mesh_brain(head, resolution)
        weights.append(brain.mass_matrix(region))
        if not weights[-1].nnz:
            raise study.error(
                "roi",
                f"it holds none of the brain of {head.name}, which spans "
                f"{np.round(brain.nodes.min(axis=0), 3).tolist()} to "
                f"{np.round(brain.nodes.max(axis=0), 3).tolist()} m. Widen or move it.",
            )
        lesion = own[0] if study.lesion_in_background else None
        conductor = VolumeConductor(
            head, conductivity, section.radius, section.gap, resolution, brain, solver, lesion
        )
        conductors.append(conductor)
    check_tissues(study, [conductor.brain for conductor in conductors])
    _check_contrast(study, conductors[0], designing=designing)
    for conductor, own in zip(conductors, modelled, strict=True):
        if own:
            _check_lesions(study, own, conductor)
    return Setup(study, conductors, weights, placement, start, lesions)


def _may_bleed(conductor: VolumeConductor) -> Floats | float:
    """Return a weight for each node, which is nearly zero in what is blood already."""
    if conductor.lesion is None or conductor.lesion.ischaemia is not None:
        return 1.0
    return np.where(conductor.brain.at_nodes(conductor.lesion_parts) > 0, 1e-3, 1.0)


def _check_lesions(
    study: Study, lesions: Sequence[FirstLesion], conductor: VolumeConductor
) -> None:
    brain, first = conductor.brain, lesions[0]
    parts = [conductor.lesion_parts] if conductor.lesion else [one.parts(brain) for one in lesions]
    if not all((own * brain.mixture.brain).any() for own in parts):
        raise study.error(
            "lesion",
            f"the mesh of {conductor.head.name} has no brain tissue in it. Lower mesh.size.",
        )
    if not brain.mixture.fractions[:, CSF].any():
        logger.warning(
            "The head %s has no CSF, so the CSF that a bleed drives out is not modelled. "
            "In a patient that signal is the larger one. Use a head with CSF.",
            conductor.head.name,
        )
    healthy = conductor.mean_brain_conductivity(conductor.conductivity)
    if first.ischaemia is None and first.blood < healthy:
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
