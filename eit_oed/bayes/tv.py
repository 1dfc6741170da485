"""The lagged diffusivity iteration for ½|Aκ − b|² + γΦ(κ), and its Gaussian posterior.

κ is whole on every rank. Of A, and of all else that has a value for each node and each datum, a
rank holds only the part at its own nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import LinearOperator, cg

from eit_oed.arrays import Floats, Ints, Operator
from eit_oed.bayes.priors import Prior
from eit_oed.runtime import threads
from eit_oed.runtime.parallel import Ownership, on_root, total

FALSE_ALARMS = 1e-3
"""The chance that noise alone is taken for a change."""
CAUTION = 8.0
"""The chosen γ over the most probable one, which fits noise with specks beneath the electrodes.
In simulations this factor leaves a misfit of one noise deviation."""
_UNSEEN, _FEWEST_ROWS = 1e-3, 120
"""Data whose signal is below this part of the noise's variance are left out, down to so many."""


@dataclass(frozen=True, eq=False)
class ThetaInverse:
    """Θ⁻¹."""

    solve: Operator
    """On this rank's rows."""
    ownership: Ownership

    def __call__(self, columns: Floats) -> Floats:
        """Apply it to whole columns."""
        return self.ownership.whole(self.solve(columns[self.ownership.own]))


@dataclass(frozen=True, eq=False)
class LaggedDiffusivityStep:
    """The posterior for the prior precision γΘ, with Θ = Θ(κ) of the step before."""

    inverse: ThetaInverse
    gamma: float
    mean: Floats
    cross_covariance: Floats
    """This rank's rows of Θ⁻¹Aᵀ."""
    root: Floats
    """R, such that RRᵀ = (γI + AΘ⁻¹Aᵀ)⁻¹."""

    def covariance(self, columns: Floats) -> Floats:
        """Apply the posterior covariance (3.14), (Θ⁻¹ − EEᵀ)/γ with E = Θ⁻¹AᵀR."""
        ownership = self.inverse.ownership
        own = columns[ownership.own]
        weights = self.root @ (self.root.T @ total(ownership.comm, self.cross_covariance.T @ own))
        explained = self.cross_covariance @ weights
        return ownership.whole(self.inverse.solve(own) - explained) / self.gamma


class Spectrum:
    """The eigenvalues `signal` and the `vectors` of AΘ⁻¹Aᵀ, which serve any data and any γ."""

    def __init__(self, a: Floats, inverse: ThetaInverse) -> None:
        self._inverse, self._spread, comm = inverse, inverse.solve(a.T), inverse.ownership.comm
        gram = total(comm, threads.symmetric_product(a, self._spread))
        signal, self.vectors = on_root(comm, lambda: np.linalg.eigh(gram))  # one basis for all
        self.signal: Floats = np.maximum(signal, 0)

    def step(self, b: Floats, gamma: float | None) -> LaggedDiffusivityStep:
        """Return `lagged_diffusivity_step` for some data."""
        data = self.vectors.T @ b
        gamma = gamma or CAUTION * _most_probable_gamma(self.signal, data)
        scale = 1 / np.sqrt(gamma + self.signal)
        root = self.vectors * scale
        mean = self._inverse.ownership.whole(self._spread @ (root @ (scale * data)))
        return LaggedDiffusivityStep(self._inverse, gamma, mean, self._spread, root)


def predicted(a: Floats, kappa: Floats, ownership: Ownership) -> Floats:
    """Return Aκ."""
    return total(ownership.comm, a @ kappa[ownership.own])


def exceeds_noise(squares: float, freedom: int) -> bool:
    """Tell whether a sum of squares of whitened data is more than noise, by a χ² test."""
    return bool(squares > special.chdtri(freedom, FALSE_ALARMS))


def informative(a: Floats, b: Floats, inverse: ThetaInverse, rank: int) -> tuple[Floats, Floats]:
    """Return orthonormal rows that span the data which can tell anything about κ.

    With many electrodes, most combinations of readings see only detail far below the noise.
    Leaving those out spares a solve each, in every step. Also returns the mean of the lagged
    diffusivity step on those rows without a γ, which is at hand.
    """
    spectrum = Spectrum(a, inverse)
    signal, vectors = spectrum.signal, spectrum.vectors
    visible = int(np.sum(signal > _UNSEEN * _most_probable_gamma(signal, vectors.T @ b)))
    count = min(max(visible, _FEWEST_ROWS), rank)
    spectrum.signal, spectrum.vectors = signal[-count:], vectors[:, -count:]
    return spectrum.vectors.T, spectrum.step(b, None).mean


def lagged_diffusivity_step(
    a: Floats, b: Floats, inverse: ThetaInverse, gamma: float | None
) -> LaggedDiffusivityStep:
    """Take the lagged diffusivity step (3.13). A `gamma` of None maximises the evidence."""
    return Spectrum(a, inverse).step(b, gamma)


def next_mean(
    a: Floats, b: Floats, inverse: ThetaInverse, earlier: LaggedDiffusivityStep
) -> Floats:
    """Return the mean of a step that has the data and γ of an `earlier` one.

    Θ changes little from step to step. So with many data, conjugate gradients that the earlier
    step preconditions need a dozen solves, where a full step needs one for each datum.
    """
    ownership, gamma = inverse.ownership, earlier.gamma

    def mean(y: Floats) -> Floats:
        return inverse.solve((a.T @ y)[:, None])[:, 0]

    if len(a) >= _FEWEST_ROWS:
        system = LinearOperator(
            (len(a),) * 2, lambda y: gamma * y + total(ownership.comm, a @ mean(y)), dtype=float
        )
        precision = earlier.root @ earlier.root.T
        y, failed = cg(system, b, precision @ b, rtol=1e-6, maxiter=40, M=precision)
        if not failed:
            return ownership.whole(mean(y))
    return lagged_diffusivity_step(a, b, inverse, gamma).mean


def marginal(
    step: LaggedDiffusivityStep, nodes: Ints, weight: sparse.csr_array, diagonals: Floats
) -> Prior:
    """Return the posterior on the brain's nodes, as the prior of the next design.

    The first unknowns are the brain's `nodes`; at its other nodes κ is zero.
    """
    count = len(nodes)

    def covariance(columns: Floats) -> Floats:
        extended = np.zeros((len(step.mean), columns.shape[1]), order="F")
        extended[:count] = columns[nodes]
        result = np.zeros_like(columns)
        result[nodes] = step.covariance(extended)[:count]
        return result

    variance = np.zeros(weight.shape[0])
    variance[nodes] = np.maximum(diagonals[0], 0)
    return Prior(covariance, weight, float(diagonals[1].sum()), variance)


def marginal_diagonals(
    step: LaggedDiffusivityStep,
    nodes: Ints,
    weight: sparse.csr_array,
    entries: Callable[[sparse.csr_array], sparse.csr_array],
) -> Floats:
    """Return the diagonals of Γ and of WΓ at the brain's `nodes`, as two rows.

    They need Θ⁻¹ only where W is not zero. `entries` gives it on the pattern of its argument.
    """
    count, w = len(nodes), weight[nodes][:, nodes]
    pattern = sparse.csr_array(abs(w) + sparse.eye_array(count))
    pattern.resize(len(step.mean), len(step.mean))
    inverse = entries(pattern)[:count, :count]
    variance, weighted = inverse.diagonal(), w.multiply(inverse).sum(axis=1)
    for columns in threads.pieces(step.root.shape[1], 32):
        part = step.cross_covariance @ step.root[:, columns]
        explained = step.inverse.ownership.whole(part)[:count]
        variance -= np.vecdot(explained, explained)
        weighted -= np.vecdot(w @ explained, explained)
    return np.stack([variance, weighted]) / step.gamma


def _most_probable_gamma(signal: Floats, data: Floats) -> float:
    """Maximise the evidence: in the eigenbasis of AΘ⁻¹Aᵀ, datum i has variance 1 + λᵢ/γ."""
    gammas = signal[-1] * np.logspace(-7, 1, 801)
    variances = 1 + signal / gammas[:, None]
    return float(gammas[np.argmin(np.sum(np.log(variances) + data**2 / variances, axis=1))])
