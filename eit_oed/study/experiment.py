"""One layout of a study with all that is computed from it: the core of `Model` and the commands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eit_oed.arrays import Floats, round_significant
from eit_oed.bayes import protocol
from eit_oed.bayes.criteria import AOptimality, Criterion, OwnCriterion, UserCriterion
from eit_oed.bayes.design import Design
from eit_oed.bayes.noise import Noise
from eit_oed.bayes.priors import Covariance, Prior
from eit_oed.bayes.protocol import Protocol
from eit_oed.errors import InputError
from eit_oed.geometry import layouts
from eit_oed.geometry.clearance import Constraints
from eit_oed.models import remeshed
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.forward import Forward
from eit_oed.models.problem import Problem
from eit_oed.models.remeshed import Evaluation
from eit_oed.runtime.parallel import Comm
from eit_oed.study.schema import Study
from eit_oed.study.setup import Setup, prepare

RELATIVE_NOISE = 1e-3
_NEEDS_DATA = '"auto" needs the frames of --data. Give it in volts.'
_FLOOR = 0.01
"""With only `snr_db`, no reading is less noisy than one of this part of the range."""


@dataclass(frozen=True, eq=False)
class Experiment:
    """A design on a study's heads. Each part is computed on first use, by all ranks together."""

    setup: Setup
    design: Design
    comm: Comm
    criterion: OwnCriterion | None = None
    """In the place of the study's."""
    beliefs: Sequence[Prior] | None = None
    """In the place of the study's Gaussian prior."""
    fixed_noise: Noise | None = None
    meshed: Floats | None = None
    """The layout whose mesh is used, if that is not the design's own."""

    @classmethod
    def of(
        cls,
        study: Study,
        comm: Comm,
        *,
        designing: bool = False,
        criterion: OwnCriterion | None = None,
        prior: Covariance | None = None,
        data: bool = False,
    ) -> "Experiment":
        """Read and check a study. Unless there are `data`, its noise must be stated."""
        if study.noise.std == "auto" and not data:
            raise study.error("noise.std", _NEEDS_DATA)
        setup = replace(prepare(study, comm, designing=designing), covariance=prior)
        experiment = cls(setup, setup.start, comm, criterion)
        needs_modes = experiment.objective.needs_modes
        # The user's own prior is built now in any case, so that a fault in it shows at once.
        rough = (needs_modes or prior is not None) and any(p.modes is None for p in setup.priors)
        if rough and needs_modes:
            if prior is not None:
                raise InputError("prior is too rough for your own criterion. Give a smoother one.")
            raise study.error("prior.length", "it is too short for your own criterion. Raise it.")
        return experiment

    @property
    def conductor(self) -> VolumeConductor:
        """The first head, to which files, pictures and the noise level refer."""
        return self.setup.conductors[0]

    @property
    def objective(self) -> Criterion:
        """The criterion that a search minimises."""
        return self.setup.criterion if self.criterion is None else UserCriterion(self.criterion)

    @property
    def names(self) -> list[str]:
        """Those of the electrodes, as they now lie."""
        return self.setup.placement.names(self.design.points)

    def at(self, design: Design) -> "Experiment":
        """Return the experiment with another design, and with the same noise."""
        unknown = self.fixed_noise is None and self.setup.study.noise.std == "auto"
        noise = None if unknown else self.noise
        return replace(self, design=design, fixed_noise=noise, meshed=None)

    def reading(self, readings: Protocol, noise: Noise | None = None) -> "Experiment":
        """Return the experiment with another protocol, on the meshes that are solved already."""
        design = replace(self.design, protocol=readings)
        other = replace(self, design=design, fixed_noise=noise or self.fixed_noise)
        vars(other)["forwards"] = [forward.reading(readings) for forward in self.forwards]
        return other

    @cached_property
    def forwards(self) -> list[Forward]:
        """The layout's mesh on each head."""
        return [
            Forward(conductor, self.design, self.comm, self.meshed)
            for conductor in self.setup.conductors
        ]

    @cached_property
    def noise(self) -> Noise:
        """The study's noise. Its floor η is in volts, or a part of a range as in (5.1)."""
        section = self.setup.study.noise
        if self.fixed_noise is not None:
            return self.fixed_noise
        if section.std == "auto":
            raise self.setup.study.error("noise.std", _NEEDS_DATA)
        proportion = 0.0 if section.snr_db is None else 10 ** (-section.snr_db / 20)
        if isinstance(section.std, float):
            return Noise(section.std, proportion)
        relative = section.relative or _FLOOR * proportion or RELATIVE_NOISE
        return Noise(relative * self._range(), proportion)

    @cached_property
    def problems(self) -> list[Problem]:
        """The design problem on each head."""
        setup = self.setup
        priors = self.beliefs or setup.priors
        return [
            Problem(conductor, prior, self.noise, self.objective, setup.nuisance, probes, growth)
            for conductor, prior, probes, growth in zip(
                setup.conductors, priors, setup.probes, setup.growth, strict=True
            )
        ]

    @cached_property
    def evaluations(self) -> list[Evaluation]:
        """The design's score on each head."""
        return [
            remeshed.evaluate_on(forward.healthy.cem, problem, self.design, gradient=False)
            for forward, problem in zip(self.forwards, self.problems, strict=True)
        ]

    @cached_property
    def slopes(self) -> list[Evaluation]:
        """The same with the gradient of Ψ, whichever criterion a search would use."""
        found = []
        for index, forward in enumerate(self.forwards):
            with forward.solving() as cem:
                problem = replace(self.problems[index], criterion=AOptimality())
                found.append(remeshed.evaluate_on(cem, problem, self.design, gradient=True))
        return found

    def _range(self) -> float:
        """Return the range of the readings for the star on the symmetric layout.

        So η is the same for all layouts and currents that are to be compared.
        """
        conductor, design, count = self.conductor, self.design, len(self.design.points)
        undriven = self.setup.study.currents.readings == "undriven"
        star = Protocol(protocol.star(count, design.protocol.amplitude), undriven=undriven)
        constraints = Constraints([conductor.head], conductor.radius, conductor.gap)
        points = layouts.symmetric(count, constraints)
        if points is None or np.array_equal(points, design.points):
            forward = self.forwards[0]
        else:
            forward = Forward(conductor, design.moved(points), self.comm)
        return float(round_significant(float(np.ptp(star.measure(forward.healthy.resistance))), 7))
