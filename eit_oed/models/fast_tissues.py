"""The fast model's Jacobians by changes δ of the tissues: −∫ δ ∇uₐ·∇u_b dx, as finite sums."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from eit_oed import symmetric
from eit_oed.arrays import Floats, common_column
from eit_oed.bayes.error_model import Jacobians, Sizes
from eit_oed.models.problem import Pullback
from eit_oed.models.responses import Responses
from eit_oed.models.stencil import Stencil

_JITTER = 1e-14


@dataclass(frozen=True, eq=False)
class Columns:
    """Some columns of a named block: weights (points, k) of ∇u·∇u′ at some points of the table."""

    name: str
    points: slice
    weights: Floats


class TissueColumns:
    """Turns layouts into blocks of a Jacobian.

    A criterion sees drift only through its covariance. Where that has more columns than rows, the
    sources in `drift` are handed on as one Cholesky factor, under the first one's name.
    """

    def __init__(self, tables: Responses, columns: list[Columns], drift: Sizes) -> None:
        self._tables, self._columns = tables, columns
        widths = {part.name: part.weights.shape[1] for part in columns}
        ends = np.cumsum([*widths.values()], dtype=int).tolist()
        self._width = max(ends, default=0)
        self._places = {
            name: slice(end - widths[name], end) for name, end in zip(widths, ends, strict=True)
        }
        self._drift = {name: size for name, size in drift.items() if name in widths}
        self._sizes = np.zeros(self._width)
        for name, size in self._drift.items():
            self._sizes[self._places[name]] = size
        self._anchor: tuple[bytes, Floats, Floats] | None = None

    def linearise(self, where: Stencil, basis: Floats) -> tuple[Jacobians, Pullback]:
        """Return the blocks, with a row for each pair of patterns in `basis`."""
        basis = basis.astype(self._tables.gradient.dtype)
        fields = (basis.T @ where.fields()).reshape(basis.shape[1], 3, -1)
        matrix = self._integrals(_products(fields))
        blocks, root = self._blocks(matrix)

        def pull(by: Jacobians) -> Floats:
            if not (by := {name: part for name, part in by.items() if name in blocks}):
                return np.zeros((len(basis), 2))
            if (common := common_column([*by.values()])) is not None:  # as for growth
                by = {name: common[None] @ part for name, part in by.items()}
            by_products = self._transposed(by, matrix, root)
            if common is not None:
                mixing = symmetric.product_rule(common.astype(basis.dtype))
                by_fields = np.tensordot(basis @ mixing, fields, 1) * by_products
                return where.pull(by_fields.reshape(len(basis), -1))
            by_fields = np.empty_like(fields)
            for a, by_field in enumerate(by_fields):  # b is a pattern, k an axis and q a point
                np.einsum("bq,bkq->kq", symmetric.partners(by_products, a), fields, out=by_field)
            return where.pull(basis @ by_fields.reshape(len(fields), -1))

        return blocks, pull

    def updated(self, points: Floats, anchor: Floats, basis: Floats) -> Jacobians:
        """Return the blocks of a layout that shares most of its places with the layout `anchor`.

        The integrals between any two of those places are kept, so only a new place costs any.
        """
        if self._anchor is None or self._anchor[0] != anchor.tobytes():
            fields = Stencil(self._tables, anchor).fields().reshape(len(anchor), 3, -1)
            between = symmetric.unpack(self._integrals(_products(fields)))
            self._anchor = anchor.tobytes(), fields, between
        _, fields, between = self._anchor
        same = (points[:, None] == anchor).all(axis=2)
        index, new = same.argmax(axis=1), np.flatnonzero(~same.any(axis=1))
        between = between[np.ix_(index, index)]
        if new.size:
            fields = fields[index]
            fields[new] = Stencil(self._tables, points[new]).fields().reshape(len(new), 3, -1)
            for m in new:
                row = self._integrals(np.einsum("kq,bkq->bq", fields[m], fields))
                between[m] = between[:, m] = row
        turn = basis.T.astype(between.dtype)
        return self._blocks(symmetric.pack(np.tensordot(turn, turn @ between, 1)))[0]

    def _integrals(self, products: Floats) -> Floats:
        matrix = np.zeros((len(products), self._width), products.dtype)
        for part in self._columns:
            matrix[:, self._places[part.name]] -= products[:, part.points] @ part.weights
        return matrix

    def _blocks(self, matrix: Floats) -> tuple[Jacobians, Floats | None]:
        """Name the columns. Also return the drift's Cholesky factor, if that stands for it."""
        blocks: Jacobians = {name: matrix[:, place] for name, place in self._places.items()}
        root = None
        if np.count_nonzero(self._sizes) > len(matrix):
            drift = matrix * self._sizes
            covariance = drift @ drift.T
            covariance[np.diag_indices(len(drift))] += _JITTER * covariance.trace()
            root = linalg.cholesky(covariance, lower=True, check_finite=False)
            name, size = next(iter(self._drift.items()))
            blocks |= dict.fromkeys(self._drift, root[:, :0]) | {name: root / size}
        return {name: part.astype(float) for name, part in blocks.items()}, root

    def _transposed(self, by: Jacobians, matrix: Floats, root: Floats | None) -> Floats:
        """Turn derivatives by the blocks into that by the products at the table's points."""
        if root is not None and (name := next(iter(self._drift))) in by:
            by_root = by[name] / self._drift[name]
            slope = linalg.solve_triangular(root, by_root.T, "T", True, check_finite=False).T
            by_drift = slope @ matrix * self._sizes**2
            by = by | {name: by_drift[:, self._places[name]] for name in self._drift}
        table = self._tables.gradient
        result = np.zeros((len(next(iter(by.values()))), table.shape[1] // 3), table.dtype)
        for part in self._columns:
            if part.name in by:
                result[:, part.points] -= by[part.name].astype(table.dtype) @ part.weights.T
        return result


def _products(fields: Floats) -> Floats:
    """Return ∇uₐ·∇u_b (pairs, points) of fields (patterns, 3, points)."""
    count, start = len(fields), 0
    products = np.empty((count * (count + 1) // 2, fields.shape[2]), fields.dtype)
    for a, own in enumerate(fields):  # b is a pattern, k an axis and q a point
        np.einsum("kq,bkq->bq", own, fields[a:], out=products[start : (start := start + count - a)])
    return products
