"""The library inside the head: potentials, current densities, cells and a prior of one's own."""

from dataclasses import replace

import numpy as np
import pytest
import series
from scipy.spatial.distance import cdist
from support import run, taylor_order, tiny
from test_sphere import error

import eit_oed
from eit_oed import InputError
from eit_oed.arrays import unit

RADII, SIGMA = [0.080, 0.074, 0.069], {"scalp": 0.4, "skull": 0.02, "brain": 0.25}
SPHERE = {
    "head": {"model": "sphere", "radii": RADII, "conductivity": SIGMA},
    "electrodes": {"theta_deg": [20, 80, 120, 150], "phi_deg": [0, 100, 200, 300], "contact": 1.0},
}
MIXED = tiny(head={"conductivity": "literature"})


@pytest.fixture(scope="module")
def model():
    return eit_oed.Model(MIXED)


@pytest.mark.parametrize(
    ("mesh", "of_density"), [({}, 0.06), ({"size": 0.011, "rim_size": 0.002, "degree": 2}, 0.02)]
)
def test_potential_and_current_density_in_a_sphere(mesh, of_density):
    model, rng = eit_oed.Model(SPHERE | {"mesh": mesh}), np.random.default_rng(0)
    x = unit(rng.normal(size=(300, 3))) * rng.uniform(0.005, 0.055, (300, 1))

    def exact(points):
        layers = RADII, list(SIGMA.values())
        return series.in_the_brain(*layers, unit(model.positions), model.patterns, points)

    def centred(u):
        return u - u.mean(axis=1, keepdims=True)

    assert error(centred(model.potential(x)), centred(exact(x))) < 0.02
    gradient = np.stack([exact(x + h) - exact(x - h) for h in 1e-5 * np.eye(3)], axis=2) / 2e-5
    assert error(model.current_density(x), -SIGMA["brain"] * gradient) < of_density


def test_the_current_that_enters_crosses_the_head_through_all_its_tissues():
    study = {"head": {"model": "adult-whole", "conductivity": "literature"}}
    model = eit_oed.Model(study | {"electrodes": {"theta_deg": [70, 70], "phi_deg": [0, 180]}})
    edge = np.arange(-0.15, 0.15, 0.001)
    planes = [np.stack(np.meshgrid(x, edge, edge), -1).reshape(-1, 3) for x in (-0.01, 0.003, 0.02)]
    crossing = [-1e-6 * np.nansum(model.current_density(plane)[0, :, 0]) for plane in planes]
    assert np.mean(crossing) == pytest.approx(model.patterns[0, 0], rel=0.02)


@pytest.mark.quick
def test_points_outside_are_nan_and_bad_ones_are_refused(model):
    nodes = model.mesh.nodes[::50]
    assert np.isfinite(model.potential(nodes)).all()
    assert np.isnan(model.current_density([[0, 0, 0.2]])).all()
    assert model.potential(np.empty((0, 3))).shape == (5, 0)
    for points, words in (([0, 0, 0.03], r"shape \(1, 3\)"), (1e3 * nodes, "in metres")):
        with pytest.raises(InputError, match=words):
            model.potential(points)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_jacobian_by_cells_passes_a_taylor_test(model, degree):
    model = model if degree == 1 else eit_oed.Model(MIXED, {"mesh.degree": 2})
    forward, protocol = model._experiment.forwards[0], model._experiment.design.protocol
    medium = forward.conductor.medium(forward.mesh)
    change = medium.sigma.min(axis=1) * np.random.default_rng(0).uniform(size=len(medium.sigma))

    def volts(h):
        changed = replace(medium, sigma=medium.sigma + h * change[:, None])
        return protocol.measure(forward.solve(changed).resistance)

    assert taylor_order(volts, model.cell_jacobian() @ change, [0.02, 0.01, 0.005]) > 1.9


def test_ranks_get_the_same_whole_arrays():
    code = f"""
import eit_oed, numpy as np
from mpi4py import MPI
both, alone = (eit_oed.Model({MIXED!r}, comm=c) for c in (MPI.COMM_WORLD, MPI.COMM_SELF))
x = np.vstack([alone.mesh.nodes[::7], [[0, 0, 0.3]]])
for call in (lambda m: m.potential(x), lambda m: m.current_density(x), lambda m: m.cell_jacobian()):
    np.testing.assert_allclose(call(both), a := call(alone), atol=1e-8 * np.nanmax(np.abs(a)))
"""
    done = run(program=("-c", code), ranks=2)
    assert done.returncode == 0, done.stderr


def gaussian(x, y):
    return 0.2**2 * np.exp(-cdist(x, y, "sqeuclidean") / (2 * 0.05**2))


def lopsided(x, y):
    return gaussian(x, y) * np.outer(x[:, 0] > 0.02, y[:, 0] > 0.02)


def rough(x, y):
    return 0.1**2 * np.exp(-cdist(x, y) / 0.03)


@pytest.mark.parametrize("prior", [gaussian, lopsided, rough])
def test_an_own_prior_gives_the_posterior_of_the_dense_formula(prior):
    model = eit_oed.Model(tiny(noise={"std": 1e-4}), {"mesh.size": 0.007}, prior=prior)
    gamma, jacobian = prior(model.brain_nodes, model.brain_nodes), model.jacobian()
    seen = jacobian @ gamma
    posterior = gamma - seen.T @ np.linalg.solve(seen @ jacobian.T + 1e-8 * np.eye(len(seen)), seen)
    assert (model._experiment.setup.priors[0].modes is None) == (prior is rough)
    np.testing.assert_allclose(model.posterior_std() ** 2, posterior.diagonal(), atol=1e-7)
    psi = model._experiment.setup.weights[0].multiply(posterior).sum()
    assert model.score().sqrt_psi == pytest.approx(np.sqrt(psi), rel=1e-5)


def test_a_design_follows_an_own_prior_and_its_folder_knows_it(tmp_path):
    study = tiny(roi={})
    own = eit_oed.design(study, tmp_path, prior=lopsided)
    assert own["sqrt_psi"] < own["history"][0]
    assert np.mean([e["position"][0] for e in own["electrodes"]]) > 0.02
    with pytest.raises(InputError, match="prior_code"):
        eit_oed.design(study, tmp_path, prior=gaussian)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (np.eye(3), "Give a function"),
        (lambda x, y: np.ones(len(x)), "of the shape"),
        (lambda x, y: 1 - 400 * cdist(x, y, "sqeuclidean"), "no covariance"),
        (lambda x, y: 0 * cdist(x, y), "no covariance"),
    ],
)
def test_what_is_no_covariance_is_refused(prior, words):
    with pytest.raises(InputError, match=words):
        eit_oed.Model(tiny(), prior=prior)
