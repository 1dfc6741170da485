"""Taylor tests of every derivative, on a mesh that is held still."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from support import fast_model, small_design, small_problem, taylor_order

from eit_oed import symmetric
from eit_oed.bayes.criteria import BY_NAME, Criterion, GrowthCalled, UserCriterion
from eit_oed.bayes.design import Score
from eit_oed.bayes.error_model import Nuisance
from eit_oed.bayes.growth import Averaging
from eit_oed.bayes.noise import Noise
from eit_oed.bayes.protocol import Protocol, adjacent, grounded_basis
from eit_oed.fem import forms
from eit_oed.fem.cem import electrode_model
from eit_oed.fem.domain import Domain
from eit_oed.fem.jacobians import (
    ConductivityJacobian,
    ContactJacobian,
    TissueJacobian,
    adjoint_gradient,
    position_derivative,
)
from eit_oed.fem.medium import isotropic
from eit_oed.geometry import chart, discs
from eit_oed.geometry.tissues import BRAIN, SCALP
from eit_oed.models import remeshed
from eit_oed.models.first_lesion import FirstLesion
from eit_oed.models.growth import of_any, patterns
from eit_oed.models.lesions import Balls
from eit_oed.runtime.parallel import SELF
from eit_oed.study.bedside_schema import LIVING

DESIGN = small_design()
BASIS = grounded_basis(5)
DIRECTION = np.random.default_rng(1).normal(size=(5, 2))
STEPS = np.array([1, 0.5, 0.25])
ALL_NUISANCE = Nuisance.of(contact=0.2, shift=0.002, scalp=0.1)


class Bench:
    def __init__(self, degree, whole):
        self.conductor = small_problem(degree, whole=whole).conductor
        self.mesh = remeshed.mesh_for(self.conductor, DESIGN.points, SELF)
        self.domain = Domain(self.mesh, degree, SELF)
        self.medium = self.conductor.medium(self.mesh)
        self.motions = discs.motions(self.conductor.head, DESIGN.points)
        self.motion = np.einsum("mk,kmp->mp", DIRECTION, self.motions)

    def model(self, design=DESIGN, sigma=0.0, kappa=None):
        contacts = remeshed.electrodes(self.conductor, design)
        medium = replace(self.medium, sigma=self.medium.sigma + np.reshape(sigma, (-1, 1)))
        return electrode_model(self.domain, medium, contacts, self.conductor.solver, kappa)

    def products(self, **changes):
        with self.model(**changes) as cem:
            return symmetric.pack(BASIS.T @ cem.resistance @ BASIS)

    def jacobian(self, cem):
        return ConductivityJacobian(cem, cem.drive(BASIS), self.domain.in_layer(BRAIN))


@pytest.fixture(
    scope="module",
    params=[(1, False), (2, False), (1, True)],
    ids=["linear", "quadratic", "tissues"],
)
def bench(request):
    return Bench(*request.param)


@pytest.mark.quick
def test_reciprocity(bench):
    """Solved as general loads, so that no step imposes the symmetry."""
    loads = np.random.default_rng(0).normal(size=(len(bench.domain.contact_dofs), 2))
    with bench.model() as cem:
        transfer = loads.T @ cem.drop(cem.solve(cem.load_on_drop(loads)))
        assert transfer[0, 1] == pytest.approx(transfer[1, 0], rel=1e-8)
        fields = cem.drive(BASIS)
        np.testing.assert_allclose(BASIS.T @ fields.electrodes, fields.electrodes.T @ BASIS, 1e-10)
        through_contacts = cem.by_electrode @ (cem.surface(forms.contact) @ cem.drop(fields))
        np.testing.assert_allclose(through_contacts, BASIS, atol=1e-9)


@pytest.mark.quick
def test_conductivity_jacobian(bench):
    kappa = 0.005 * np.sin(40 * bench.mesh.nodes).sum(axis=1)
    with bench.model() as cem:
        jacobian = ConductivityJacobian(cem, cem.drive(BASIS))
        slope = jacobian.matrix() @ kappa[jacobian.nodes]
    assert taylor_order(lambda h: bench.products(kappa=h * kappa), slope, STEPS / 10) > 1.95


def test_contact_jacobian(bench):
    change = DIRECTION[:, 0]
    with bench.model() as cem:
        slope = ContactJacobian(cem, cem.drive(BASIS), forms.contact).matrix() @ change

    def products(h):
        return bench.products(design=replace(DESIGN, contacts=DESIGN.contacts * (1 + h * change)))

    assert taylor_order(products, slope, STEPS / 100) > 1.95


def test_tissue_jacobian(bench):
    change = (bench.mesh.layers == SCALP) * (1 + bench.mesh.nodes[bench.mesh.cells[:, 0], 0])
    with bench.model() as cem:
        cells = bench.domain.in_layer(SCALP)
        slope = TissueJacobian(cem, cem.drive(BASIS), cells, isotropic(change[None])).matrix()[:, 0]
    assert taylor_order(lambda h: bench.products(sigma=h * change), slope, STEPS / 1000) > 1.95


def test_position_derivative_and_mixed_derivative(bench):
    def state(h):
        with bench.model(DESIGN.moved(DESIGN.points + h * DIRECTION)) as cem:
            return cem.drive(BASIS), bench.jacobian(cem).matrix()

    states = {h: state(h) for h in [0.0, *STEPS * 1e-4]}
    with bench.model() as cem:
        moved = position_derivative(cem, cem.drive(BASIS), bench.motion)
        mixed = bench.jacobian(cem).mixed_derivative(moved)
    assert taylor_order(lambda h: states[h][0].inside, moved.inside, STEPS * 1e-4) > 1.9
    assert taylor_order(lambda h: states[h][0].electrodes, moved.electrodes, STEPS * 1e-4) > 1.9
    assert taylor_order(lambda h: states[h][1], mixed, STEPS * 1e-4) > 1.9


@pytest.mark.quick
def test_adjoint_gradient_equals_the_papers_formula(bench):
    with bench.model() as cem:
        fields, jacobian = cem.drive(BASIS), bench.jacobian(cem)
        cotangent = np.random.default_rng(2).normal(size=jacobian.matrix().shape)
        adjoint = adjoint_gradient(
            cem,
            fields,
            jacobian.load_through([sparse.eye_array(len(jacobian.nodes))], [cotangent]),
            bench.motions,
        )
        for m, k in np.ndindex(adjoint.shape):
            alone = bench.motions[k] * (np.arange(5) == m)[:, None]
            mixed = jacobian.mixed_derivative(position_derivative(cem, fields, alone))
            assert np.vdot(cotangent, mixed) == pytest.approx(adjoint[m, k], rel=1e-7)


def four_electrode():
    pairs = adjacent(5, 1.0)
    return Protocol(pairs, np.repeat(np.arange(4), 4), np.tile(pairs, (4, 1)))


def inverse_strength(jacobian, _weights):
    return 1 / np.sum(jacobian**2), -2 * jacobian / np.sum(jacobian**2) ** 2


class SignalOverDrift(Criterion):
    """A criterion as the manual says to write one, with the defaults of its base class."""

    def evaluate(self, model, gradient):
        signal, drift = model.blocks["signal"], model.drift
        matched = np.linalg.solve(np.eye(len(drift)) + drift @ drift.T, signal)
        loss = 1 / np.vdot(signal, matched)
        by_drift = model.by_drift(2 * loss**2 * matched @ (matched.T @ drift))
        return Score(loss), {"signal": -2 * loss**2 * matched} | by_drift


CASES = {
    "new": ({"criterion": SignalOverDrift()}, DESIGN),
    "A": ({}, DESIGN),
    "D": ({"criterion": BY_NAME["D"]}, DESIGN),
    "contact": ({"nuisance": Nuisance.of(contact=0.2)}, DESIGN),
    "shift": ({"nuisance": Nuisance.of(shift=0.002)}, DESIGN),
    "scalp": ({"nuisance": Nuisance.of(scalp=0.1)}, DESIGN),
    "D-nuisance": ({"criterion": BY_NAME["D"], "nuisance": ALL_NUISANCE}, DESIGN),
    "four-electrode": ({}, replace(DESIGN, protocol=four_electrode())),
    "undriven": ({}, replace(DESIGN, protocol=Protocol(adjacent(5, 3.0), undriven=True))),
    "snr": ({"noise": Noise(0.05, 0.02), "nuisance": ALL_NUISANCE}, DESIGN),
    "detect": (
        {"criterion": BY_NAME["detect"], "noise": Noise(0.05, 0.02), "nuisance": ALL_NUISANCE},
        DESIGN,
    ),
    "own": ({"criterion": UserCriterion(inverse_strength), "nuisance": ALL_NUISANCE}, DESIGN),
}


def problem_for(case):
    problem = small_problem(length=0.05 if case in CASES else 0.004)
    brain, changes = problem.conductor.brain, CASES.get(case, CASES["A"])[0]
    probes = Balls(brain, problem.conductor.conductivity, 0.7).probes(brain.tissue_volumes, 8, 0.01)
    return replace(problem, probes=probes, **changes)


def check_gradients(objective, design, step):
    score = objective(design, True)
    south = chart.southern(design.points)
    own = chart.mirrored(design.points, south)
    slope = np.vdot(score.by_points, np.matvec(chart.mirror_jacobian(own, south), DIRECTION))

    def moved(h):
        return objective(design.moved(chart.mirrored(own + h * DIRECTION, south)), False).loss

    assert taylor_order(moved, slope, STEPS * step) > 1.9
    if design.protocol.complete:
        change = np.random.default_rng(3).normal(size=(4, 5))
        change -= change.mean(axis=1, keepdims=True)

        def driven(h):
            return objective(design.driven(design.protocol.currents + h * change), False).loss

        assert taylor_order(driven, np.vdot(score.by_currents, change), STEPS / 300) > 1.9


@pytest.mark.parametrize("case", [*CASES, "short-prior"])
def test_gradient_of_the_remeshed_criterion(case):
    problem, design = problem_for(case), CASES.get(case, CASES["A"])[1]
    mesh = remeshed.mesh_for(problem.conductor, design.points, SELF)

    def objective(trial, gradient):
        return remeshed.evaluate(problem, trial, SELF, gradient=gradient, mesh=mesh).score

    # At 2e-5, some remainders are near rounding. Above that, two cases' are still of third order.
    check_gradients(objective, design, 2e-5 if case in ("shift", "short-prior") else 16e-5)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.quick
def test_gradient_of_the_fast_criterion(case):
    design = CASES[case][1]
    check_gradients(fast_model(problem_for(case), design, np.float64), design, 2e-4)


@pytest.mark.parametrize("model", ["remeshed", "fast"])
def test_gradients_below_the_equator_on_it_and_at_the_lower_pole(model):
    points = chart.from_angles(*np.radians([[30, 90, 98, 125, 180], [40, 270, 320, 235, 0]]))
    problem = replace(small_problem(whole=True), nuisance=ALL_NUISANCE)
    design = DESIGN.moved(points)
    mesh = remeshed.mesh_for(problem.conductor, points, SELF)

    def exact(trial, gradient):
        return remeshed.evaluate(problem, trial, SELF, gradient=gradient, mesh=mesh).score

    check_gradients(
        fast_model(problem, design, np.float64) if model == "fast" else exact, design, 2e-5
    )


@pytest.mark.parametrize("model", ["remeshed", "fast"])
@pytest.mark.parametrize("readings", ["all", "undriven"])
@pytest.mark.parametrize("criterion", ["growth", "alarm", "sites", "A"])
def test_gradients_in_a_living_head_with_a_first_bleed(model, readings, criterion):
    bleed = FirstLesion.ball(np.array([0.03, -0.01, 0.02]), 2e-5, 0.7, None)
    conductor = replace(small_problem(whole=True).conductor, lesion=bleed)
    ways = patterns(conductor, bleed, conductor.conductivity)
    if criterion == "sites":
        ways = of_any(conductor, [bleed, FirstLesion.ball(-bleed.centre, 2e-5, 0.7, None)])
    alarm = GrowthCalled(averaging=Averaging(70, 0.5, 0.3, 6))
    problem = replace(
        small_problem(whole=True),
        conductor=conductor,
        noise=Noise(0.01, 1e-3 * (readings == "all")),
        criterion=alarm if criterion in ("alarm", "sites") else BY_NAME[criterion],
        nuisance=Nuisance.of(**LIVING | {"gain": 0.005}, living=True),
        growth=ways,
    )
    design = (DESIGN, CASES["undriven"][1])[readings == "undriven"]
    mesh = remeshed.mesh_for(conductor, design.points, SELF)

    def exact(trial, gradient):
        return remeshed.evaluate(problem, trial, SELF, gradient=gradient, mesh=mesh).score

    if model == "fast":  # with the steps of its other tests: below 2e-5, remainders are rounding
        check_gradients(fast_model(problem, design, np.float64), design, 2e-4)
    else:
        check_gradients(exact, design, 8e-5)
