"""The criterion without remeshing: smooth in the positions, with exact gradients.

An electrode is a bump of current on an insulated head (see `responses`). That leaves out how idle
electrodes shunt the scalp, so this model ranks layouts and the remeshed one scores them.
"""

from copy import copy
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from eit_oed import symmetric
from eit_oed.arrays import Floats, Ints
from eit_oed.bayes.criteria import Criterion
from eit_oed.bayes.design import Design, Score
from eit_oed.bayes.drift_sources import SOURCES
from eit_oed.bayes.error_model import Jacobians, Nuisance
from eit_oed.bayes.priors import informed
from eit_oed.fem import forms
from eit_oed.fem.jacobians import ContactJacobian
from eit_oed.geometry import chart
from eit_oed.geometry.discs import contact_impedance
from eit_oed.geometry.head import Head
from eit_oed.models import remeshed
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.fast_tissues import Columns, TissueColumns
from eit_oed.models.problem import LinearisedModel, Problem, Pullback
from eit_oed.models.responses import Quadrature, Responses, pooled
from eit_oed.models.stencil import Block, Stencil
from eit_oed.models.tissue_changes import Change, of_drift, of_growth
from eit_oed.runtime.parallel import SELF

_SAMPLES = 900
_LEAST_SIGNAL = 1e-3
"""Modes that change a typical layout's data by less than this, in noise variances, are dropped."""
_LEAST_COARSE = 0.1
"""The same for the drift in the coarse model. That changes the error by about 0.2 %."""
_MOST_MODES = 500


class FastModel:
    """An `Objective` for one problem. Each rank builds its own, bit for bit the same."""

    _last: tuple[bytes, tuple[Jacobians, Pullback]] | None

    def __init__(self, problem: Problem, typical: Design, tables: Responses) -> None:
        self._tables, self.problem = tables, _reduced(problem)
        problem, drift = self.problem, problem.nuisance.stated
        samples = self._sample_products(problem.conductor.head, typical) / problem.noise.std
        found: list[tuple[str, str, Floats]] = []
        if "signal" in problem.criterion.uses:
            found.append(("signal", "brain", self._signal(samples)))
        self._strong: dict[str, int] = {}
        """How many of each drift's last modes the coarse model keeps."""
        sizes = problem.criterion.sizes(problem.nuisance)
        for change in _changes(problem):
            if (rule := tables.quadratures.get(change.tissue)) is not None:
                weights = _weights(problem.conductor, rule, change)
                if change.name in drift:
                    size = drift[change.name]
                    weights, signals = _visible(weights, size * samples[:, rule.columns])
                    signals *= (sizes[change.name] / size) ** 2
                    self._strong[change.name] = max(int(np.sum(signals > _LEAST_COARSE)), 1)
                found.append((change.name, change.tissue, weights))
        self._use(
            [Columns(name, tables.quadratures[t].columns, weights) for name, t, weights in found]
        )
        lacking = {own.tissue for own in SOURCES.values()} - {None, *tables.quadratures}
        self._absent = problem.sources & {n for n, own in SOURCES.items() if own.tissue in lacking}
        self._contact = _contact_constant(problem, typical) if "contact" in problem.sources else 0.0
        if not self._contact:
            self._absent |= problem.sources & {"contact"}

    def __call__(self, design: Design, gradient: bool) -> Score:
        """Score a design. Other currents on the same layout reuse its Jacobians, if they can."""
        basis = self.problem.readout(design.protocol)[0]
        anchor = None if gradient else design.anchor
        parts = design.points, design.contacts, basis, anchor
        key = b"|".join(part.tobytes() for part in parts if part is not None)
        if self._last is None or self._last[0] != key:
            self._last = key, self._linearise(design, anchor, basis, gradient)
        jacobians, pull = self._last[1]
        linearised = LinearisedModel(self.problem, design.protocol, jacobians)
        return linearised.score(pull if gradient else None)

    @cached_property
    def coarse(self) -> "FastModel":
        """The same with a third of the brain's blocks and no faint drift, to rank layouts by."""
        brain = self._tables.quadratures["brain"]
        inside = [part for part in self._columns if part.points == brain.columns]
        sharp = np.zeros(len(brain.points), dtype=bool)
        for part in inside:
            sharp |= part.weights.any(axis=1) & (part.name in ("growth", "probes"))
        other = copy(self)
        other._tables, sums = pooled(self._tables, sharp)
        places = {
            rule.columns.start: other._tables.quadratures[t].columns
            for t, rule in self._tables.quadratures.items()
        }
        columns = []
        for part in self._columns:
            weights = part.weights[:, -self._strong.get(part.name, 0) :]
            weights = sums @ weights if part in inside else weights
            columns.append(Columns(part.name, places[part.points.start], weights))
        other._use(columns)
        return other

    def affinity(self, sites: Floats) -> Floats:
        """Return how strongly the field of an electrode at each site meets what is sought."""
        first, table = self._columns[0], self._tables.gradient
        sought = self.problem.prior.weight.diagonal() if first.name == "signal" else 1.0
        interest = np.sum(sought * first.weights.astype(float) ** 2, axis=1)
        interest /= self._tables.quadratures["brain"].weights
        fields = table.reshape(len(table), 3, -1)[:, :, first.points]
        interest = (interest / interest.max()).astype(fields.dtype)
        # s is the scalp's node, k an axis and q a point of the brain.
        strength = np.einsum("skq,skq,q->s", fields, fields, interest)
        return strength[self._nearest(sites)]

    def _use(self, columns: list[Columns]) -> None:
        kind = self._tables.gradient.dtype
        self._columns = [replace(part, weights=part.weights.astype(kind)) for part in columns]
        self._tissues = TissueColumns(self._tables, self._columns, self.problem.nuisance.stated)
        self._last = None

    def _signal(self, samples: Floats) -> Floats:
        """Cut the prior down to the modes that electrodes can see, and return their weights."""
        problem, rule = self.problem, self._tables.quadratures["brain"]
        prior = problem.prior
        near = (problem.conductor.brain.interpolation(rule.points) * rule.weights[:, None]).tocsr()
        if prior.modes is not None:  # on a fine mesh, the quadrature touches few of the nodes
            touched = np.unique(near.indices)
            prior, near = replace(prior, modes=prior.modes[touched]), near[:, touched]
        prior = informed(prior, samples[:, rule.columns] @ near, _LEAST_SIGNAL, _MOST_MODES)
        self.problem = replace(problem, prior=prior)
        return near @ prior.modes

    def _linearise(
        self, design: Design, anchor: Floats | None, basis: Floats, gradient: bool
    ) -> tuple[Jacobians, Pullback]:
        conductor, sources = self.problem.conductor, self.problem.sources
        where = cache(partial(Stencil, self._tables, design.points))
        pull_tissues: Pullback | None = None
        if anchor is None:
            jacobians, pull_tissues = self._tissues.linearise(where(), basis)
        else:
            jacobians = self._tissues.updated(design.points, anchor, basis)
        pairs = len(symmetric.pairs(basis.shape[1])[0])
        jacobians |= dict.fromkeys(self._absent, np.empty((pairs, 0)))
        if self._contact:  # it changes the voltage of its own electrode, wherever that sits
            jacobians["contact"] = -self._contact / design.contacts * _own_voltages(basis)
        blocks: dict[str, Block] = {}
        if "shift" in sources:
            blocks["shift"] = where().shifts(conductor.head, basis, gradient)
        if "scale" in sources:
            impedances = contact_impedance(design.contacts, conductor.radius)
            blocks["scale"] = where().resistances(impedances, basis)

        def pull(by: Jacobians) -> Floats:
            assert pull_tissues
            others = (back(by[name]) for name, (_, back) in blocks.items() if name in by)
            return sum(others, start=pull_tissues(by))

        return jacobians | {name: columns for name, (columns, _) in blocks.items()}, pull

    def _nearest(self, points: Floats) -> Ints:
        return self._tables.bumps.nodes(chart.directions(points))[:, 0]

    def _sample_products(self, head: Head, typical: Design) -> Floats:
        """Return ∇u·∇u′ for random pairs of electrodes, near and far, scaled as one layout's."""
        rng = np.random.default_rng(0)
        first = chart.directions(chart.spiral(_SAMPLES, head.lowest + 0.1))
        second = first + rng.normal(size=first.shape) * rng.uniform(0, 1.1, (_SAMPLES, 1)) ** 2
        second[:, 2] = head.lowest + np.abs(second[:, 2] - head.lowest)
        a = self._tables.gradient[self._nearest(chart.from_vectors(first))]
        b = self._tables.gradient[self._nearest(chart.from_vectors(second))]
        strength = np.sum(typical.protocol.currents**2) * len(typical.points) / _SAMPLES
        return (a * b).reshape(_SAMPLES, 3, -1).sum(axis=1).astype(float) * np.sqrt(strength)


def _reduced(problem: Problem) -> Problem:
    """Return a problem without the parts that its criterion does not use."""
    uses = problem.criterion.uses
    probes = problem.probes if "probes" in uses else None
    return replace(problem, probes=probes, growth=problem.growth if "growth" in uses else None)


def tissues_for(criterion: Criterion, nuisance: Nuisance) -> set[str]:
    """Return the tissues, beside the brain, whose fields the tables must hold."""
    drifting = {source.tissue for name, source in SOURCES.items() if name in nuisance.stated}
    return set(filter(None, drifting)) | ({"csf"} if "growth" in criterion.uses else set())


def _changes(problem: Problem) -> list[Change]:
    changes = of_growth(problem.growth)
    if problem.probes is not None:
        changes.append(Change("probes", "brain", sparse.csr_array(problem.probes.changes)))
    return changes + of_drift(problem.conductor.head, problem.sources, problem.nuisance.length)


def _weights(conductor: VolumeConductor, rule: Quadrature, change: Change) -> Floats:
    """Return the integral of a change over each of a rule's blocks."""
    brain, values = conductor.brain, change.values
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
        sigma = brain.tissue_conductivity(conductor.conductivity)
        weights = weights * (brain.interpolation(rule.points) @ sigma)
    return weights[:, None] * values(rule.points)


def _visible(weights: Floats, samples: Floats) -> tuple[Floats, Floats]:
    """Turn the modes of a drift so that some carry all that electrodes see, and keep those.

    Also return the variance that each adds to a typical layout's data. The largest is last.
    """
    rows = samples @ weights
    signals, vectors = np.linalg.eigh(rows.T @ rows)
    count = max(int(np.sum(signals > _LEAST_SIGNAL)), 1)
    return weights @ vectors[:, -count:], signals[-count:]


def _own_voltages(basis: Floats) -> Floats:
    """Return the products' change (pairs, M) for one ohm in series with each electrode."""
    return symmetric.pack(basis.T[:, None] * basis.T)


def _contact_constant(problem: Problem, design: Design) -> float:
    """Return ζₘ·|∂Rₘₘ/∂ log ζₘ|, which a bump cannot tell, from one remeshed solve."""
    count, protocol = len(design.points), design.protocol
    if not (protocol.drives & (protocol.rows()[1] != 0)).any():
        return 0.0  # no reading has a contact's voltage in it
    with remeshed.background(problem.conductor, design, SELF) as cem:
        fields = cem.drive(np.eye(count)[:, :1] - np.eye(count)[:, 1:2])
        change = ContactJacobian(cem, fields, forms.contact).matrix()[0]
    return float(-np.mean((change * design.contacts)[:2]))
