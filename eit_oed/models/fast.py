"""The criterion without remeshing: smooth in the positions, with exact gradients.

An electrode is a bump of current on an insulated head (see `responses`). That leaves out how idle
electrodes shunt the scalp, so this model ranks layouts and the remeshed one scores them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from eit_oed import symmetric
from eit_oed.arrays import Floats, Ints
from eit_oed.bayes.design import Design, Score
from eit_oed.bayes.priors import informed
from eit_oed.fem import forms
from eit_oed.fem.jacobians import ContactJacobian
from eit_oed.geometry import chart, discs
from eit_oed.geometry.discs import contact_impedance
from eit_oed.geometry.head import Head
from eit_oed.models import remeshed
from eit_oed.models.linearised import Jacobians, Linearised, Pullback
from eit_oed.models.problem import Problem
from eit_oed.models.responses import Responses
from eit_oed.runtime.parallel import SELF

_SAMPLES = 900
_LEAST_SIGNAL = 1e-3
"""Modes that change a typical layout's data by less than this, in noise variances, are dropped."""
_MOST_MODES = 500

type _Block = tuple[Floats, Callable[[Floats], Floats]]
"""Columns of a Jacobian, and the map from their cotangent to a gradient by the positions."""


@dataclass(frozen=True, eq=False)
class _Stencil:
    """The scalp's nodes (M, k) under each electrode, and some rows (M, r, k) of weights on them.

    The first row is the electrode's currents, and the next two their derivatives in the chart.
    """

    nodes: Ints
    weights: Floats

    def of_one(self, table: Floats, electrode: int) -> Floats:
        """Apply an electrode's rows to a table (nodes, q): (r, q)."""
        used = np.count_nonzero(self.weights[electrode, 0])
        weights = self.weights[electrode, :, :used].astype(table.dtype)
        return weights @ table[self.nodes[electrode, :used]]

    def of_two(self, table: Floats) -> Floats:
        """Apply each pair of rows to a table (nodes, nodes): (M, M, r, r)."""
        blocks = table[self.nodes[:, None, :, None], self.nodes[None, :, None, :]]
        return self.weights[:, None] @ blocks @ self.weights.mT


class FastModel:
    """An `Objective` for one problem. Each rank builds its own, bit for bit the same."""

    def __init__(self, problem: Problem, typical: Design, tables: Responses) -> None:
        self._tables = tables
        quadrature = (
            problem.body.brain.interpolation(tables.nodes) * -tables.volumes[:, None]
        ).tocsr()
        prior, near = problem.prior, quadrature
        if prior.modes is not None:  # on a fine mesh, the quadrature touches few of the nodes
            touched = np.unique(quadrature.indices)
            prior, near = replace(prior, modes=prior.modes[touched]), quadrature[:, touched]
        samples = self._sample_products(problem.body.head, typical) / problem.noise.std @ near
        prior = informed(prior, samples, _LEAST_SIGNAL, _MOST_MODES)
        probes = problem.probes if problem.criterion == "detect" else None
        seen = [
            near @ prior.modes,
            *([(quadrature @ probes.changes).toarray()] if probes else []),
        ]
        self._modes, self._unknowns = (
            np.hstack(seen).astype(tables.gradient.dtype),
            seen[0].shape[1],
        )
        self.problem = replace(problem, prior=prior, probes=probes)
        self._last: tuple[bytes, tuple[Jacobians, Pullback]] | None = None
        self._known: dict[bytes, Floats] = {}
        self._contact = _contact_constant(problem, typical) if problem.nuisance.contact else 0.0

    def __call__(self, design: Design, gradient: bool) -> Score:
        """Score a design. Other currents on the same layout reuse its Jacobians, if they can."""
        basis = self.problem.readout(design.protocol)[0]
        key = design.points.tobytes() + design.contacts.tobytes() + basis.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._linearise(design, basis)
        jacobians, pull = self._last[1]
        return Linearised(self.problem, design.protocol, jacobians).score(
            pull if gradient else None
        )

    def _linearise(self, design: Design, basis: Floats) -> tuple[Jacobians, Pullback]:
        where = self._stencil(design.points)
        brain, pull_brain = self._brain(self._responses(design.points, where), basis)
        blocks = self._nuisance(design, where, basis)
        nuisance = np.hstack([brain[:, :0], *(columns for columns, _ in blocks)])
        resistance = brain[:, :0]
        if self.problem.noise.proportion:
            between = where.of_two(self._tables.transfer)
            between[:, :, 0, 0] += np.diag(
                contact_impedance(design.contacts, self.problem.body.radius)
            )
            blocks.append(_two_point(between, basis))
            resistance = blocks[-1][0]

        def pull(by: Jacobians) -> Floats:
            ends = np.cumsum([columns.shape[1] for columns, _ in blocks], dtype=int)
            parts = zip(blocks, np.hsplit(np.hstack(by[2:]), ends), strict=False)
            return sum((back(z) for (_, back), z in parts), start=pull_brain(np.hstack(by[:2])))

        signal, probes = np.hsplit(brain, [self._unknowns])
        return Jacobians(signal, probes, nuisance, resistance), pull

    def affinity(self, sites: Floats) -> Floats:
        """Return how strongly the field of an electrode at each site meets the ROI's variance."""
        interest = (
            self._modes[:, : self._unknowns] ** 2
            @ self.problem.prior.weight.diagonal()
            / self._tables.volumes
        )
        gradient = self._tables.gradient
        # s is the scalp's node, and q a component at a point of the brain.
        strength = np.einsum(
            "sq,sq,q->s", gradient, gradient, np.tile(interest, 3).astype(gradient.dtype)
        )
        return strength[self._nearest(sites)]

    def _nearest(self, points: Floats) -> Ints:
        return self._tables.bumps.nodes(chart.directions(points))[:, 0]

    def _stencil(self, points: Floats) -> _Stencil:
        directions, bumps = chart.directions(points), self._tables.bumps
        nodes = bumps.nodes(directions)
        values, slopes = bumps.weights(directions, nodes)
        by_chart = chart.direction_derivatives(points) @ slopes
        return _Stencil(nodes, np.hstack([values[:, None], by_chart]))

    def _responses(self, points: Floats, where: _Stencil) -> Floats:
        """Return each electrode's ∇u and its derivatives (M, 3, 3Q). Many trials move only one."""
        keys, known = [point.tobytes() for point in points], self._known
        found = [
            known[key] if key in known else where.of_one(self._tables.gradient, m)
            for m, key in enumerate(keys)
        ]
        self._known = dict(zip(keys, found, strict=True))
        return np.stack(found)

    def _brain(self, responses: Floats, basis: Floats) -> _Block:
        """−∫ mode ∇uₐ·∇u_b dx."""
        size, basis = basis.shape[1], basis.astype(responses.dtype)
        fields = (basis.T @ responses[:, 0]).reshape(size, 3, -1)
        # a and b are current patterns, k is an axis, and q a point of the brain.
        products = np.vstack([np.einsum("kq,bkq->bq", fields[a], fields[a:]) for a in range(size)])

        def pull(cotangent: Floats) -> Floats:
            weights = cotangent.astype(fields.dtype) @ self._modes.T
            by_field = [
                np.einsum("bq,bkq->kq", symmetric.partners(weights, a), fields) for a in range(size)
            ]
            by_response = basis @ np.reshape(by_field, (size, -1))
            return np.matvec(responses[:, 1:], by_response).astype(float)

        return (products @ self._modes).astype(float), pull

    def _nuisance(self, design: Design, where: _Stencil, basis: Floats) -> list[_Block]:
        sizes, blocks = self.problem.nuisance, list[_Block]()
        if sizes.contact:  # it changes the voltage of its own electrode, wherever that sits
            own = symmetric.pack(basis.T[:, None] * basis.T)
            columns = -sizes.contact * self._contact / design.contacts * own
            blocks.append((columns, lambda _: np.zeros_like(design.points)))
        if sizes.shift:
            blocks.append(self._shifts(design.points, where, self._tables.transfer, basis))
        return blocks + [_two_point(where.of_two(table), basis) for table in self._tables.scalp]

    def _shifts(self, points: Floats, where: _Stencil, table: Floats, basis: Floats) -> _Block:
        """The change of the transfer resistances as each electrode moves along each tangent."""
        head, count = self.problem.body.head, len(points)
        like = discs.frames(head, points)

        def along_scalp(s: Floats) -> Floats:
            """The change (2, M, k) of the currents as each electrode shifts along a tangent."""
            slopes = self._tables.bumps.weights(chart.directions(s), where.nodes)[1]
            turn = self.problem.nuisance.shift / head.radius(s)[:, None, None]
            return (turn * discs.frames(head, s, like) @ slopes).swapaxes(0, 1)

        # Rows 3 and 4 are the shifts, and rows 5 to 8 their derivatives in the chart.
        rows = [*along_scalp(points), *np.concatenate(discs.chart_derivative(along_scalp, points))]
        weights = np.hstack([where.weights, np.stack(rows, axis=1)])
        transfer = _Stencil(where.nodes, weights).of_two(table)
        transfer[np.diag_indices(count)] = 0
        # Electrode m moves along tangent k, against electrode n; a and b are current patterns,
        # and i is an axis of the chart.
        half = np.einsum("ma,mkb->abmk", basis, transfer[:, :, 3:5, 0].mT @ basis)

        def pull(cotangent: Floats) -> Floats:
            z = symmetric.product_rule(cotangent).reshape(half.shape)
            by_change = np.einsum("abmk,ma->mkb", z, basis) @ basis.T
            own = transfer[:, :, 5:, 0].reshape(count, count, 2, 2)
            moving = np.einsum("mkn,mnik->mi", by_change, own)
            return moving + np.einsum("mkn,mnki->ni", by_change, transfer[:, :, 3:5, 1:3])

        return symmetric.pack(half + half.swapaxes(0, 1)).reshape(-1, 2 * count), pull

    def _sample_products(self, head: Head, typical: Design) -> Floats:
        """Return ∇u·∇u′ for random pairs of electrodes, near and far, scaled as one layout's."""
        rng = np.random.default_rng(0)
        first = chart.directions(chart.spiral(_SAMPLES, head.lowest + 0.1))
        second = first + rng.normal(size=first.shape) * rng.uniform(0, 1.1, (_SAMPLES, 1)) ** 2
        second[:, 2] = head.lowest + np.abs(second[:, 2] - head.lowest)
        a, b = (
            self._tables.gradient[self._nearest(chart.from_vectors(d))] for d in (first, second)
        )
        strength = np.sum(typical.protocol.currents**2) * len(typical.points) / _SAMPLES
        return (a * b).reshape(_SAMPLES, 3, -1).sum(axis=1).astype(float) * np.sqrt(strength)


def _two_point(between: Floats, basis: Floats) -> _Block:
    """A symmetric function of two electrodes, as one column of products."""

    def pull(cotangent: Floats) -> Floats:
        z = basis @ symmetric.product_rule(cotangent[:, 0]) @ basis.T
        return np.einsum("mn,mni->mi", z, between[:, :, 1:, 0])  # m moves along axis i, against n

    return symmetric.pack(basis.T @ between[:, :, 0, 0] @ basis)[:, None], pull


def _contact_constant(problem: Problem, design: Design) -> float:
    """Return ζₘ·|∂Rₘₘ/∂ log ζₘ|, which a bump cannot tell, from one remeshed solve."""
    count = len(design.points)
    with remeshed.background(problem.body, design, SELF) as cem:
        fields = cem.drive(np.eye(count)[:, :1] - np.eye(count)[:, 1:2])
        change = ContactJacobian(cem, fields, forms.contact).matrix()[0]
    return float(-np.mean((change * design.contacts)[:2]))
