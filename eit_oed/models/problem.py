"""A design problem, and its score from Jacobians, which the remeshed or the fast model gives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator

from eit_oed.arrays import Floats
from eit_oed.bayes.criteria import AOptimality, Criterion, WhitenedModel
from eit_oed.bayes.design import Score
from eit_oed.bayes.drift_sources import IN_INSTRUMENT
from eit_oed.bayes.error_model import Jacobians, Nuisance
from eit_oed.bayes.noise import Noise
from eit_oed.bayes.priors import Prior
from eit_oed.bayes.protocol import Protocol
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.growth import GrowthPatterns
from eit_oed.models.lesions import Probes

type Pullback = Callable[[Jacobians], Floats]
"""From the derivatives of the loss by some Jacobians to its derivative by the positions."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A design problem on one head."""

    conductor: VolumeConductor
    prior: Prior
    noise: Noise
    criterion: Criterion = field(default_factory=AOptimality)
    nuisance: Nuisance = field(default_factory=Nuisance)
    probes: Probes | None = None
    """Where the least detectable bleed is computed, if anywhere."""
    growth: GrowthPatterns | None = None
    """How the first lesion may grow, if there is one."""

    @property
    def by_reading(self) -> bool:
        """Whether readings have errors of their own, so that none can be merged with another."""
        return bool(self.noise.proportion or IN_INSTRUMENT.keys() & self.nuisance.stated)

    @property
    def sources(self) -> set[str]:
        """The sources of nuisance whose Jacobians are needed."""
        detects = self.probes is not None or self.growth is not None
        detects |= "drift" in self.criterion.uses
        names = set(self.nuisance.between_recordings if detects else self.nuisance.stated)
        return names | {"scale"} if self.by_reading else names

    def readout(self, protocol: Protocol) -> tuple[Floats, LinearOperator]:
        """Return the protocol's `readout`, with a row for each reading if that is needed."""
        return (protocol.written_out if self.by_reading else protocol).readout


class LinearisedModel:
    """Jacobians, as one protocol's readings see them through their noise.

    They have a row for each pair of the readout's basis. The block "scale" is the transfer
    resistances themselves, from which proportional noise and the instrument's drift follow too.
    """

    def __init__(self, problem: Problem, protocol: Protocol, jacobians: Jacobians) -> None:
        self._problem, self._protocol, self._jacobians = problem, protocol, jacobians
        self._readout = readout = problem.readout(protocol)[1]
        rows = {name: readout.matmat(part) for name, part in jacobians.items()}
        self._instrument = {
            name: drift(protocol, jacobians["scale"][:, 0])
            for name, drift in IN_INSTRUMENT.items()
            if name in problem.nuisance.stated
        }
        rows |= {name: source.matrix for name, source in self._instrument.items()}
        self._volts = rows.get("scale", np.zeros((readout.shape[0], 1)))
        self._deviations = problem.noise.deviations(self._volts)
        blocks = {name: part / self._deviations for name, part in rows.items()}
        lesions = 1 if problem.growth is None else problem.growth.lesions
        self.whitened = WhitenedModel(problem.prior, blocks, problem.nuisance, lesions)

    def score(self, pull: Pullback | None = None) -> Score:
        """Return the loss and Ψ, with the gradients if there is a way to `pull` them back."""
        score, slopes = self._problem.criterion.evaluate(self.whitened, pull is not None)
        if "signal" in self._jacobians:
            score = replace(score, psi=self.whitened.posterior.psi())
        return score if pull is None else self._with_gradients(score, slopes, pull)

    def completed(self, score: Score) -> Score:
        """Add what a result says under every criterion, on bleeds and on growth."""
        model = self.whitened
        if "probes" in model.blocks:
            score = replace(score, detectable=np.percentile(model.least_volumes(), [50, 100]))
        if "growth" in model.blocks:
            score = replace(score, growth_std=model.growth_std())
        return score

    def _with_gradients(self, score: Score, by_white: Jacobians, pull: Pullback) -> Score:
        proportion, protocol = self._problem.noise.proportion, self._protocol
        by_rows = {name: part / self._deviations for name, part in by_white.items()}
        if proportion:  # a larger reading is noisier, which shrinks its whitened row
            parts = (np.vecdot(z, self.whitened.blocks[name]) for name, z in by_white.items())
            work = np.reshape(sum(parts), (-1, 1))
            by_noise = -work * self._volts * (proportion / self._deviations) ** 2
            by_rows["scale"] = by_rows.get("scale", 0.0) + by_noise
        by_instrument = {name: by_rows.pop(name) for name in self._instrument if name in by_rows}
        cotangents = {name: self._readout.rmatmat(part) for name, part in by_rows.items()}
        by_currents = np.zeros_like(protocol.currents)
        if protocol.complete:
            jacobian = np.hstack([self._jacobians[name] for name in by_rows])
            if self._problem.by_reading:
                by_currents = protocol.gradient_by_rows(jacobian, np.hstack([*by_rows.values()]))
            else:
                by_currents = protocol.current_gradient(jacobian, np.hstack([*cotangents.values()]))
        for name, cotangent in by_instrument.items():
            by_products, direct = self._instrument[name].pull(cotangent)
            cotangents["scale"] = cotangents.get("scale", 0.0) + by_products[:, None]
            by_currents += protocol.complete * direct
        return replace(score, by_points=pull(cotangents), by_currents=by_currents)
