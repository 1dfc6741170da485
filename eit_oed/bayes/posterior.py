"""The Gaussian posterior of y = Bκ + Nν + e, with its trace, its information and their gradients.

B and N are whitened: the noise e and the nuisance parameters ν are standard normal. With the
gain G = ΓBᵀ(BΓBᵀ + NNᵀ + I)⁻¹, the posterior has mean Gy and covariance Γ − GBΓ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import multi_dot
from scipy import linalg

from eit_oed.arrays import Floats
from eit_oed.bayes.modes import chunks
from eit_oed.bayes.priors import Prior
from eit_oed.errors import ComputationError


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior of κ in (3.1), with ν marginalised. It inverts nothing larger than the data."""

    prior: Prior
    jacobian: Floats
    """B: (measurements, unknowns)."""
    nuisance: Floats
    """N: (measurements, k), where k may be zero."""

    def psi(self) -> float:
        """Return the A-optimality criterion Ψ_A = tr(WΓ_post): (1.1) and (4.1), over the ROI."""
        if self._few:
            weights = self.prior.mode_weights
            return self.prior.expected_norm - float(weights @ (1 - self._covariance.diagonal()))
        return self.prior.expected_norm - float(np.einsum("ij,ji->", self._weighted, self._cross))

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
            explained = np.vecdot(self._gain, self._cross.T)
        else:
            parts = (modes[part] for part in chunks(len(modes)))
            explained = np.hstack(
                [np.vecdot(multi_dot([m, self._gain, self._cross]), m) for m in parts]
            )
        return np.maximum(self.prior.variance - explained, 0)

    def psi_gradient(self) -> tuple[Floats, Floats]:
        """Return the A-optimality criterion's gradient by B and N: 2GᵀWGBΓ − 2GᵀWΓ and 2GᵀWGN."""
        if self._few:  # then both are −2[B N]ΓWΓ, with the posterior covariance Γ
            spread = self._covariance * self.prior.mode_weights @ self._covariance.T
            both = self._both @ (-2 * spread)
            return both[:, : self.jacobian.shape[1]], both[:, self.jacobian.shape[1] :]
        return self._gradient(self._gain, self._weighted, self.prior.covariance(self._weighted))

    def information_gradient(self) -> tuple[Floats, Floats]:
        """Return those of `information`: the same, if −2W is the components' precision."""
        gain, covariance = self._features
        weighted = np.linalg.solve(covariance, gain) / -2
        return self._gradient(gain, weighted, self.prior.features @ weighted)

    def _gradient(self, gain: Floats, weighted: Floats, spread: Floats) -> tuple[Floats, Floats]:
        by_jacobian = multi_dot([gain.T, weighted, self._cross]) - spread.T
        return 2 * by_jacobian, 2 * gain.T @ (weighted @ self.nuisance)

    @cached_property
    def _weighted(self) -> Floats:
        """WG."""
        if self.prior.modes is not None:
            return self.prior.mode_weights[:, None] * self._gain
        return self.prior.weight @ self._gain

    @cached_property
    def _cross(self) -> Floats:
        """BΓ, the covariance of the data with the unknowns."""
        return self.prior.covariance(self.jacobian.T).T

    @cached_property
    def _solved(self) -> Floats:
        """(BΓBᵀ + NNᵀ + I)⁻¹B, by way of the unknowns if there are fewer of them than data."""
        return self._both @ self._covariance if self._few else self._data_precision @ self.jacobian

    @property
    def _few(self) -> bool:
        """Whether the unknowns are modes, and together with ν fewer than the data."""
        count = self.jacobian.shape[1] + self.nuisance.shape[1]
        return self.prior.modes is not None and count < len(self.jacobian)

    @cached_property
    def _both(self) -> Floats:
        return np.hstack([self.jacobian, self.nuisance])

    @cached_property
    def _covariance(self) -> Floats:
        """The posterior covariance of modes and ν with the modes."""
        return _shifted_inverse(self._both.T @ self._both)[:, : self.jacobian.shape[1]]

    @cached_property
    def _data_precision(self) -> Floats:
        return _shifted_inverse(self._cross @ self.jacobian.T + self.nuisance @ self.nuisance.T)

    @cached_property
    def _gain(self) -> Floats:
        if self.prior.modes is not None:
            return self._solved.T
        return (self._data_precision @ self._cross).T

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
    root = linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
    return root.T @ root
