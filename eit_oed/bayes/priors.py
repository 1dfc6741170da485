"""Gaussian beliefs about the conductivity change at the brain's nodes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh
from scipy.sparse.linalg import LinearOperator, eigsh

from eit_oed.arrays import Floats, Operator
from eit_oed.bayes.modes import Modes, chunks, of_correlation, pivoted_cholesky, weighted_gram
from eit_oed.errors import InputError
from eit_oed.runtime.threads import pieces

_FEATURE_VARIANCE, _MOST_FEATURES = 0.999, 200
_MOST_DENSE, _BLOCK = 15_000, 256
"""The nodes on which a covariance without modes is held whole, and those of one call to it."""

type Covariance = Callable[[Floats, Floats], Floats]
"""Takes points (a, 3) and (b, 3) in m to the covariance (a, b) between them, in (S/m)²."""


@dataclass(frozen=True, eq=False)
class Prior:
    """A covariance Γ, and the weight W that makes κᵀWκ the squared L² norm over the ROI.

    The unknowns are either the nodal values or, if `modes` is set, the coefficients of those
    modes. In that case Γ is the identity.
    """

    covariance: Operator
    weight: sparse.csr_array
    expected_norm: float
    """tr(WΓ), which is Ψ before any measurement, in (S/m)² m³."""
    variance: Floats
    """At each node."""
    modes: Modes | None = None
    """(nodes, r)."""
    find_features: Callable[[], Floats] | None = None
    """A shorter way to `features` than an eigenproblem on the nodes."""

    @cached_property
    def mode_weights(self) -> Floats:
        """The diagonal of W, which on modes is all of it."""
        return self.weight.diagonal()

    def at_nodes(self, columns: Floats) -> Floats:
        """Turn columns of unknowns into columns of nodal values."""
        if self.modes is None:
            return columns
        return np.concatenate([self.modes[part] @ columns for part in chunks(len(self.modes))])

    def on_unknowns(self, rows: Floats) -> Floats:
        """Turn rows that act on nodal values into rows that act on the unknowns."""
        if self.modes is None:
            return rows
        parts = [rows[:, part] @ self.modes[part] for part in chunks(len(self.modes))]
        return np.sum(parts, axis=0)

    @cached_property
    def features(self) -> Floats:
        """The covariance (unknowns, q) of the unknowns with the ROI's principal components.

        These are the components that hold 99.9 % of the ROI's prior variance, at most 200, each
        scaled to variance one. The D-criterion counts information about them.
        """
        return self.find_features() if self.find_features else _principal_components(self)


def squared_exponential(
    nodes: Floats, weight: sparse.csr_array, std: float, length: float
) -> Prior:
    """Return the paper's prior (5.2), Γᵢⱼ = std² exp(−|xᵢ − xⱼ|² / 2 length²).

    A long correlation length needs a few hundred modes. For a short one, Γ is applied through a
    sparse factor instead.
    """
    entries = weight.tocoo()
    between = _correlation(nodes[entries.row], nodes[entries.col], length)
    expected_norm = std**2 * float(entries.data @ between)
    variance = np.full(len(nodes), std**2)
    modes = of_correlation(nodes, length)
    if modes is None:
        factor = std * _convolution_factor(nodes, length)
        return Prior(lambda x: factor @ (factor.T @ x), weight, expected_norm, variance)
    return _on_modes(modes, std, weight, expected_norm, variance)


def of_covariance(nodes: Floats, weight: sparse.csr_array, covariance: Covariance) -> Prior:
    """Return the prior of any covariance function. A rough one is held as a dense matrix."""
    if not callable(covariance):
        raise InputError(f"prior is {covariance!r}. Give a function of two sets of points.")

    def between(rows: slice | list[int], columns: slice = slice(None)) -> Floats:
        x, y = nodes[rows].copy(), nodes[columns].copy()
        block = np.asarray(covariance(x, y))
        real = block.dtype.kind in "biuf" and np.isfinite(block).all()
        if block.shape != (len(x), len(y)) or not real:
            raise InputError(
                f"prior returns {block.dtype} of the shape {block.shape}, for {len(x)} and "
                f"{len(y)} points. Return finite numbers of the shape {len(x), len(y)}."
            )
        return block.astype(float)

    blocks = pieces(len(nodes), _BLOCK)
    variance = np.concatenate([between(part, part).diagonal() for part in blocks])
    spread = slice(None, None, -(-len(nodes) // (4 * _BLOCK)))
    sample, least = between(spread, spread), 1e-6 * variance.max()
    symmetric = np.abs(sample - sample.T).max() <= least
    if not (least > 0 and variance.min() >= 0 and symmetric and eigvalsh(sample)[0] >= -least):
        raise InputError(
            "prior is no covariance: its matrix on the brain's nodes must be symmetric, positive "
            "semidefinite and not zero. Mend the function."
        )
    if (factored := pivoted_cholesky(variance, lambda pivot: between([pivot])[0])) is not None:
        modes = factored[0].T.copy()
        return _on_modes(modes, 1.0, weight, float(np.sum(modes * (weight @ modes))), variance)
    if len(nodes) > _MOST_DENSE:
        raise InputError(
            f"prior is too rough for a brain of {len(nodes):,} nodes. Give a smoother one, or "
            f"raise mesh.size until there are at most {_MOST_DENSE:,}."
        )
    dense = np.empty((len(nodes), len(nodes)))
    for part in blocks:
        dense[part] = between(part)
    entries = weight.tocoo()
    expected_norm = float(entries.data @ dense[entries.row, entries.col])
    return Prior(lambda x: dense @ x, weight, expected_norm, variance)


def _on_modes(
    modes: Modes, std: float, weight: sparse.csr_array, expected_norm: float, variance: Floats
) -> Prior:
    diagonal, rotation = _diagonalise(modes, std**2 * weight)
    features = np.eye(len(rotation), _feature_count(diagonal.diagonal(), expected_norm))
    modes = modes @ (std * rotation)
    return Prior(lambda x: x, diagonal, expected_norm, variance, modes, lambda: features)


def informed(prior: Prior, samples: Floats, least: float, most: int) -> Prior:
    """Keep the modes of a prior that measurements can see, whatever the prior's own spectrum.

    `samples` (k, nodes) are typical rows of a whitened Jacobian. A mode is kept if it changes
    their sum of squares by more than `least`. Unseen variance stays in `expected_norm`.
    """
    rows = prior.on_unknowns(samples)
    if rows.shape[0] > rows.shape[1]:
        rows = np.linalg.qr(rows, mode="r")
    spread = prior.covariance(rows.T)
    signal, vectors = np.linalg.eigh(rows @ spread)
    count = int(np.clip(np.count_nonzero(signal > least), 1, most))
    mixing = vectors[:, -count:] / np.sqrt(signal[-count:])
    diagonal, rotation = _diagonalise(spread @ mixing, prior.weight)
    mixing = mixing @ rotation
    return Prior(
        lambda x: x,
        diagonal,
        prior.expected_norm,
        prior.variance,
        prior.at_nodes(spread @ mixing),
        lambda: mixing.T @ (rows @ prior.features),
    )


def _diagonalise(modes: Modes, weight: sparse.csr_array) -> tuple[sparse.csr_array, Floats]:
    """Return the weight on modes that are turned to make it diagonal, and that rotation."""
    values, vectors = np.linalg.eigh(weighted_gram(modes, weight))
    return sparse.diags_array(np.maximum(values[::-1], 0), format="csr"), vectors[:, ::-1]


def _correlation(x: Floats, y: Floats, length: float) -> Floats:
    return np.exp(-np.sum((x - y) ** 2, axis=-1) / (2 * length**2))


def _convolution_factor(nodes: Floats, length: float) -> sparse.csr_array:
    """Return a sparse F whose FFᵀ is the correlation to within 10⁻⁴.

    The kernel is the convolution of two narrower Gaussians. F samples that integral on a grid
    of spacing 0.6 `length`, with about a thousand entries in a row.
    """
    step, span = 0.6, np.arange(-6, 7)
    offsets = np.mgrid[-6:7, -6:7, -6:7].reshape(3, -1).T
    offsets = offsets[np.linalg.norm(offsets, axis=1) <= 6.2]
    scaled = (nodes - nodes.min(axis=0)) / (step * length) + 6
    nearest = np.round(scaled).astype(int)
    values = np.ones((len(nodes), len(offsets)))
    for axis, shift in enumerate((scaled - nearest).T):
        values *= np.exp(-((step * (span - shift[:, None])) ** 2))[:, offsets[:, axis] + 6]
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    shape = nearest.max(axis=0) + 7
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    grid_points = ((nearest @ strides)[:, None] + offsets @ strides).ravel()
    used = np.zeros(shape.prod(), dtype=bool)
    used[grid_points] = True
    columns = np.cumsum(used, dtype=np.int32)[grid_points] - 1
    return sparse.csr_array((values.ravel(), columns, len(offsets) * np.arange(len(nodes) + 1)))


def _feature_count(variances: Floats, expected_norm: float) -> int:
    enough = np.searchsorted(np.cumsum(variances), _FEATURE_VARIANCE * expected_norm) + 1
    return min(int(enough), _MOST_FEATURES, int(np.sum(variances > 1e-12 * variances[0])))


def _principal_components(prior: Prior) -> Floats:
    """Solve WΓW e = λ W e on the ROI's nodes. The components are eᵀWκ / √λ."""
    inside = np.flatnonzero(prior.weight.diagonal() > 1e-6 * prior.weight.diagonal().max())
    load, mass = prior.weight[:, inside], prior.weight[inside][:, inside]
    mass = mass + 1e-9 * sparse.diags_array(mass.diagonal())

    def apply(e: Floats) -> Floats:
        return load.T @ prior.covariance(load @ e.reshape(len(inside), -1))

    operator = LinearOperator(mass.shape, apply, dtype=float)
    count = min(_MOST_FEATURES, len(inside) - 1)
    variances, vectors = eigsh(operator, count, mass.tocsc(), v0=np.ones(len(inside)), tol=1e-10)
    keep = np.arange(count)[::-1][: _feature_count(variances[::-1], prior.expected_norm)]
    return prior.covariance(load @ vectors[:, keep]) / np.sqrt(variances[keep])
