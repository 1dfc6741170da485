"""The design criteria. Each is an object that turns whitened Jacobians into a loss.

A criterion knows nothing of meshes or positions. It returns its loss's derivatives by the
Jacobians, and the adjoint problem carries those to the electrodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes import detection, growth
from eit_oed.bayes.design import Score
from eit_oed.bayes.error_model import Jacobians, Nuisance, stacked, unstacked
from eit_oed.bayes.posterior import Posterior
from eit_oed.bayes.priors import Prior
from eit_oed.errors import InputError

type OwnCriterion = Callable[[Floats, Floats], tuple[float, Floats]]
"""From the whitened Jacobian and its columns' weights to a positive loss, and its derivative."""


@dataclass(frozen=True, eq=False)
class WhitenedModel:
    """A linear model of one recording, with a row for each reading in units of its noise."""

    prior: Prior
    blocks: Jacobians
    """By the prior's unknowns ("signal"), by the volume of a small bleed at each of some places
    ("probes"), by a first lesion's "growth", and by each source of nuisance."""
    nuisance: Nuisance

    @cached_property
    def posterior(self) -> Posterior:
        """That of the conductivity change, with the study's nuisance marginalised."""
        return Posterior(
            self.prior, self.blocks["signal"], stacked(self.blocks, self.nuisance.stated)
        )

    @cached_property
    def drift(self) -> Floats:
        """The nuisance between two recordings, as the detectors allow for it."""
        return stacked(self.blocks, self.nuisance.between_recordings)

    def least_volumes(self) -> Floats:
        """Return the least detectable bleed at each probe, in m³."""
        return detection.least_volumes(self.blocks["probes"], self.drift)

    def by_posterior(self, by_signal: Floats, by_nuisance: Floats) -> Jacobians:
        """Name the derivatives by the posterior's B and N."""
        return {"signal": by_signal} | unstacked(by_nuisance, self.blocks, self.nuisance.stated)

    def by_drift(self, derivative: Floats) -> Jacobians:
        """Name the parts of a derivative by `drift`."""
        return unstacked(derivative, self.blocks, self.nuisance.between_recordings)


class Criterion(ABC):
    """What a search minimises."""

    uses: ClassVar[tuple[str, ...]] = ("signal", "drift")
    """What the fast model must compute: some blocks, and "drift" for `WhitenedModel.drift`."""
    needs_modes: ClassVar[bool] = True
    """Whether it takes the unknowns of "signal" for standard normal, as a short prior's are not."""
    error_key: ClassVar[str] = "sqrt_psi"
    """The figure whose rise is reported for misplaced and lost electrodes."""

    @abstractmethod
    def evaluate(self, model: WhitenedModel, gradient: bool) -> tuple[Score, Jacobians]:
        """Return a score with a positive loss and, if asked, its derivatives by the blocks."""

    def figures(self, score: Score) -> dict[str, float]:
        """Return the result's keys, beside √Ψ, by which a design under this criterion is judged."""
        return {}

    def history(self, scores: Sequence[Score]) -> dict[str, Any]:
        """Return the result's keys for the course of a search, beside that of √Ψ."""
        return {"loss_history": [float(score.loss) for score in scores]}


class AOptimality(Criterion):
    """A-optimality, the paper's Ψ: the expected squared L² error over the ROI."""

    uses, needs_modes = ("signal",), False

    def evaluate(self, model: WhitenedModel, gradient: bool) -> tuple[Score, Jacobians]:
        """Return Ψ = tr(WΓ_post), and its gradient by the Jacobians."""
        slopes = model.by_posterior(*model.posterior.psi_gradient()) if gradient else {}
        return Score(model.posterior.psi()), slopes

    def history(self, scores: Sequence[Score]) -> dict[str, Any]:
        """Return nothing, since √Ψ is always there."""
        return {}


class DOptimality(Criterion):
    """D-optimality: the expected information about the ROI's principal components."""

    uses, needs_modes = ("signal",), False

    def evaluate(self, model: WhitenedModel, gradient: bool) -> tuple[Score, Jacobians]:
        """Return the geometric mean, over the components, of posterior over prior variance."""
        information, count = model.posterior.information(), model.prior.features.shape[1]
        loss = float(np.exp(-2 * information / count))
        parts = model.posterior.information_gradient() if gradient else ()
        slopes = model.by_posterior(*(-2 * loss / count * part for part in parts)) if parts else {}
        return Score(loss, information=information), slopes

    def figures(self, score: Score) -> dict[str, float]:
        """Return the information, in nats."""
        return {"information": float(score.information)}

    def history(self, scores: Sequence[Score]) -> dict[str, Any]:
        """Return the information after each improvement."""
        return {"information_history": [float(score.information) for score in scores]}


class Detectability(Criterion):
    """The least detectable bleed over the ROI, leaning towards its worst place."""

    uses, needs_modes = ("signal", "probes", "drift"), False

    def evaluate(self, model: WhitenedModel, gradient: bool) -> tuple[Score, Jacobians]:
        """Return the square of the volumes' power mean, in mL²."""
        loss, by_probes, by_drift = detection.loss(model.blocks["probes"], model.drift)
        return Score(loss), {"probes": by_probes} | model.by_drift(by_drift)


class GrowthVariance(Criterion):
    """The variance of a first lesion's estimated growth, which is a c-optimality criterion."""

    uses, needs_modes = ("growth", "drift"), False
    error_key = "growth_std"

    def evaluate(self, model: WhitenedModel, gradient: bool) -> tuple[Score, Jacobians]:
        """Return the variance in mL²."""
        value, by_growth, by_drift = growth.variance(model.blocks["growth"], model.drift)
        slopes = {"growth": 1e12 * by_growth} | model.by_drift(1e12 * by_drift) if gradient else {}
        return Score(1e12 * value, growth_std=float(np.sqrt(value))), slopes

    def figures(self, score: Score) -> dict[str, float]:
        """Return the standard deviation, in m³."""
        return {"growth_std": float(score.growth_std)}


@dataclass(frozen=True)
class UserCriterion(Criterion):
    """A user's function of the Jacobian, in which the nuisance's columns weigh nothing."""

    function: OwnCriterion
    uses = ("signal",)

    def evaluate(self, model: WhitenedModel, gradient: bool) -> tuple[Score, Jacobians]:
        """Call the function, and check its answer."""
        signal, nuisance = model.posterior.jacobian, model.posterior.nuisance
        both = np.hstack([signal, nuisance])
        answer = self.function(both, np.pad(model.prior.weight.diagonal(), (0, nuisance.shape[1])))
        sound = isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]) == 0
        if not (sound and 0 < answer[0] < np.inf and np.shape(answer[1]) == both.shape):
            raise InputError(
                "criterion: it must return a positive loss, and that loss's derivative with the "
                f"Jacobian's shape, here {both.shape}. For a logarithm, return its exponential."
            )
        return Score(float(answer[0])), model.by_posterior(*np.hsplit(answer[1], [signal.shape[1]]))


BY_NAME: dict[str, Criterion] = {
    "A": AOptimality(),
    "D": DOptimality(),
    "detect": Detectability(),
    "growth": GrowthVariance(),
}
"""The values of a study's `search.criterion`."""
