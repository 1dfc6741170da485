"""The criterion without remeshing: smooth in the positions, with exact gradients.

An electrode is a bump of current on an insulated head (see `tables`). That leaves out how idle
electrodes shunt the scalp, so this model ranks layouts and the remeshed one scores them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eit_oed import symmetric
from eit_oed.arrays import Floats
from eit_oed.bayes.design import Design, Score
from eit_oed.bayes.priors import informed
from eit_oed.fem import forms
from eit_oed.fem.jacobians import ContactJacobian
from eit_oed.geometry import chart, discs
from eit_oed.models import remeshed
from eit_oed.models.problem import Problem, score
from eit_oed.models.responses import Stencil, stencil, tabulate
from eit_oed.runtime.parallel import SELF

_SAMPLES = 900
_LEAST_SIGNAL = 1e-3
"""Modes that change a typical layout's data by less than this, in noise variances, are dropped."""
_MOST_MODES = 500

type _Block = tuple[Floats, Callable[[Floats], Floats]]
"""Columns of a Jacobian, and the map from their cotangent to a gradient by the positions."""


class FastModel:
    """An `Objective` for one problem. Each rank builds its own, bit for bit the same."""

    def __init__(
        self, problem: Problem, typical: Design, dtype: type[np.floating] = np.float32
    ) -> None:
        self._tables = tables = tabulate(problem.body, problem.nuisance, dtype)
        quadrature = problem.body.brain.interpolation(tables.nodes) * -tables.volumes[:, None]
        samples = self._sample_products(typical) / problem.noise_std @ quadrature
        prior = informed(problem.prior, samples, _LEAST_SIGNAL, _MOST_MODES)
        self._modes = (quadrature @ prior.modes).astype(dtype)
        self.problem = replace(problem, prior=prior)
        self._contact = _contact_constant(problem, typical) if problem.nuisance.contact else 0.0

    def __call__(self, design: Design, gradient: bool) -> Score:
        """Score a design."""
        where, basis = stencil(design.points), design.protocol.readout[0]
        signal, pull_signal = self._brain(where, basis)
        blocks = self._nuisance(design, where, basis)
        nuisance = np.hstack([signal[:, :0], *(columns for columns, _ in blocks)])

        def pull(by_signal: Floats, by_nuisance: Floats) -> Floats:
            ends = np.cumsum([columns.shape[1] for columns, _ in blocks], dtype=int)
            parts = zip(blocks, np.hsplit(by_nuisance, ends), strict=False)
            return sum((back(z) for (_, back), z in parts), start=pull_signal(by_signal))

        return score(self.problem, design.protocol, signal, nuisance, pull if gradient else None)

    def affinity(self, sites: Floats) -> Floats:
        """Return how strongly the field of an electrode at each site meets the ROI's variance."""
        interest = self._modes**2 @ self.problem.prior.weight.diagonal() / self._tables.volumes
        nearest = stencil(sites).index[:, 5]
        return self._tables.gradient[nearest] ** 2 @ np.tile(interest, 3)

    def _brain(self, where: Stencil, basis: Floats) -> _Block:
        """−∫ mode ∇uₐ·∇u_b dx."""
        responses = where.of_one(self._tables.gradient)
        size, basis = basis.shape[1], basis.astype(responses.dtype)
        fields = (basis.T @ responses[:, 0]).reshape(size, 3, -1)
        products = np.vstack([np.einsum("kq,bkq->bq", fields[a], fields[a:]) for a in range(size)])

        def pull(cotangent: Floats) -> Floats:
            weights = cotangent.astype(fields.dtype) @ self._modes.T
            by_field = [
                np.einsum("bq,bkq->kq", symmetric.partners(weights, a), fields) for a in range(size)
            ]
            by_response = basis @ np.reshape(by_field, (size, -1))
            return np.matvec(responses[:, 1:], by_response).astype(float)

        return (products @ self._modes).astype(float), pull

    def _nuisance(self, design: Design, where: Stencil, basis: Floats) -> list[_Block]:
        sizes, blocks = self.problem.nuisance, list[_Block]()
        if sizes.contact:  # it changes the voltage of its own electrode, wherever that sits
            own = symmetric.pack(basis.T[:, None] * basis.T)
            columns = -sizes.contact * self._contact / design.contacts * own
            blocks.append((columns, lambda _: np.zeros_like(design.points)))
        if self._tables.transfer is not None:
            blocks.append(self._shifts(design.points, where.of_two(self._tables.transfer), basis))
        for between, own in self._tables.scalp:
            blocks.append(_two_point(where.of_two(between), where.of_one(own)[:, :, 0], basis))
        return blocks

    def _shifts(self, points: Floats, transfer: Floats, basis: Floats) -> _Block:
        """The change of the transfer resistances as each electrode moves along each tangent."""
        head, size = self.problem.body.head, self.problem.nuisance.shift
        steps = size * discs.unit_steps(head, points)
        slope = transfer[:, :, 1:3, 0]
        half = np.einsum("ma,mkb->abmk", basis, steps @ slope.mT @ basis)

        def pull(cotangent: Floats) -> Floats:
            z = symmetric.product_rule(cotangent).reshape(half.shape)
            by_change = np.einsum("abmk,ma->mkb", z, basis) @ basis.T
            by_slope = by_change.mT @ steps
            turns = size * discs.chart_derivative(lambda s: discs.unit_steps(head, s), points)
            return (
                np.einsum("mkj,imkj->mi", by_change @ slope, turns)
                + np.einsum("mnj,mnji->mi", by_slope, transfer[:, :, [[3, 4], [4, 5]], 0])
                + np.einsum("mnj,mnji->ni", by_slope, transfer[:, :, 1:3, 1:3])
            )

        return symmetric.pack(half + half.swapaxes(0, 1)).reshape(-1, 2 * len(points)), pull

    def _sample_products(self, typical: Design) -> Floats:
        """Return ∇u·∇u′ for random pairs of electrodes, near and far, scaled as one layout's."""
        rng = np.random.default_rng(0)
        first = chart.spiral(_SAMPLES, 0.1)
        second = first + rng.normal(size=first.shape) * rng.uniform(0, 0.8, (_SAMPLES, 1)) ** 2
        second /= np.maximum(np.sum(second**2, axis=1, keepdims=True) / 0.85, 1)
        a, b = (self._tables.gradient[stencil(s).index[:, 5]] for s in (first, second))
        strength = np.sum(typical.protocol.currents**2) * len(typical.points) / _SAMPLES
        return (a * b).reshape(_SAMPLES, 3, -1).sum(axis=1).astype(float) * np.sqrt(strength)


def _two_point(between: Floats, own: Floats, basis: Floats) -> _Block:
    """A symmetric function of two electrodes, as one column of products."""
    matrix = between[:, :, 0, 0] + np.diag(own[:, 0])

    def pull(cotangent: Floats) -> Floats:
        z = basis @ symmetric.product_rule(cotangent[:, 0]) @ basis.T
        others = np.einsum("mn,mni->mi", z, between[:, :, 1:3, 0])
        return others + z.diagonal()[:, None] / 2 * own[:, 1:]

    return symmetric.pack(basis.T @ matrix @ basis)[:, None], pull


def _contact_constant(problem: Problem, design: Design) -> float:
    """Return ζₘ·|∂Rₘₘ/∂ log ζₘ|, which a bump cannot tell, from one remeshed solve."""
    count = len(design.points)
    with remeshed.background(problem.body, design, SELF) as cem:
        fields = cem.drive(np.eye(count)[:, :1] - np.eye(count)[:, 1:2])
        change = ContactJacobian(cem, fields, forms.contact).matrix()[0]
    return float(-np.mean((change * design.contacts)[:2]))
