"""The library, through its public names alone."""

import runpy

import numpy as np
import pytest
from support import TESTS, run, taylor_order, tiny, write_study

import eit_oed
from eit_oed import InputError

STUDY = tiny(
    head={"model": "adult-whole", "conductivity": "literature"},
    roi={"site": "right putamen"},
    mesh={"size": 0.015, "rim_size": 0.0025},
)
TISSUES = {"scalp": 0.4 + 0.05j, "skull": 0.02 + 0.004j, "csf": 1.7, "grey": 0.4 + 0.1j}
TISSUES |= {"white": 0.2 + 0.03j, "brain": 0.3}
STATES = {"real": {}, "complex": {"admittivity": TISSUES, "contact": 100 + 30j}}
STEPS = np.array([1, 0.5, 0.25])


@pytest.fixture(scope="module")
def model():
    return eit_oed.Model(STUDY)


def random(shape, kind="real"):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    return real + 1j * imaginary if kind == "complex" else real


@pytest.mark.parametrize("kind", STATES)
def test_the_conductivity_jacobian(model, kind):
    state, base = STATES[kind], np.full(len(model.brain_nodes), 0.05)
    change = 0.005 * random(base.shape, kind)
    slope = model.jacobian(base, **state) @ change
    assert taylor_order(lambda h: model.voltages(base + h * change, **state), slope, STEPS) > 1.95


@pytest.mark.parametrize("kind", STATES)
def test_the_contact_jacobian(model, kind):
    state, change = {"contact": 300.0} | STATES[kind], random((6,), kind)

    def voltages(h):
        return model.voltages(**state | {"contact": state["contact"] + h * change})

    assert taylor_order(voltages, model.contact_jacobian(**state) @ change, STEPS) > 1.95


def along_the_scalp(model):
    """Return random tangents, of about 2 µm."""
    step = model.moved(model.positions + 1e-8 * random((6, 3))).positions
    return 200 * (step - model.positions)


@pytest.mark.parametrize("kind", STATES)
def test_the_position_jacobian(model, kind):
    state, step = STATES[kind], along_the_scalp(model)
    slope = np.tensordot(model.position_jacobian(**state), step)

    def voltages(h):
        return model.moved(model.positions + h * step).voltages(**state)

    assert taylor_order(voltages, slope, STEPS) > 1.9


def test_the_score_is_that_of_evaluate_and_has_its_gradient(model):
    score, step = model.score(), along_the_scalp(model)
    assert score.sqrt_psi == pytest.approx(eit_oed.evaluate(STUDY)["sqrt_psi"], rel=1e-12)

    def psi(h):
        return model.moved(model.positions + h * step).score().sqrt_psi ** 2

    assert taylor_order(psi, np.vdot(score.gradient, step), STEPS) > 1.9


def test_a_complex_factor_on_everything_divides_the_voltages(model):
    factor, state = 2 + 0.7j, STATES["complex"]
    scaled = {name: factor * value for name, value in TISSUES.items()}
    found = model.voltages(admittivity=scaled, contact=factor * state["contact"])
    np.testing.assert_allclose(factor * found, model.voltages(**state), rtol=1e-8)


def test_the_posterior_equals_the_dense_formula(model):
    x, jacobian = model.brain_nodes, model.jacobian()
    prior = 0.2**2 * np.exp(-np.sum((x[:, None] - x) ** 2, axis=-1) / (2 * 0.05**2))
    noise = (1e-3 * np.ptp(model.voltages())) ** 2 * np.eye(len(jacobian))
    seen = jacobian @ prior
    explained = np.sum(seen * np.linalg.solve(seen @ jacobian.T + noise, seen), axis=0)
    np.testing.assert_allclose(model.posterior_std(), np.sqrt(0.2**2 - explained), rtol=1e-4)


def a_criterion(jacobian, weights):
    covariance = np.linalg.inv(np.eye(len(weights)) + jacobian.T @ jacobian)
    return weights @ covariance.diagonal(), -2 * jacobian @ covariance * weights @ covariance


@pytest.mark.parametrize("search", [{"starts": 2}, {"method": "descent", "iterations": 2}])
def test_a_users_a_criterion_reproduces_ours(search):
    study = tiny(search=search)
    ours, theirs = eit_oed.design(study), eit_oed.design(study, criterion=a_criterion)
    assert theirs["loss_history"][-1] == pytest.approx(theirs["sqrt_psi"] ** 2, rel=1e-5)
    assert theirs["sqrt_psi"] == pytest.approx(ours["sqrt_psi"], rel=2e-3)
    mine, plain = (eit_oed.Model(study, criterion=c).score() for c in (a_criterion, None))
    assert mine.loss == pytest.approx(plain.sqrt_psi**2, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.voltages(np.zeros(3)), r"shape \(3,\)\. Give it the shape"),
        (lambda m: m.voltages(np.full(len(m.brain_nodes), -1)), "negative"),
        (lambda m: m.voltages(admittivity={"skul": 0.1}), "Did you mean skull"),
        (lambda m: m.jacobian(contact=-1), "positive real part"),
        (lambda m: m.monitor([[1, 2], [1]]), "finite real numbers"),
        (lambda _: eit_oed.Model(None), "Give the path"),
        (lambda m: m.moved(1e3 * m.positions), "in metres"),
        (lambda m: m.moved(1.1 * m.positions), "from the scalp"),
        (lambda m: m.moved(m.positions[[0, 0, 2, 3, 4, 5]]), "electrode 1 and electrode 2"),
        (lambda _: eit_oed.design(tiny(), criterion=lambda *_: 1.0), "must return"),
    ],
)
def test_wrong_arguments(model, call, message):
    with pytest.raises(InputError, match=message):
        call(model)


def test_a_model_cannot_be_changed_and_shows_itself(model):
    with pytest.raises(ValueError, match="read-only"):
        model.mesh.nodes[0] = 0
    with pytest.raises(AttributeError):
        model.positions = None
    assert "adult-whole: 6 electrodes" in model._repr_html_()
    assert model.plot_layout().axes
    assert {model.mesh.tissue_names[t] for t in np.unique(model.mesh.tissues)} >= {"skull", "white"}


def test_every_rank_gets_the_whole_arrays(model, tmp_path):
    code = f"""import eit_oed, numpy, mpi4py.MPI
m, state = eit_oed.Model({STUDY}), {STATES["complex"]}
arrays = m.voltages(**state), m.jacobian(**state), m.position_jacobian(), m.score().gradient
numpy.savez(f"{tmp_path}/{{mpi4py.MPI.COMM_WORLD.rank}}", *arrays)"""
    done, state = run(program=("-c", code), ranks=2), STATES["complex"]
    assert done.returncode == 0, done.stderr
    own = model.voltages(**state), model.jacobian(**state), model.position_jacobian()
    for rank in (0, 1):
        arrays = np.load(tmp_path / f"{rank}.npz").values()
        for found, expected in zip(arrays, (*own, model.score().gradient), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


def test_a_preview_solves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("eit_oed.fem.solver.Solver.__init__", None)
    picture = eit_oed.preview(write_study(tmp_path / "s.toml", STUDY), tmp_path)
    assert picture.stat().st_size > 50_000
    with pytest.raises(InputError, match="--force"):
        eit_oed.preview(STUDY, tmp_path)


@pytest.mark.parametrize(
    ("name", "holds"),
    [
        ("forward", lambda found: found["orders"].min() > 1.9),
        ("criterion", lambda found: found["last"] < found["first"] / 2),
        ("bleed", lambda found: found["bleed"][found["image"].argmax()] > 0),
        ("current", lambda found: found["strength"][120, 120] == pytest.approx(0.05, rel=0.2)),
    ],
)
def test_the_examples(tmp_path, monkeypatch, name, holds):
    monkeypatch.chdir(tmp_path)
    assert holds(runpy.run_path(TESTS.parent / f"examples/library/{name}.py"))
