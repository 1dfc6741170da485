"""From data to findings: the head as the baseline saw it, and the lesion that has changed it."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes import detection, low_rank, tv
from eit_oed.bayes.error_model import Nuisance
from eit_oed.fem.medium import Medium
from eit_oed.imaging import calibration
from eit_oed.imaging.calibration import DEPTH_ERROR, LINEAR_ERROR, Calibration
from eit_oed.imaging.filters import ANY_VOLUME, Volume, growth_filter
from eit_oed.imaging.lesion_fit import Ball, Lesion, LesionFitter
from eit_oed.imaging.observation import Data, Observation
from eit_oed.models import growth, simulation
from eit_oed.models.drift import drift_jacobians
from eit_oed.models.first_lesion import FirstLesion
from eit_oed.models.forward import Forward, NodalJacobian, Solution
from eit_oed.models.lesions import Balls, radius_of
from eit_oed.models.simulation import Inclusion
from eit_oed.models.tissue_changes import of_growth
from eit_oed.runtime import threads

_INFARCT_ERROR = 0.4
"""Of the logarithm of the signal of blood in an infarct. Scattered drops show least, and one clot
that reaches the infarct's edge shows most, since it bridges the poorly conducting tissue."""


@dataclass(frozen=True, eq=False)
class Assumptions:
    """What a study says about the lesion, and about what else may change or be wrong."""

    conductivity: float
    misplacement: float
    """The standard deviation of each electrode's place along either tangent, in metres."""
    nuisance: Nuisance = field(default_factory=Nuisance)
    first: Ball | None = None
    """A lesion that was there when the baseline was recorded, and is fitted anew as a ball."""


def _medium(
    forward: Forward, assumed: Assumptions, ball: Ball | None, conductivity: Floats
) -> Medium:
    inclusions = []
    if ball is not None:
        radius = radius_of(ball.volume)
        inclusions.append(Inclusion(tuple(ball.centre), radius, assumed.conductivity, True))
    return simulation.with_inclusions(forward.conductor, forward.mesh, inclusions, conductivity)


def _solved(forward: Forward, assumed: Assumptions, fit: Calibration) -> Solution:
    """Solve the head as a calibration has it."""
    if assumed.first is None and not fit.fitted:
        return forward.healthy
    return forward.solve(_medium(forward, assumed, assumed.first, fit.conductivity))


def _calibrated(
    forward: Forward, baseline: Floats, deviations: Floats, assumed: Assumptions, fit: Calibration
) -> Calibration:
    """Improve a calibration by the baseline. One that was fitted outlasts a refusal."""
    better = calibration.calibrate(
        forward,
        partial(_medium, forward, assumed, assumed.first),
        _solved(forward, assumed, fit),
        baseline,
        deviations,
        assumed.misplacement,
        fit.conductivity,
    )
    return better if better.fitted or not fit.fitted else fit


class Imaging:
    """Data on a head whose conductivities are fitted to the baseline, if there is one.

    In a living head the electrodes' places are fitted too, so `forward` may have a mesh of its own.
    """

    def __init__(
        self, forward: Forward, data: Data, assumptions: Assumptions, *, distributed: bool = False
    ) -> None:
        """If `distributed`, no rank holds the whole Jacobian, and all fit lesions together."""
        self._assumed, self._distributed, given = assumptions, distributed, forward
        fit = calibration.unfitted(forward.conductor)
        if data.baseline is not None:
            fit = _calibrated(forward, data.baseline, data.noise.deviations, assumptions, fit)
            if assumptions.nuisance.living:
                forward = calibration.as_worn(forward, fit.offsets)
            if forward is not given:
                fit = _calibrated(forward, data.baseline, data.noise.deviations, assumptions, fit)
        self.forward, self.calibration, head = forward, fit, forward.conductor.head
        shifts = head.surface(forward.design.points) - head.surface(given.design.points)
        self.misplacement: Floats = np.linalg.norm(shifts, axis=1)
        """How far the model has each electrode from its given place, in metres."""
        self.background = self.medium(assumptions.first, fit.conductivity)
        self.reference = reference = _solved(forward, assumptions, fit)
        """The head as the baseline saw it."""
        protocol, nuisance = forward.design.protocol, assumptions.nuisance
        volts = protocol.measure(reference.resistance) if data.baseline is None else data.baseline
        self.drift = drift_jacobians(
            forward, reference, self.calibration.conductivity, nuisance, protocol, volts
        )
        """The readings' Jacobian by each source of nuisance."""
        self._data = data

    @cached_property
    def observation(self) -> Observation:
        """The data against the `reference`."""
        protocol, nuisance = self.forward.design.protocol, self._assumed.nuisance
        return Observation(protocol, self._data, self.reference, nuisance, self.drift)

    @cached_property
    def rows(self) -> Floats:
        """Takes a solution's products to the cleaned coordinates."""
        return self.observation.projector @ self.observation.whitening.gains

    @cached_property
    def change(self) -> Floats:
        """The data's change in those coordinates."""
        return self.observation.projector @ self.observation.change

    def cleaned(self, volts: Floats) -> Floats:
        """Take a change of the readings, or columns of them, to the cleaned coordinates."""
        return self.observation.projector @ self.observation.whitening(volts)

    def medium(self, ball: Ball | None, conductivity: Floats) -> Medium:
        """Return the head with a lesion, or without."""
        return _medium(self.forward, self._assumed, ball, conductivity)

    @cached_property
    def jacobian(self) -> NodalJacobian:
        """The Jacobian of the cleaned coordinates by κ at the brain's nodes."""
        count = len(self.forward.conductor.brain.nodes)
        local = self.reference.local_jacobian(np.arange(count))
        columns = np.ascontiguousarray(threads.wide_product(self.rows, local.matrix()).T)
        jacobian = NodalJacobian(local.nodes, columns, count, self.forward.comm)
        return jacobian if self._distributed else jacobian.whole()

    @cached_property
    def balls(self) -> Balls:
        """Lesions in the calibrated brain."""
        brain = self.forward.conductor.brain
        return Balls(brain, self.calibration.conductivity, self._assumed.conductivity)

    @cached_property
    def first(self) -> FirstLesion | None:
        """The lesion that was there when the baseline was recorded."""
        if (ball := self._assumed.first) is None:
            return self.forward.conductor.lesion
        return FirstLesion.ball(ball.centre, ball.volume, self._assumed.conductivity, None)

    @cached_property
    def by_growth(self) -> Floats:
        """The products' Jacobian by that lesion's growth: its mean and deviations, for each m³."""
        reference, sigma = self.reference, self.calibration.conductivity
        if self.first is None:
            return np.empty((len(reference.products), 0))
        patterns = growth.patterns(self.forward.conductor, self.first, sigma)
        return reference.by_changes(of_growth(patterns), sigma)["growth"]

    @property
    def depth_error(self) -> float:
        """The standard deviation of a growth's logarithm, for the current that may reach it."""
        infarct = self.first is not None and self.first.ischaemia is not None
        return math.hypot(*self.calibration.root[2], DEPTH_ERROR, _INFARCT_ERROR * infarct)

    @cached_property
    def fitter(self) -> LesionFitter:
        """The linear model of one lesion. It is blind to the growth of one in the background."""
        conductor = self.forward.conductor
        fitter = LesionFitter(
            conductor.head, self.balls, self.jacobian, self.observation, self._assumed.first
        )
        return fitter if conductor.lesion is None else fitter.ignoring(ANY_VOLUME * self._growth)

    def growth(self, change: Floats, avoided: Floats | None = None) -> Volume:
        """Return the growth of the lesion in the background that a cleaned change shows.

        The columns `avoided` are further errors, with standard normal weights.
        """
        spatial = growth_filter(self._growth, avoided)
        residual = self.fitter.visible(change)
        residual = residual if avoided is None else low_rank.solve(avoided, residual)
        scatter = float(np.sqrt(residual @ residual / self.observation.freedom))
        noise = max(scatter, self.observation.caution)
        return Volume(
            float(spatial.weights @ change),
            float(noise * np.linalg.norm(spatial.weights)),
            math.hypot(spatial.shape_error, LINEAR_ERROR, self.depth_error),
        )

    def columns_of(self, lesion: Lesion | None) -> Floats:
        """Return columns with standard normal weights for any bleed where one was found."""
        if lesion is None:
            return np.empty((len(self.change), 0))
        centres = lesion.ball.centre + 0.005 * np.vstack([np.eye(3), -np.eye(3)])
        changes = (self.balls.change(centre, lesion.ball.volume) for centre in centres)
        return np.column_stack([self.jacobian.at(nodes, values) for nodes, values in changes])

    @cached_property
    def _growth(self) -> Floats:
        return self.rows @ self.by_growth

    def shows_change(self) -> bool:
        """Tell whether the data are more than noise, as a whole or at any one place."""
        squares = float(self.change @ self.change) / self.observation.caution**2
        scores = self.fitter.scan(self.fitter.visible(self.change))
        anywhere = bool(np.abs(scores).max() > detection.THRESHOLD)
        if self.forward.conductor.lesion is not None:
            grown = self.growth(self.change)
            anywhere |= abs(grown.value) > detection.THRESHOLD * grown.deviation
        return tv.exceeds_noise(squares, self.observation.freedom) or anywhere

    def lesion(self) -> Lesion | None:
        """Fit one lesion with the nonlinear model, or return None if the data show none."""
        return self.fitter.fit(self.change, self._nonlinear_signal)

    def _nonlinear_signal(self, ball: Ball) -> tuple[Floats, Floats]:
        """A ball's signal, and its change with the conductivities, the positions and the gain."""
        reference, fit = self.reference, self.calibration
        solution = self.forward.solve(self.medium(ball, fit.conductivity))
        signal = solution.products - reference.products
        by_tissues = (self._by_tissues(solution, ball) - self._reference_by_tissues) @ fit.root
        by_shifts = (solution.by_shifts - reference.by_shifts) * self._assumed.misplacement
        errors = np.column_stack([by_tissues, by_shifts, calibration.GAIN * signal])
        return self.rows @ signal, self.rows @ errors

    def _by_tissues(self, solution: Solution, ball: Ball | None) -> Floats:
        groups = calibration.tissue_groups(self.forward.conductor)
        medium = partial(self.medium, ball)
        return solution.by_tissues(medium, self.calibration.conductivity, groups)

    @cached_property
    def _reference_by_tissues(self) -> Floats:
        return self._by_tissues(self.reference, self._assumed.first)
