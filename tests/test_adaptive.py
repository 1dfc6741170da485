"""TV reconstruction, simulated data and the redesign."""

import nibabel
import numpy as np
import pytest
from support import TESTS, positions, small_design, small_problem, taylor_order, tiny

import eit_oed
from eit_oed.bayes import tv
from eit_oed.fem.domain import Domain
from eit_oed.fem.variation import TotalVariation
from eit_oed.geometry import regions
from eit_oed.imaging import reconstruction
from eit_oed.models import remeshed
from eit_oed.runtime.parallel import SELF

CENTRE = [0.035, -0.04, 0.036]
BALL = {"center": CENTRE, "radius": 0.018, "conductivity": 2.0}
STUDY = tiny(
    electrodes={"count": 12},
    roi={},
    mesh={"size": 0.009, "rim_size": 0.0025},
    inclusion=[BALL],
    tv={"linearisations": 2},
)


def miss(result, centre=CENTRE):
    return np.linalg.norm(np.subtract(result["anomaly"]["centroid"], centre))


@pytest.fixture(scope="module")
def toy():
    conductor = small_problem().conductor
    mesh = remeshed.mesh_for(conductor, small_design().points, SELF)
    rng = np.random.default_rng(0)
    free = reconstruction.free_nodes(conductor, mesh)
    variation = TotalVariation(
        Domain(mesh, 1, SELF), free, rng.uniform(1, 3, len(mesh.cells)), 1e-3
    )
    size = len(variation.interior)
    return conductor.brain, variation, rng.normal(size=(12, size)), 9 * rng.normal(size=12)


def test_theta_gives_the_gradient_of_the_total_variation(toy):
    _, variation, a, _ = toy
    kappa, direction = a[:2]
    theta = np.linalg.inv(variation.inverse(kappa)(np.eye(len(kappa))))
    slope = direction @ theta @ kappa
    assert (
        taylor_order(lambda h: variation.value(kappa + h * direction), slope, [1e-3, 5e-4]) > 1.95
    )


def test_mean_and_covariance_equal_the_dense_formulas(toy):
    brain, variation, a, b = toy
    inverse = variation.inverse(a[0])
    covariance = np.linalg.inv(a.T @ a + 300 * np.linalg.inv(inverse(np.eye(a.shape[1]))))
    step = tv.lagged_diffusivity_step(a, b, inverse, 300.0)
    np.testing.assert_allclose(step.mean, covariance @ a.T @ b, rtol=1e-6, atol=1e-9)

    nodes = variation.interior[variation.interior < len(brain.nodes)]
    dense = np.zeros((len(brain.nodes),) * 2)
    dense[np.ix_(nodes, nodes)] = covariance[: len(nodes), : len(nodes)]
    weight = brain.mass_matrix(regions.ball(CENTRE, 0.04))
    prior = tv.marginal(
        step, nodes, weight, tv.marginal_diagonals(step, nodes, weight, variation.inverse_entries)
    )
    np.testing.assert_allclose(prior.covariance(np.eye(len(dense))), dense, atol=1e-8 * dense.max())
    np.testing.assert_allclose(prior.variance, dense.diagonal(), rtol=1e-7)
    assert prior.expected_norm == pytest.approx(np.trace(weight @ dense), rel=1e-7)


def test_extrapolated_steps_reach_the_minimum_sooner(toy):
    _, variation, a, b = toy
    a = 30 * a

    def after(steps, *, extrapolated):
        earlier, kappa = (
            None,
            tv.lagged_diffusivity_step(a, b, variation.inverse(0 * a[0]), 3e3).mean,
        )
        for _ in range(steps):
            inverse = variation.inverse(kappa, earlier if extrapolated else None)
            earlier, kappa = kappa, tv.lagged_diffusivity_step(a, b, inverse, 3e3).mean
        return np.sum((a @ kappa - b) ** 2) / 2 + 3e3 * variation.value(kappa)

    assert after(10, extrapolated=True) < after(20, extrapolated=False)


def test_a_speck_is_not_the_anomaly():
    brain = small_problem().conductor.brain
    change = 0.1 * regions.ball([0.015, -0.02, 0.03], 0.025)(brain.nodes)
    change[0] = -1
    centroid, _, peak = reconstruction.anomaly(brain, change)
    assert peak == 0.1
    np.testing.assert_allclose(centroid, [0.015, -0.02, 0.03], atol=0.004)


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    contacts = {"contact": [700, 1300, 1300, 700] * 3}
    return folder, eit_oed.simulate(STUDY | {"simulation": contacts}, folder)


def test_ball_is_found_although_the_contacts_are_off(simulated, tmp_path):
    folder, simulation = simulated
    result = eit_oed.reconstruct(STUDY, tmp_path, data=folder / "measurements.csv")
    assert simulation["mesh"]["nodes"] > 1.5 * result["mesh"]["nodes"]
    assert miss(result) < 0.008
    assert result["anomaly"]["peak"] > 0
    assert 0.7 < result["misfit"] < 1.3
    assert np.all(np.diff(result["functional"], axis=1) < 0)
    image = nibabel.load(tmp_path / "reconstruction.nii.gz")
    voxels = np.argwhere(image.get_fdata() > image.get_fdata().max() / 2)
    centroid = nibabel.affines.apply_affine(image.affine, voxels).mean(axis=0)
    np.testing.assert_allclose(centroid / 1e3, result["anomaly"]["centroid"], atol=0.002)


def test_without_a_baseline_a_ball_has_no_ghost_and_a_wrong_scale_is_no_change(tmp_path):
    study, quick = TESTS.parent / "examples/paper/tv-symmetric.toml", {"tv.linearisations": 2}
    eit_oed.simulate(study, tmp_path)
    data = tmp_path / "measurements.csv"
    result = eit_oed.reconstruct(study, data=data, overrides=quick)
    assert miss(result, [0.027, -0.032, 0.036]) < 0.01
    assert result["anomaly"]["peak"] > 0
    wrong = quick | {"head.conductivity": {"scalp": 0.3, "skull": 0.09, "brain": 0.3}}
    healthy = eit_oed.reconstruct(study, data=tmp_path / "baseline.csv", overrides=wrong)
    assert not healthy["change_detected"]


def test_difference_data(simulated):
    folder, _ = simulated
    result = eit_oed.reconstruct(
        STUDY, data=folder / "measurements.csv", baseline=folder / "baseline.csv"
    )
    assert miss(result) < 0.012  # the noise of two tables adds up


def test_a_new_wound_moves_the_design_but_not_the_measured_layout(simulated):
    wound = {"center": simulated[1]["electrodes"][2]["position"], "radius": 0.015}
    study = STUDY | {"electrodes": {"count": 12, "keep_out": [wound]}}
    (found,) = eit_oed.adapt(study, data=simulated[0] / "measurements.csv")["rounds"]
    assert miss(found) < 0.008
    assert np.linalg.norm(positions(found) - wound["center"], axis=1).min() > 0.015 + 0.0075


def test_healthy_data_give_no_anomaly(simulated):
    result = eit_oed.reconstruct(STUDY, data=simulated[0] / "baseline.csv")
    assert (result["anomaly"], result["gamma"], result["change_detected"]) == (None, None, False)
    assert "no change" in result["warnings"][0]


def test_contacts_can_be_updated(simulated):
    options = {"tv.update_contacts": True, "tv.gamma": 2e4}
    result = eit_oed.reconstruct(STUDY, data=simulated[0] / "measurements.csv", overrides=options)
    contacts = np.reshape(result["contacts"], (3, 4))
    assert np.all(contacts[:, [0, 3]].max() < contacts[:, 1:3])
    assert result["gamma"] == 2e4


def test_an_ischaemic_ball_from_four_electrode_rows(tmp_path):
    """The instrument reads neither the driven electrodes nor the faulty electrode 3."""
    good = [m for m in range(1, 13) if m != 3]
    rows = ["source,sink,plus,minus"]
    for source, sink in zip(good, np.roll(good, 4), strict=True):
        idle = [m for m in good if m not in (source, sink)]
        rows += [f"{source},{sink},{a},{b}" for a, b in zip(idle, np.roll(idle, 3), strict=True)]
    (tmp_path / "protocol.csv").write_text("\n".join(rows))
    centre = [-0.035, 0.04, 0.036]
    study = STUDY | {
        "currents": {"pattern": tmp_path / "protocol.csv"},
        "inclusion": [{"center": centre, "radius": 0.018, "conductivity": 0.02}],
        "noise": {"relative": 2e-4},
    }
    eit_oed.simulate(study, tmp_path / "data")
    result = eit_oed.reconstruct(study, data=tmp_path / "data" / "measurements.csv")
    assert miss(result, centre) < 0.008
    assert -0.2 < result["anomaly"]["peak"] < 0


def test_noise_is_seeded_and_of_the_stated_size(tmp_path):
    def volts(name, seed):
        study = tiny(electrodes={"count": 12}, noise={"std": 0.01, "seed": seed})
        eit_oed.simulate(study, tmp_path / name)
        return np.loadtxt(tmp_path / name / "baseline.csv", delimiter=",", skiprows=1)[:, 3:]

    first = volts("a", 1)
    np.testing.assert_array_equal(first, volts("b", 1))
    assert np.std(first - volts("c", 2)) == pytest.approx(0.01 * np.sqrt(2), rel=0.2)


@pytest.mark.parametrize("search", [{"starts": 2}, {"method": "descent", "iterations": 2}])
def test_adapting_draws_the_electrodes_to_the_ball(simulated, search):
    result = eit_oed.adapt(STUDY | {"search": search}, data=simulated[0] / "measurements.csv")
    (found,) = result["rounds"]
    assert found["reduction"] > 0

    def distance(key):
        return np.median([np.linalg.norm(np.subtract(e["position"], CENTRE)) for e in found[key]])

    assert distance("electrodes") < distance("electrodes_initial")


def test_each_round_starts_where_the_last_ended(tmp_path):
    study = tiny(inclusion=[BALL], noise={"relative": 2e-4}, tv={"linearisations": 1})
    first, second = eit_oed.adapt(study, tmp_path, rounds=2)["rounds"]
    assert second["electrodes_initial"] == first["electrodes"]
    assert {"gamma", "anomaly", "history", "true_error"} <= set(second)
    assert (tmp_path / "report.html").read_text().count("new layout") == 2
