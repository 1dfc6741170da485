"""Gaussians of low rank: y = Nν + e, where the weights ν and the noise e are standard normal.

The covariance of y is C = I + NNᵀ. Drift, the shapes of a bleed and the jumps at an event all enter
in this form, and are all marginalised here.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from eit_oed.arrays import Floats
from eit_oed.runtime import threads

_LARGE = 1e8
"""From so many operations on, a singular value decomposition goes by way of the Gram matrix."""
_LEAST_PIVOT = 1e-9
"""A Cholesky pivot below this part of its entry leaves too few digits."""
_VISIBLE = 0.1
"""A free column that shows less, at a weight of one, is not worth projecting out."""


@dataclass(frozen=True, eq=False)
class Whitener:
    """The symmetric P = C^(−1/2), never formed. It also projects out the paper's (3.11), (3.12).

    With N = U·diag(s)·Vᵀ, it is I − QQᵀ − U·diag(1 − 1/√(1 + s²))·Uᵀ.
    """

    free: Floats
    """Q: orthonormal columns whose weights may have any size."""
    vectors: Floats
    """U, which is orthogonal to those."""
    sizes: Floats
    """s."""

    @classmethod
    def of(cls, nuisance: Floats, free: Floats | None = None, least: float = 0.0) -> Self:
        """Return that of N and any `free` columns, without the s that are `least` or less."""
        q = nuisance[:, :0]
        if free is not None:
            vectors, sizes, _ = np.linalg.svd(free, full_matrices=False)
            q = vectors[:, sizes > _VISIBLE]
        return cls(q, *principal(nuisance - q @ (q.T @ nuisance), least))

    def __call__(self, y: Floats) -> Floats:
        """Return P times a vector, or times some columns."""
        q, u = self.free, self.vectors
        return y - q @ (q.T @ y) - (u * (1 - 1 / np.hypot(1, self.sizes))) @ (u.T @ y)

    @property
    def matrix(self) -> Floats:
        """P itself."""
        return self(np.eye(len(self.free)))

    @property
    def explained(self) -> Floats:
        """S, where the precision P² is I − SSᵀ."""
        return np.hstack([self.free, self.vectors * self.sizes / np.hypot(1, self.sizes)])


def solve(nuisance: Floats, b: Floats, variance: float = 1.0) -> Floats:
    """Return (vI + NNᵀ)⁻¹b for noise of the variance v: the matched filter of each column b."""
    rows, count = nuisance.shape
    if not count:
        return b / variance
    if count >= rows:
        covariance = nuisance @ nuisance.T + variance * np.eye(rows)
        return linalg.cho_solve(linalg.cho_factor(covariance, check_finite=False), b)
    gram = nuisance.T @ nuisance + variance * np.eye(count)
    root, failed = linalg.lapack.dpotrf(gram)
    if failed or np.min(root.diagonal() ** 2 / gram.diagonal()) < _LEAST_PIVOT:
        u, s, _ = np.linalg.svd(nuisance, full_matrices=False)
        return (b - u * (s**2 / (variance + s**2)) @ (u.T @ b)) / variance
    # Woodbury's identity. Its second pass restores the digits that a huge column costs.
    nu, r = np.zeros((count, *b.shape[1:])), b
    for _ in range(2):
        step = linalg.cho_solve((root, False), nuisance.T @ r - variance * nu, check_finite=False)
        nu, r = nu + step, r - nuisance @ step
    return r / variance


def principal(columns: Floats, least: float, most: int | None = None) -> tuple[Floats, Floats]:
    """Return the left singular vectors whose values exceed `least`, and those values."""
    rows, count = columns.shape
    if not least or rows * count * min(rows, count) < _LARGE:
        u, s, _ = np.linalg.svd(columns, full_matrices=False)
        kept = np.flatnonzero(s > least)[:most]
        return u[:, kept], s[kept]
    wide = columns if rows <= count else columns.T
    squares, vectors = np.linalg.eigh(threads.symmetric_product(wide, wide.T))
    kept = np.flatnonzero(squares > max(least**2, 1e-13 * squares[-1]))[::-1][:most]
    values, vectors = np.sqrt(squares[kept]), vectors[:, kept]
    if rows <= count:
        return vectors, values
    u = threads.wide_product((vectors / values).T, wide).T
    # The squares have cost digits, so the vectors of small values are not quite orthogonal.
    return u @ np.linalg.inv(np.linalg.cholesky(u.T @ u)).T, values


def weights_of(values: Floats, columns: Floats, precision: Floats) -> Floats:
    """Return the posterior mean of the columns' weights, given values with some precision."""
    weighted = columns.T * precision
    return np.linalg.solve(weighted @ columns + np.eye(len(weighted)), weighted @ values)


def residual(values: Floats, columns: Floats, precision: Floats) -> Floats:
    """Return what the columns leave unexplained."""
    return values - columns @ weights_of(values, columns, precision)


def evidence_for(values: Floats, columns: Floats, precision: Floats) -> Floats:
    """Return the logarithm of the Bayes factor for columns (..., values, k) against none."""
    weighted = columns.mT * precision
    information, along = weighted @ columns + np.eye(columns.shape[-1]), weighted @ values
    explained = np.vecdot(along, np.linalg.solve(information, along[..., None])[..., 0])
    return (explained - np.linalg.slogdet(information)[1]) / 2
