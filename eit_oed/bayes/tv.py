"""The lagged diffusivity iteration for ½|Aκ − b|² + γΦ(κ), and its Gaussian posterior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from eit_oed.arrays import Floats, Ints, Operator
from eit_oed.bayes.priors import Prior

FALSE_ALARMS = 1e-3
"""The chance that noise alone is taken for a change."""
CAUTION = 8.0
"""The chosen γ over the most probable one, which fits noise with specks beneath the electrodes.
In simulations this factor leaves a misfit of one noise deviation."""
_BLOCK = 256


@dataclass(frozen=True, eq=False)
class Step:
    """The posterior for the prior precision γΘ, with Θ = Θ(κ) of the step before."""

    inverse: Operator
    """Θ⁻¹."""
    gamma: float
    mean: Floats
    explained: Floats
    """E, such that the covariance is (Θ⁻¹ − EEᵀ)/γ."""

    def covariance(self, columns: Floats) -> Floats:
        """Apply the posterior covariance."""
        return (self.inverse(columns) - self.explained @ (self.explained.T @ columns)) / self.gamma


def without_contacts(contact_jacobian: Floats) -> Floats:
    """Return orthonormal rows that span the range of the paper's projection Q.

    The Jacobian is whitened and by log ζ. A combination of contacts that could double and still
    hide in the noise is not projected out, which matters when driven electrodes are not read.
    """
    left, values, _ = np.linalg.svd(contact_jacobian)
    return left[:, np.count_nonzero(values > 0.1) :].T


def shows_change(b: Floats) -> bool:
    """Tell whether whitened data are more than noise, by a χ² test."""
    return bool(b @ b > special.chdtri(len(b), FALSE_ALARMS))


def lagged_step(a: Floats, b: Floats, inverse: Operator, gamma: float | None) -> Step:
    """Take one step. Without a `gamma`, choose it by how probable it makes the data."""
    spread = inverse(a.T)
    signal, vectors = np.linalg.eigh(a @ spread)
    signal, data = np.maximum(signal, 0), vectors.T @ b
    gamma = gamma or CAUTION * _most_probable_gamma(signal, data)
    scale = 1 / np.sqrt(gamma + signal)
    explained = spread @ (vectors * scale)
    return Step(inverse, gamma, explained @ (scale * data), explained)


def marginal(
    step: Step,
    nodes: Ints,
    weight: sparse.csr_array,
    map_blocks: Callable[[Callable[[Ints], Floats], Sequence[Ints]], Floats],
) -> Prior:
    """Return the posterior on the brain's nodes, as the prior of the next design.

    The first unknowns are the brain's `nodes`; its other nodes lie on the boundary. Variances
    take a solve for each node, in blocks that `map_blocks` may share out, and then joins.
    """
    count, size = len(nodes), weight.shape[0]

    def covariance(columns: Floats) -> Floats:
        extended = np.zeros((len(step.mean), columns.shape[1]), order="F")
        extended[:count] = columns[nodes]
        result = np.zeros_like(columns)
        result[nodes] = step.covariance(extended)[:count]
        return result

    def diagonals(block: Ints) -> Floats:
        index = block, np.arange(len(block))
        units = np.zeros((size, len(block)))
        units[index] = 1
        columns = covariance(units)
        return np.stack([columns[index], weight[:, block].multiply(columns).sum(axis=0)])

    blocks = np.split(nodes, np.arange(_BLOCK, count, _BLOCK))
    own, weighted = map_blocks(diagonals, blocks)
    variance = np.zeros(size)
    variance[nodes] = np.maximum(own, 0)
    return Prior(covariance, weight, float(weighted.sum()), variance)


def _most_probable_gamma(signal: Floats, data: Floats) -> float:
    """Maximise the evidence: in the eigenbasis of AΘ⁻¹Aᵀ, datum i has variance 1 + λᵢ/γ."""
    gammas = signal[-1] * np.logspace(-7, 1, 801)
    variances = 1 + signal / gammas[:, None]
    return float(gammas[np.argmin(np.sum(np.log(variances) + data**2 / variances, axis=1))])
