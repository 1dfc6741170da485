"""The criterion without remeshing: smooth in the positions, with exact gradients.

An electrode is a bump of current on an insulated head (see `responses`). That leaves out how idle
electrodes shunt the scalp, so this model ranks layouts and the remeshed one scores them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from eit_oed import symmetric
from eit_oed.arrays import Floats, Ints
from eit_oed.bayes.criteria import Criterion
from eit_oed.bayes.design import Design, Score
from eit_oed.bayes.error_model import TISSUE_SOURCES, Jacobians, Nuisance
from eit_oed.bayes.priors import informed
from eit_oed.fem import forms
from eit_oed.fem.jacobians import ContactJacobian
from eit_oed.geometry import chart, discs
from eit_oed.geometry.discs import contact_impedance
from eit_oed.geometry.head import Head
from eit_oed.models import remeshed
from eit_oed.models.conductor import Body
from eit_oed.models.linearised import Linearised, Pullback
from eit_oed.models.problem import Problem
from eit_oed.models.responses import Quadrature, Responses
from eit_oed.models.tissue_changes import Change, of_drift, of_growth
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
        self._tables, self.problem = tables, _reduced(problem)
        problem, changes = self.problem, _changes(self.problem)
        self._columns: list[tuple[str, slice, Floats]] = []
        """A block's name, some points of the tables, and the weights of ∇u·∇u′ there."""
        if "signal" in problem.criterion.uses:
            self._add_signal(typical)
        for change in changes:
            if (rule := tables.rules.get(change.tissue)) is not None:
                self._add(change.name, rule, _weights(problem.body, rule, change))
        self._absent = problem.sources & {"csf", "posture"} if "csf" not in tables.rules else set()
        self._last: tuple[bytes, tuple[Jacobians, Pullback]] | None = None
        self._contact = _contact_constant(problem, typical) if "contact" in problem.sources else 0.0

    def __call__(self, design: Design, gradient: bool) -> Score:
        """Score a design. Other currents on the same layout reuse its Jacobians, if they can."""
        basis = self.problem.readout(design.protocol)[0]
        key = design.points.tobytes() + design.contacts.tobytes() + basis.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._linearise(design, basis)
        jacobians, pull = self._last[1]
        linearised = Linearised(self.problem, design.protocol, jacobians)
        return linearised.score(pull if gradient else None)

    def affinity(self, sites: Floats) -> Floats:
        """Return how strongly the field of an electrode at each site meets what is sought."""
        name, where, weights = self._columns[0]
        sought = self.problem.prior.weight.diagonal() if name == "signal" else 1.0
        interest = (
            np.sum(sought * weights.astype(float) ** 2, axis=1)
            / self._tables.rules["brain"].weights
        )
        fields = self._tables.gradient.reshape(len(self._tables.gradient), 3, -1)[:, :, where]
        # s is the scalp's node, k an axis and q a point of the brain.
        strength = np.einsum(
            "skq,skq,q->s", fields, fields, (interest / interest.max()).astype(fields.dtype)
        )
        return strength[self._nearest(sites)]

    def _add(self, name: str, rule: Quadrature, weights: Floats) -> None:
        self._columns.append((name, rule.columns, -weights.astype(self._tables.gradient.dtype)))

    def _add_signal(self, typical: Design) -> None:
        """Cut the prior down to the modes that electrodes can see, and add their columns."""
        problem, rule = self.problem, self._tables.rules["brain"]
        prior = problem.prior
        near = (problem.body.brain.interpolation(rule.points) * rule.weights[:, None]).tocsr()
        if prior.modes is not None:  # on a fine mesh, the quadrature touches few of the nodes
            touched = np.unique(near.indices)
            prior, near = replace(prior, modes=prior.modes[touched]), near[:, touched]
        samples = self._sample_products(problem.body.head, typical) / problem.noise.std @ near
        prior = informed(prior, samples, _LEAST_SIGNAL, _MOST_MODES)
        self._add("signal", rule, near @ prior.modes)
        self.problem = replace(problem, prior=prior)

    def _linearise(self, design: Design, basis: Floats) -> tuple[Jacobians, Pullback]:
        where, sources = self._stencil(design.points), self.problem.sources
        jacobians, pull_tissues = self._tissues(where, basis)
        jacobians |= dict.fromkeys(
            self._absent, np.empty((len(symmetric.pairs(basis.shape[1])[0]), 0))
        )
        if "contact" in sources:  # it changes the voltage of its own electrode, wherever that sits
            own = symmetric.pack(basis.T[:, None] * basis.T)
            jacobians["contact"] = -self._contact / design.contacts * own
        blocks: dict[str, _Block] = {}
        if "shift" in sources:
            blocks["shift"] = self._shifts(design.points, where, self._tables.transfer, basis)
        if "scale" in sources:
            between = where.of_two(self._tables.transfer)
            between[:, :, 0, 0] += np.diag(
                contact_impedance(design.contacts, self.problem.body.radius)
            )
            blocks["scale"] = _two_point(between, basis)

        def pull(by: Jacobians) -> Floats:
            others = (back(by[name]) for name, (_, back) in blocks.items() if name in by)
            return sum(others, start=pull_tissues(by))

        return jacobians | {name: columns for name, (columns, _) in blocks.items()}, pull

    def _nearest(self, points: Floats) -> Ints:
        return self._tables.bumps.nodes(chart.directions(points))[:, 0]

    def _stencil(self, points: Floats) -> _Stencil:
        directions, bumps = chart.directions(points), self._tables.bumps
        nodes = bumps.nodes(directions)
        values, slopes = bumps.weights(directions, nodes)
        by_chart = chart.direction_derivatives(points) @ slopes
        return _Stencil(nodes, np.hstack([values[:, None], by_chart]))

    def _tissues(self, where: _Stencil, basis: Floats) -> tuple[Jacobians, Pullback]:
        """−∫ δ ∇uₐ·∇u_b dx, for each change δ of a tissue."""
        table = self._tables.gradient
        responses = np.stack([where.of_one(table, m) for m in range(len(basis))])
        size, basis = basis.shape[1], basis.astype(table.dtype)
        fields = (basis.T @ responses[:, 0]).reshape(size, 3, -1)
        # a and b are current patterns, k is an axis, and q a point of the tables.
        products = np.vstack([np.einsum("kq,bkq->bq", fields[a], fields[a:]) for a in range(size)])
        jacobians: Jacobians = {}
        for name, points, weights in self._columns:
            jacobians[name] = jacobians.get(name, 0.0) + (products[:, points] @ weights).astype(
                float
            )

        def pull(by: Jacobians) -> Floats:
            by_products = np.zeros_like(products)
            for name, points, weights in self._columns:
                if name in by:
                    by_products[:, points] += by[name].astype(table.dtype) @ weights.T
            by_field = [
                np.einsum("bq,bkq->kq", symmetric.partners(by_products, a), fields)
                for a in range(size)
            ]
            by_response = basis @ np.reshape(by_field, (size, -1))
            return np.matvec(responses[:, 1:], by_response).astype(float)

        return jacobians, pull

    def _shifts(self, points: Floats, where: _Stencil, table: Floats, basis: Floats) -> _Block:
        """The change of the transfer resistances as each electrode moves along each tangent."""
        head, count = self.problem.body.head, len(points)
        like = discs.frames(head, points)

        def along_scalp(s: Floats) -> Floats:
            """The change (2, M, k) of the currents as each electrode shifts along a tangent."""
            slopes = self._tables.bumps.weights(chart.directions(s), where.nodes)[1]
            turn = 1 / head.radius(s)[:, None, None]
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
        in_brain = (a * b).reshape(_SAMPLES, 3, -1)[:, :, self._tables.rules["brain"].columns]
        return in_brain.sum(axis=1).astype(float) * np.sqrt(strength)


def _reduced(problem: Problem) -> Problem:
    """Return a problem without the parts that its criterion does not use."""
    unused: dict[str, Any] = {
        k: None for k in ("probes", "growth") if k not in problem.criterion.uses
    }
    return replace(problem, **unused)


def tissues_for(criterion: Criterion, nuisance: Nuisance) -> set[str]:
    """Return the tissues, beside the brain, whose fields the tables must hold."""
    moves_csf = "growth" in criterion.uses or nuisance.posture > 0
    return {
        name for name in TISSUE_SOURCES if name in nuisance.stated or (name == "csf" and moves_csf)
    }


def _changes(problem: Problem) -> list[Change]:
    changes = of_growth(problem.growth)
    if problem.probes is not None:
        changes.append(Change("probes", "brain", sparse.csr_array(problem.probes.changes)))
    return changes + of_drift(problem.body.head, problem.sources, problem.nuisance.length)


def _weights(body: Body, rule: Quadrature, change: Change) -> Floats:
    """Return the integral of a change over each of a rule's blocks."""
    brain, values = body.brain, change.values
    if isinstance(values, sparse.csr_array):  # too sharp to sample, so each node is shared out
        nodes = np.flatnonzero(np.diff(values.indptr))
        distance, near = KDTree(rule.points).query(brain.nodes[nodes], k=4)
        shares = 1 / (distance**2 + 0.003**2)
        shares *= (brain.tissue_volumes[nodes] / shares.sum(axis=1))[:, None]
        where = near.ravel(), np.repeat(np.arange(len(nodes)), 4)
        scatter = sparse.csr_array((shares.ravel(), where), shape=(len(rule.points), len(nodes)))
        return (scatter @ values[nodes]).toarray()
    if not callable(values):
        return rule.weights[:, None] * (brain.interpolation(rule.points) @ values[:])
    weights = rule.weights
    if change.tissue == "brain":
        weights = weights * (
            brain.interpolation(rule.points) @ brain.tissue_conductivity(body.conductivity)
        )
    return weights[:, None] * values(rule.points)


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
