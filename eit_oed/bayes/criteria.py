"""The design criteria. Each is an object that turns whitened Jacobians into a loss.

A criterion knows nothing of meshes or positions. It returns its loss's derivatives by the
Jacobians, and the adjoint problem carries those to the electrodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.bayes import detection, growth
from eit_oed.bayes.design import Score, average
from eit_oed.bayes.drift_sources import SLOW
from eit_oed.bayes.error_model import Jacobians, Nuisance, Sizes, stacked, unstacked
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
    lesions: int = 1
    """The number of first lesions, whose columns stand side by side in "growth"."""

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

    def growth_std(self) -> float:
        """Return the deviation of a first lesion's growth in m³. Of several, the worst."""
        arrays = self.blocks["growth"], self.drift
        each = growth.loss(growth.variance, *arrays, self.lesions, gradient=False)[1]
        return float(np.sqrt(each.max()))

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
    lead: ClassVar[str] = "loss_history"
    """The result's key for what is optimised, with which reports begin."""

    @abstractmethod
    def evaluate(self, model: WhitenedModel, gradient: bool) -> tuple[Score, Jacobians]:
        """Return a score with a positive loss and, if asked, its derivatives by the blocks."""

    def sizes(self, nuisance: Nuisance) -> Sizes:
        """Return how much each source counts against one frame's noise."""
        return nuisance.between_recordings

    def combined(self, scores: Sequence[Score]) -> Score:
        """Return the score over several heads."""
        return average(scores)

    def headline(self, score: Score) -> str:
        """Say in a few words how good a score is, while a search runs."""
        return f"criterion {score.loss:.5g}"

    def excess(self, score: Score, best: Score) -> float:
        """Return by what part a design's error exceeds that of a better one."""
        return float(np.sqrt(score.loss / best.loss) - 1)

    def figures(self, score: Score) -> dict[str, float]:
        """Return the result's keys, beside √Ψ, by which a design under this criterion is judged."""
        return {}

    def history(self, scores: Sequence[Score]) -> dict[str, Any]:
        """Return the result's keys for the course of a search, beside that of √Ψ."""
        return {"loss_history": [float(score.loss) for score in scores]}


class AOptimality(Criterion):
    """A-optimality, the paper's Ψ: the expected squared L² error over the ROI."""

    uses, needs_modes, lead = ("signal",), False, "sqrt_psi"

    def evaluate(self, model: WhitenedModel, gradient: bool) -> tuple[Score, Jacobians]:
        """Return Ψ = tr(WΓ_post), and its gradient by the Jacobians."""
        slopes = model.by_posterior(*model.posterior.psi_gradient()) if gradient else {}
        return Score(model.posterior.psi()), slopes

    def headline(self, score: Score) -> str:
        """Give √Ψ."""
        return f"√Ψ = {score.sqrt_psi:.5g}"

    def history(self, scores: Sequence[Score]) -> dict[str, Any]:
        """Return nothing, since √Ψ is always there."""
        return {}


class DOptimality(Criterion):
    """D-optimality: the expected information about the ROI's principal components."""

    uses, needs_modes, lead = ("signal",), False, "information"

    def evaluate(self, model: WhitenedModel, gradient: bool) -> tuple[Score, Jacobians]:
        """Return the geometric mean, over the components, of posterior over prior variance."""
        information, count = model.posterior.information(), model.prior.features.shape[1]
        loss = float(np.exp(-2 * information / count))
        parts = model.posterior.information_gradient() if gradient else ()
        slopes = model.by_posterior(*(-2 * loss / count * part for part in parts)) if parts else {}
        return Score(loss, information=information), slopes

    def headline(self, score: Score) -> str:
        """Give the information."""
        return f"{score.information:.3f} nats"

    def excess(self, score: Score, best: Score) -> float:
        """Return that of √Ψ. The information is compared by its difference."""
        return score.sqrt_psi / best.sqrt_psi - 1

    def figures(self, score: Score) -> dict[str, float]:
        """Return the information, in nats."""
        return {"information": float(score.information)}

    def history(self, scores: Sequence[Score]) -> dict[str, Any]:
        """Return the information after each improvement."""
        return {"information_history": [float(score.information) for score in scores]}


class Detectability(Criterion):
    """The least detectable bleed over the ROI, leaning towards its worst place."""

    uses, needs_modes, lead = ("signal", "probes", "drift"), False, "detectable"

    def evaluate(self, model: WhitenedModel, gradient: bool) -> tuple[Score, Jacobians]:
        """Return the square of the volumes' power mean, in mL²."""
        loss, by_probes, by_drift = detection.loss(model.blocks["probes"], model.drift)
        return Score(loss), {"probes": by_probes} | model.by_drift(by_drift)

    def headline(self, score: Score) -> str:
        """Give that mean."""
        return f"least bleed {np.sqrt(score.loss):.3g} mL"


@dataclass(frozen=True)
class OfGrowth(Criterion, ABC):
    """A criterion of a first lesion's growth. Over several sites it leans towards the worst."""

    worst_head: bool = False
    """Whether it does so over several heads too, which otherwise count equally."""
    uses, needs_modes = ("growth", "drift"), False

    def combined(self, scores: Sequence[Score]) -> Score:
        """Return the mean, or else the same power mean as over sites."""
        if not self.worst_head:
            return average(scores)
        loss, slopes = growth.power_mean(np.array([score.loss for score in scores]), growth.WORST)
        fields: dict[str, Any] = {
            key: np.tensordot(slopes, [getattr(score, key) for score in scores], 1)
            for key in ("by_points", "by_currents")
        }
        for key in ("growth_std", "detectable_growth"):
            fields[key] = max(getattr(score, key) for score in scores)
        return replace(average(scores), loss=loss, **fields)

    def _measured(
        self, measure: growth.Measure, model: WhitenedModel, unit: float, gradient: bool
    ) -> tuple[float, float, Jacobians]:
        """Return the loss in mL², the worst lesion's volume in m³, and the derivatives.

        A volume is so many times the measure's as `unit` says.
        """
        sizes = self.sizes(model.nuisance)
        arrays, factor = (model.blocks["growth"], stacked(model.blocks, sizes)), 1e12 * unit**2
        value, each, parts = growth.loss(measure, *arrays, model.lesions, gradient=gradient)
        slopes: Jacobians = {}
        if parts:
            scaled = {name: factor * size for name, size in sizes.items()}
            slopes = {"growth": factor * parts[0]} | unstacked(parts[1], model.blocks, scaled)
        return factor * value, unit * float(np.sqrt(each.max())), slopes


class GrowthVariance(OfGrowth):
    """The variance of a first lesion's estimated growth, which is a c-optimality criterion."""

    lead = error_key = "growth_std"

    def evaluate(self, model: WhitenedModel, gradient: bool) -> tuple[Score, Jacobians]:
        """Return the variance in mL²."""
        loss, worst, slopes = self._measured(growth.variance, model, 1.0, gradient)
        return Score(loss, growth_std=worst), slopes

    def headline(self, score: Score) -> str:
        """Give the standard deviation."""
        return f"growth's deviation {1e6 * score.growth_std:.3g} mL"

    def figures(self, score: Score) -> dict[str, float]:
        """Return the standard deviation, in m³."""
        return {"growth_std": float(score.growth_std)}


@dataclass(frozen=True)
class GrowthCalled(OfGrowth):
    """The growth that the monitor calls, in a smooth form that ranks layouts as it does."""

    averaging: growth.Averaging = field(default_factory=growth.Averaging)
    lead = error_key = "detectable_growth"

    def sizes(self, nuisance: Nuisance) -> Sizes:
        """Return what is left of the drift after averaging, against what is left of the noise."""
        averaging, root = self.averaging, np.sqrt(self.averaging.frames)
        return {
            name: root * size * (averaging.slow_drift if name in SLOW else averaging.drift)
            for name, size in nuisance.between_recordings.items()
        }

    def evaluate(self, model: WhitenedModel, gradient: bool) -> tuple[Score, Jacobians]:
        """Return the square of that growth, in mL²."""
        unit = self.averaging.needed / np.sqrt(self.averaging.frames)
        loss, worst, slopes = self._measured(growth.least_called, model, unit, gradient)
        return Score(loss, detectable_growth=worst), slopes

    def headline(self, score: Score) -> str:
        """Give the estimate."""
        return f"calls about {1e6 * score.detectable_growth:.3g} mL"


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
    "alarm": GrowthCalled(),
}
"""The values of a study's `search.criterion`."""
