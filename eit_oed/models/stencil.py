"""A layout as bumps of current on the fast model's scalp, and the resistances between them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from eit_oed import symmetric
from eit_oed.arrays import Floats, unit
from eit_oed.geometry import chart, discs
from eit_oed.geometry.head import Head
from eit_oed.models.responses import Responses

type Block = tuple[Floats, Callable[[Floats], Floats]]
"""Columns of a Jacobian, and the map from their cotangent to a gradient by the positions."""

_STEP = 1e-5
"""Of central differences in the chart."""
_STEPS = _STEP * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])


class Stencil:
    """The scalp's nodes (M, k) under each electrode, and the currents into them."""

    def __init__(self, tables: Responses, points: Floats) -> None:
        self._tables, self._points, directions = tables, points, chart.directions(points)
        nodes = tables.bumps.nodes(directions)
        currents, slopes = tables.bumps.weights(directions, nodes)
        used = np.count_nonzero(currents.any(axis=0))
        self._nodes, self._currents = nodes[:, :used], currents[:, :used]
        self._slopes = slopes[:, :, :used]

    def fields(self) -> Floats:
        """Return the field (M, 3Q) of a unit current into each electrode."""
        table, used = self._tables.gradient, self._currents != 0
        starts = np.append(0, np.cumsum(used.sum(axis=1)))
        arrays = self._currents[used].astype(table.dtype), self._nodes[used], starts
        return sparse.csr_array(arrays, shape=(len(used), len(table))) @ table

    def pull(self, by_fields: Floats) -> Floats:
        """Turn a derivative by `fields` into one by the positions."""
        table, by_currents = self._tables.gradient, np.zeros_like(self._currents)
        rows = np.empty((self._nodes.shape[1], table.shape[1]), table.dtype)  # stays in the cache
        for m, used in enumerate(np.count_nonzero(self._currents, axis=1)):
            table.take(self._nodes[m, :used], 0, rows[:used], "clip")
            by_currents[m, :used] = rows[:used] @ by_fields[m]
        return np.matvec(self._by_chart, by_currents)

    def resistances(self, own: Floats, basis: Floats) -> Block:
        """Return the transfer resistances as one column. Each electrode has its `own` on top."""
        between = np.matvec(self._potentials, self._currents) + np.diag(own)

        def pull(cotangent: Floats) -> Floats:
            z = basis @ symmetric.product_rule(cotangent[:, 0]) @ basis.T
            return np.matvec(self._by_chart, np.vecmat(z, self._potentials))

        return symmetric.pack(basis.T @ between @ basis)[:, None], pull

    def shifts(self, head: Head, basis: Floats, gradient: bool) -> Block:
        """Return their change as each electrode moves along each tangent.

        If the `gradient` is known to follow, the scalp is evaluated once for both.
        """
        points, count, south = self._points, len(self._points), chart.southern(self._points)
        like, others = unit(chart.direction_derivatives(points)), 1 - np.eye(count)

        def along_scalp(stages: int) -> Floats:
            """The change (stages, M, 2, k) of the currents, at the first of the `_STEPS`."""
            s = chart.mirrored(points, south) + _STEPS[:stages, None]
            s = chart.mirrored(s, np.tile(south, (stages, 1)))
            flat, copies = s.reshape(-1, 2), (len(s), 1, 1)
            nodes = np.tile(self._nodes, copies[:2])
            slopes = self._tables.bumps.weights(chart.directions(flat), nodes)[1]
            tangents = discs.frames(head, flat, np.tile(like, copies))
            change = tangents @ slopes / head.radius(flat)[:, None, None]
            return change.reshape(len(s), count, 2, -1)

        # Electrode m moves along tangent t, against electrode n; a and b are current patterns,
        # k is a node of the stencil and i an axis of the chart.
        moved, potentials = along_scalp(5 if gradient else 1), self._potentials * others[:, :, None]
        moving = moved[0]
        half = np.einsum("ma,mtb->abmt", basis, moving @ potentials.mT @ basis)

        def pull(cotangent: Floats) -> Floats:
            z = symmetric.product_rule(cotangent).reshape(half.shape)
            by_change = np.einsum("abmt,ma->mtb", z, basis) @ basis.T * others[:, None]
            ahead, behind = np.split((moved if gradient else along_scalp(5))[1:], 2)
            own = np.einsum("imtk,mtk->mi", ahead - behind, by_change @ potentials) / (2 * _STEP)
            loads = (by_change.mT @ moving).swapaxes(0, 1).reshape(count, -1)
            by_currents = np.vecmat(loads, self._transfer.reshape(count, -1, loads.shape[1]).mT)
            mirror = chart.mirror_jacobian(points, south)
            return np.matvec(mirror, own) + np.matvec(self._by_chart, by_currents)

        return symmetric.pack(half + half.swapaxes(0, 1)).reshape(-1, 2 * count), pull

    @cached_property
    def _by_chart(self) -> Floats:
        """The derivatives (M, 2, k) of the currents."""
        return chart.direction_derivatives(self._points) @ self._slopes

    @cached_property
    def _transfer(self) -> Floats:
        """The table between all the stencil's nodes: (M, k, M, k)."""
        table, nodes = self._tables.transfer, self._nodes.ravel()
        entries = table.ravel().take(nodes[:, None] * len(table) + nodes)
        return entries.astype(float).reshape(2 * self._nodes.shape)

    @cached_property
    def _potentials(self) -> Floats:
        """(M, N, k): at electrode m's nodes, for a unit current into electrode n."""
        count = len(self._nodes)
        fed = np.vecmat(self._currents, self._transfer.reshape(*self._nodes.shape, -1))
        return fed.reshape(count, count, -1).swapaxes(0, 1)
