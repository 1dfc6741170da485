"""Whole heads against series solutions on concentric spheres."""

import json

import numpy as np
import pytest
import series
from support import TESTS, positions

import eit_oed
from eit_oed.arrays import unit

EXACT = json.loads((TESTS / "reference_sphere.json").read_text())
STUDY = {
    "head": {
        "model": "sphere",
        "radii": [0.090, 0.083, 0.077, 0.075],
        "conductivity": {"scalp": 0.44, "skull": 0.018, "csf": 1.79, "brain": 0.25},
    },
    "electrodes": {"theta_deg": EXACT["theta_deg"], "phi_deg": EXACT["phi_deg"], "contact": 100.0},
    "noise": {"std": EXACT["noise_std"]},
}
ROIS = {
    "upper_quadrant": {"x_min": 0.0, "y_max": 0.0, "z_min": 0.02},
    "lower_quadrant": {"x_min": 0.0, "y_max": 0.0, "z_max": -0.02},
}
OTHERS = {
    "thin CSF": ([0.085, 0.080, 0.073, 0.072], [0.41, 0.02, 1.71, 0.35]),
    "thick CSF": ([0.095, 0.086, 0.081, 0.076], [0.3, 0.01, 1.5, 0.2]),
    "no CSF": ([0.080, 0.074, 0.069], [0.2, 0.06, 0.2]),
}


def error(found, exact):
    return np.linalg.norm(np.subtract(found, exact)) / np.linalg.norm(exact)


def undriven_error(result, exact):
    idle = np.array(result["currents"]) == 0
    rows = [np.array(u)[idle].reshape(len(idle), -1) for u in (result["potentials"], exact)]
    return error(*(u - u.mean(axis=1, keepdims=True) for u in rows))


def against_the_series(name, resolution="standard"):
    """Return the errors of the undriven potentials and of √Ψ. One electrode is at θ = 180°."""
    radii, sigma = OTHERS[name]
    tissues = ("scalp", "skull", "csf", "brain") if len(radii) > 3 else ("scalp", "skull", "brain")
    turn = 40 * list(OTHERS).index(name)
    result = eit_oed.evaluate(
        {
            "head": {
                "model": "sphere",
                "radii": radii,
                "conductivity": dict(zip(tissues, sigma, strict=True)),
            },
            "electrodes": {
                "theta_deg": [140, 0, 50, 75, 90, 110, 150, 180],
                "phi_deg": [phi + turn for phi in (300, 0, 200, 330, 80, 250, 120, 0)],
                "contact": 1.0,
            },
            "roi": {"x_min": 0.0, "z_max": 0.0},
            "noise": {"std": 2e-5},
            "mesh": {"resolution": resolution},
        }
    )
    layout = unit(positions(result)), np.array(result["currents"])
    exact = series.solve(radii, sigma, *layout, 2e-5, lambda x: (x[:, 0] > 0) & (x[:, 2] < 0))
    return undriven_error(result, exact[0]), abs(result["sqrt_psi"] / exact[1] - 1)


@pytest.mark.parametrize("roi", ROIS)
def test_four_layers_at_standard(roi):
    result, exact = eit_oed.evaluate(STUDY | {"roi": ROIS[roi]}), EXACT["roi"][roi]
    assert undriven_error(result, EXACT["potentials"]) < 0.005
    assert result["sqrt_psi"] == pytest.approx(exact["sqrt_psi"], rel=0.02)
    assert result["sqrt_psi_prior"] == pytest.approx(exact["sqrt_psi_prior"], rel=0.01)
    assert error(*[[r["dpsi_dtheta"], r["dpsi_dphi"]] for r in (result, exact)]) < 0.06


def test_four_layers_at_fine():
    result = eit_oed.evaluate(
        STUDY | {"roi": ROIS["lower_quadrant"], "mesh": {"resolution": "fine"}}
    )
    assert result["sqrt_psi"] == pytest.approx(EXACT["roi"]["lower_quadrant"]["sqrt_psi"], rel=0.01)


@pytest.mark.parametrize("name", OTHERS)
def test_other_radii_and_layouts(name):
    potentials, sqrt_psi = against_the_series(name)
    assert potentials < 0.02
    assert sqrt_psi < 0.04
