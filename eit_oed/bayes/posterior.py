"""The posterior of y = Bκ + Nν + e, and the criteria that judge it.

B and N are whitened: the noise e and the nuisance parameters ν are standard normal. With the
gain G = ΓBᵀ(BΓBᵀ + NNᵀ + I)⁻¹, the posterior has mean Gy and covariance Γ − GBΓ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.linalg import multi_dot
from scipy import linalg

from eit_oed.arrays import Floats
from eit_oed.bayes.modes import chunks
from eit_oed.bayes.priors import Prior
from eit_oed.errors import ComputationError, InputError

type Classical = Literal["A", "D"]
type OwnCriterion = Callable[[Floats, Floats], tuple[float, Floats]]
"""From the whitened Jacobian and its columns' weights to a positive loss, and its derivative."""
type Criterion = Classical | Literal["detect"] | OwnCriterion


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior of κ in (3.1), with ν marginalised. It inverts nothing larger than the data."""

    prior: Prior
    jacobian: Floats
    """B: (measurements, unknowns)."""
    nuisance: Floats
    """N: (measurements, k), where k may be zero."""

    def psi(self) -> float:
        """Return Ψ_A = tr(WΓ_post) of (4.1): the task (1.1) for the L² error over the ROI."""
        explained = np.einsum("ij,ji->", self.prior.weight @ self._gain, self._seen)  # tr(WG·BΓ)
        return self.prior.expected_norm - float(explained)

    def information(self) -> float:
        """Return the expected information about the ROI's principal components, in nats."""
        return -float(np.linalg.slogdet(self._features[1])[1]) / 2

    def mean(self, data: Floats) -> Floats:
        """Return the posterior mean (3.3) at each node, for columns of whitened data."""
        return self.prior.at_nodes(self._gain @ data)

    def variance(self) -> Floats:
        """Return the posterior variance at each node: the diagonal of (3.2)."""
        modes = self.prior.modes
        if modes is None:
            explained = np.vecdot(self._gain, self._seen.T)
        else:
            parts = (modes[part] for part in chunks(len(modes)))
            explained = np.hstack(
                [np.vecdot(multi_dot([m, self._gain, self._seen]), m) for m in parts]
            )
        return np.maximum(self.prior.variance - explained, 0)

    def loss(self, criterion: Classical) -> float:
        """Return what a search minimises, which is positive.

        For A it is Ψ_A. For D it is exp(−2·information/q): the geometric mean, over the q
        components, of posterior over prior variance.
        """
        if criterion == "A":
            return self.psi()
        return float(np.exp(-2 * self.information() / self.prior.features.shape[1]))

    def gradient(self, criterion: Classical) -> tuple[Floats, Floats]:
        """Return the derivatives of `loss` by B and by N: 2GᵀWGBΓ − 2GᵀWΓ and 2GᵀWGN.

        D has the derivatives of A, if W is the inverse posterior covariance of the components.
        """
        if criterion == "A":
            gain = self._gain
            weighted = self.prior.weight @ gain
            spread = self.prior.covariance(weighted)
        else:
            features = self.prior.features
            gain, covariance = self._features
            weighted = np.linalg.solve(covariance, gain) * self.loss("D") / features.shape[1]
            spread = features @ weighted
        by_jacobian = multi_dot([gain.T, weighted, self._seen]) - spread.T
        return 2 * by_jacobian, 2 * gain.T @ (weighted @ self.nuisance)

    def own_loss(self, criterion: OwnCriterion) -> tuple[float, Floats, Floats]:
        """Return a user's loss, and its derivatives by B and by N, whose columns weigh nothing."""
        both, count = np.hstack([self.jacobian, self.nuisance]), self.jacobian.shape[1]
        weights = np.pad(self.prior.weight.diagonal(), (0, self.nuisance.shape[1]))
        answer = criterion(both, weights)
        sound = isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]) == 0
        if not (sound and 0 < answer[0] < np.inf and np.shape(answer[1]) == both.shape):
            raise InputError(
                "criterion: it must return a positive loss, and that loss's derivative with the "
                f"Jacobian's shape, here {both.shape}. For a logarithm, return its exponential."
            )
        return float(answer[0]), answer[1][:, :count], answer[1][:, count:]

    @cached_property
    def _seen(self) -> Floats:
        """BΓ."""
        return self.prior.covariance(self.jacobian.T).T

    @cached_property
    def _solved(self) -> Floats:
        """(BΓBᵀ + NNᵀ + I)⁻¹B, by way of the unknowns if there are fewer of them than data."""
        b, n = self.jacobian, self.nuisance
        if self.prior.modes is not None and len(b) > b.shape[1] + n.shape[1]:
            both = np.hstack([b, n])
            return both @ _shifted_inverse(both.T @ both)[:, : b.shape[1]]
        return self._data_precision @ b

    @cached_property
    def _data_precision(self) -> Floats:
        return _shifted_inverse(self._seen @ self.jacobian.T + self.nuisance @ self.nuisance.T)

    @cached_property
    def _gain(self) -> Floats:
        if self.prior.modes is not None:
            return self._solved.T
        return (self._data_precision @ self._seen).T

    @cached_property
    def _features(self) -> tuple[Floats, Floats]:
        """The gain and the posterior covariance of the ROI's principal components."""
        features = self.prior.features
        gain = (self._solved @ features).T
        return gain, np.eye(len(gain)) - gain @ (self.jacobian @ features)


def _shifted_inverse(gram: Floats) -> Floats:
    """Return (gram + I)⁻¹."""
    lower, failed = linalg.lapack.dpotrf(gram + np.eye(len(gram)), lower=True)
    if failed or gram.diagonal().max() > 1e13:
        raise ComputationError(
            "The noise is too small against the signal for double precision. "
            "Raise noise.std or noise.relative, or lower prior.std."
        )
    root = linalg.lapack.dtrtri(lower, lower=True)[0]
    return root.T @ root
