"""Gaussians of low rank: columns with standard normal weights, on top of independent errors."""

import numpy as np

from eit_oed.arrays import Floats
from eit_oed.runtime import threads

_LARGE = 1e8
"""From so many operations on, a singular value decomposition goes by way of the Gram matrix."""


def principal(columns: Floats, least: float, most: int | None = None) -> tuple[Floats, Floats]:
    """Return the left singular vectors whose values exceed `least`, and those values."""
    rows, count = columns.shape
    if rows * count * min(rows, count) < _LARGE:
        left, values, _ = np.linalg.svd(columns, full_matrices=False)
        kept = np.flatnonzero(values > least)[:most]
        return left[:, kept], values[kept]
    wide = columns if rows <= count else columns.T
    squares, vectors = np.linalg.eigh(threads.symmetric_product(wide, wide.T))
    kept = np.flatnonzero(squares > max(least**2, 1e-13 * squares[-1]))[::-1][:most]
    values, vectors = np.sqrt(squares[kept]), vectors[:, kept]
    if rows <= count:
        return vectors, values
    left = threads.wide_product((vectors / values).T, wide).T
    # The squares have cost digits, so the vectors of small values are not quite orthogonal.
    return left @ np.linalg.inv(np.linalg.cholesky(left.T @ left)).T, values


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
