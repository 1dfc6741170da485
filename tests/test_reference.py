"""Against a mesh-free series solution on three hemispheres, converged to seven digits."""

import json

import numpy as np
import pytest
from support import QUADRANT, TESTS

import eit_oed

EXACT = json.loads((TESTS / "reference.json").read_text())
ROIS = {"brain": {}, "upper": {"z_min": 0.02}, "quadrant": QUADRANT}
STUDY = {
    "head": {"model": "hemisphere"},
    "electrodes": {key: EXACT[key] for key in ("theta_deg", "phi_deg")},
    "currents": {"amplitude": 1.0},
    "noise": {"std": EXACT["noise_std"]},
    "roi": QUADRANT,
}


def error(found, exact):
    return np.linalg.norm(np.subtract(found, exact)) / np.linalg.norm(exact)


@pytest.mark.parametrize("roi", ROIS)
def test_standard_mesh(roi):
    result, exact = eit_oed.evaluate(STUDY | {"roi": ROIS[roi]}), EXACT["roi"][roi]
    assert result["sqrt_psi"] == pytest.approx(exact["sqrt_psi"], rel=0.02)
    assert result["sqrt_psi_prior"] == pytest.approx(exact["sqrt_psi_prior"], rel=0.01)
    assert 13_000 < result["mesh"]["nodes"] < 17_000
    found, idle = np.array(result["potentials"]), np.array(result["currents"]) == 0
    assert error(found, EXACT["potentials"]) < 0.06
    assert error(found[idle], np.array(EXACT["potentials"])[idle]) < 0.01
    np.testing.assert_allclose(found.sum(axis=1), 0, atol=1e-9)
    if "dpsi_dphi" in exact:
        gradients = [[r["dpsi_dtheta"], r["dpsi_dphi"]] for r in (result, exact)]
        assert error(*gradients) < 0.1


def test_fine_mesh():
    result = eit_oed.evaluate(STUDY | {"mesh": {"resolution": "fine"}})
    assert error(result["potentials"], EXACT["potentials"]) < 0.01
    assert result["sqrt_psi"] == pytest.approx(EXACT["roi"]["quadrant"]["sqrt_psi"], rel=0.01)


def test_default_layout_and_noise_are_the_reference_ones():
    result = eit_oed.evaluate({"head": {"model": "hemisphere"}, "currents": {"amplitude": 1.0}})
    for key in ("theta_deg", "phi_deg"):
        np.testing.assert_allclose([e[key] for e in result["electrodes"]], EXACT[key], atol=1e-9)
    assert result["noise_std"] == pytest.approx(EXACT["noise_std"], rel=0.06)


def test_descent_reaches_the_papers_reduction():
    result = eit_oed.design(
        STUDY | {"search": {"method": "descent", "iterations": 11}, "robustness": {"draws": 0}},
        overrides={"mesh.resolution": "coarse"},
    )
    assert result["reduction"] > 0.23
    assert np.all(np.diff(result["history"]) < 0)


def test_global_search_beats_it():
    result = eit_oed.design(STUDY | {"robustness": {"draws": 0}})
    assert result["reduction"] > 0.31
    layout = {key: [e[key] for e in result["electrodes"]] for key in ("theta_deg", "phi_deg")}
    again = eit_oed.evaluate(STUDY | {"electrodes": layout})
    assert again["sqrt_psi"] == pytest.approx(result["sqrt_psi"], rel=1e-3)
