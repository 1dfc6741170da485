"""From Jacobians to a score. The remeshed and the fast model differ only in how they get them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eit_oed.arrays import Floats
from eit_oed.bayes import detection
from eit_oed.bayes.design import Score
from eit_oed.bayes.posterior import Posterior
from eit_oed.bayes.protocol import Protocol
from eit_oed.models.problem import Problem


class Jacobians(NamedTuple):
    """Columns with a row for each pair of the readout's basis, or a loss's derivatives by them."""

    signal: Floats
    """By the prior's unknowns."""
    probes: Floats
    """By the volume of a bleed at each of the problem's probes."""
    nuisance: Floats
    resistance: Floats
    """The transfer resistances themselves, as one column. It is there if the noise needs it."""


type Pullback = Callable[[Jacobians], Floats]
"""From the derivatives of the loss by the Jacobians to its derivative by the positions."""


class Linearised:
    """Jacobians, as one protocol's readings see them through their noise."""

    def __init__(self, problem: Problem, protocol: Protocol, jacobians: Jacobians) -> None:
        self._problem, self._protocol, self._jacobians = problem, protocol, jacobians
        self._readout = problem.readout(protocol)[1]
        self._volts = self._readout @ jacobians.resistance.sum(axis=1)
        self._deviations = problem.noise.deviations(self._volts)[:, None]
        self._white = [self._readout @ part / self._deviations for part in jacobians[:3]]
        self.posterior = Posterior(problem.prior, self._white[0], self._white[2])

    def least_volumes(self) -> Floats:
        """Return the least detectable bleed at each probe, in m³."""
        return detection.least_volumes(*self._white[1:])

    def score(self, pull: Pullback | None = None) -> Score:
        """Return the score, with the gradients if there is a way to `pull` them back."""
        criterion, belief, psi = self._problem.criterion, self.posterior, self.posterior.psi()
        score = Score(psi, psi)
        by_signal, by_probes, by_nuisance = (np.zeros_like(part) for part in self._white)
        if callable(criterion):
            loss, by_signal, by_nuisance = belief.own_loss(criterion)
        elif criterion == "detect":
            loss, by_probes, by_nuisance = detection.loss(*self._white[1:])
        else:
            loss = psi if criterion == "A" else belief.loss(criterion)
            if pull is not None:
                by_signal, by_nuisance = belief.gradient(criterion)
        if criterion == "D":
            score = replace(score, information=belief.information())
        if self._problem.probes is not None:
            score = replace(score, detectable=np.percentile(self.least_volumes(), [50, 100]))
        score = replace(score, loss=loss)
        return (
            score
            if pull is None
            else self._with_gradients(score, [by_signal, by_probes, by_nuisance], pull)
        )

    def _with_gradients(self, score: Score, by_white: list[Floats], pull: Pullback) -> Score:
        proportion, protocol = self._problem.noise.proportion, self._protocol
        by_rows = [part / self._deviations for part in by_white]
        if proportion:  # a larger reading is noisier, which shrinks its whitened row
            by_scale = sum(np.vecdot(a, b) for a, b in zip(by_white, self._white, strict=True))
            by_rows.append(
                -(by_scale * self._volts)[:, None] * (proportion / self._deviations) ** 2
            )
        else:
            by_rows.append(np.empty((len(self._volts), 0)))
        transposed: sparse.csc_array = self._readout.T
        cotangents = Jacobians(*(transposed @ part for part in by_rows))
        by_currents = np.zeros_like(protocol.currents)
        if protocol.complete and proportion:
            by_currents = protocol.gradient_by_rows(np.hstack(self._jacobians), np.hstack(by_rows))
        elif protocol.complete:
            by_currents = protocol.current_gradient(
                np.hstack(self._jacobians), np.hstack(cotangents)
            )
        return replace(score, by_points=pull(cotangents), by_currents=by_currents)
