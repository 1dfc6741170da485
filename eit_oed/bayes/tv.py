"""The lagged diffusivity iteration for ½|Aκ − b|² + γΦ(κ), and its Gaussian posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import LinearOperator, cg

from eit_oed.arrays import Floats, Ints, Operator
from eit_oed.bayes.priors import Prior

FALSE_ALARMS = 1e-3
"""The chance that noise alone is taken for a change."""
CAUTION = 8.0
"""The chosen γ over the most probable one, which fits noise with specks beneath the electrodes.
In simulations this factor leaves a misfit of one noise deviation."""
_UNSEEN, _FEWEST_ROWS = 1e-3, 120
"""Data whose signal is below this part of the noise's variance are left out, down to so many."""


@dataclass(frozen=True, eq=False)
class Step:
    """The posterior for the prior precision γΘ, with Θ = Θ(κ) of the step before."""

    inverse: Operator
    """Θ⁻¹."""
    gamma: float
    mean: Floats
    spread: Floats
    """Θ⁻¹Aᵀ."""
    root: Floats
    """R, such that RRᵀ = (γI + AΘ⁻¹Aᵀ)⁻¹."""

    @cached_property
    def explained(self) -> Floats:
        """E, such that the covariance is (Θ⁻¹ − EEᵀ)/γ."""
        return self.spread @ self.root

    def covariance(self, columns: Floats) -> Floats:
        """Apply the posterior covariance (3.14)."""
        return (self.inverse(columns) - self.explained @ (self.explained.T @ columns)) / self.gamma


def exceeds_noise(squares: float, freedom: int) -> bool:
    """Tell whether a sum of squares of whitened data is more than noise, by a χ² test."""
    return bool(squares > special.chdtri(freedom, FALSE_ALARMS))


def informative(a: Floats, b: Floats, inverse: Operator, rank: int) -> Floats:
    """Return orthonormal rows that span the data which can tell anything about κ.

    With many electrodes, most combinations of readings see only detail far below the noise.
    Leaving those out spares a solve each, in every step.
    """
    signal, vectors = np.linalg.eigh(a @ inverse(a.T))
    signal = np.maximum(signal, 0)
    seen = int(np.sum(signal > _UNSEEN * _most_probable_gamma(signal, vectors.T @ b)))
    return vectors[:, -min(max(seen, _FEWEST_ROWS), rank) :].T


def lagged_step(a: Floats, b: Floats, inverse: Operator, gamma: float | None) -> Step:
    """Take the step (3.13). Without a `gamma`, choose it by how probable it makes the data."""
    spread = inverse(a.T)
    signal, vectors = np.linalg.eigh(a @ spread)
    signal, data = np.maximum(signal, 0), vectors.T @ b
    gamma = gamma or CAUTION * _most_probable_gamma(signal, data)
    scale = 1 / np.sqrt(gamma + signal)
    root = vectors * scale
    return Step(inverse, gamma, spread @ (root @ (scale * data)), spread, root)


def next_mean(a: Floats, b: Floats, inverse: Operator, earlier: Step) -> Floats:
    """Return the mean of a step that has the data and γ of an `earlier` one.

    Θ changes little from step to step. So with many data, conjugate gradients that the earlier
    step preconditions need a dozen solves, where `lagged_step` needs one for each datum.
    """

    def mean(y: Floats) -> Floats:
        return inverse((a.T @ y)[:, None])[:, 0]

    if len(a) >= _FEWEST_ROWS:
        system = LinearOperator(
            (len(a),) * 2, lambda y: earlier.gamma * y + a @ mean(y), dtype=float
        )
        precision = earlier.root @ earlier.root.T
        y, failed = cg(system, b, precision @ b, rtol=1e-6, maxiter=40, M=precision)
        if not failed:
            return mean(y)
    return lagged_step(a, b, inverse, earlier.gamma).mean


def marginal(step: Step, nodes: Ints, weight: sparse.csr_array, diagonals: Floats) -> Prior:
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
    step: Step,
    nodes: Ints,
    weight: sparse.csr_array,
    entries: Callable[[sparse.csr_array], sparse.csr_array],
) -> Floats:
    """Return the diagonals of Γ and of WΓ at the brain's `nodes`, as two rows.

    They need Θ⁻¹ only where W is not zero. `entries` gives it on the pattern of its argument.
    """
    count, own = len(nodes), weight[nodes][:, nodes]
    pattern = sparse.csr_array(abs(own) + sparse.eye_array(count))
    pattern.resize(len(step.mean), len(step.mean))
    inverse, explained = entries(pattern)[:count, :count], step.explained[:count]
    variance = inverse.diagonal() - np.vecdot(explained, explained)
    weighted = own.multiply(inverse).sum(axis=1) - np.vecdot(own @ explained, explained)
    return np.stack([variance, weighted]) / step.gamma


def _most_probable_gamma(signal: Floats, data: Floats) -> float:
    """Maximise the evidence: in the eigenbasis of AΘ⁻¹Aᵀ, datum i has variance 1 + λᵢ/γ."""
    gammas = signal[-1] * np.logspace(-7, 1, 801)
    variances = 1 + signal / gammas[:, None]
    return float(gammas[np.argmin(np.sum(np.log(variances) + data**2 / variances, axis=1))])
