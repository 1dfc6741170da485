"""Compare `standard` with a much finer mesh, away from the reference study."""

import numpy as np

import eit_oed
from checks.meshing import random_layout
from eit_oed.geometry import builtin, chart, layouts
from eit_oed.geometry.clearance import Constraints

TRUTH = {"size": 0.0042, "rim_size": 0.001, "degree": 2}


def main() -> None:
    """Print the relative errors of potentials, √Ψ and the gradient, in per cent."""
    constraints = Constraints([builtin.adult()], 0.0075, 0.002)
    cases = {
        "gathered over the quadrant": (layouts.quadrant(12, constraints), {}),
        "8 electrodes, skull 0.02 S/m": (layouts.symmetric(8, constraints), {"skull": 0.02}),
        "random, scalp 0.44, skull 0.01, brain 0.33": (
            random_layout(constraints, 30),
            {"scalp": 0.44, "skull": 0.01, "brain": 0.33},
        ),
    }
    print("| Case | All potentials | Without current | √Ψ | Gradient |")
    for name, (points, conductivity) in cases.items():
        assert points is not None
        theta, phi = np.degrees(chart.to_angles(points)).tolist()
        study = {
            "head": {"conductivity": conductivity},
            "electrodes": {"theta_deg": theta, "phi_deg": phi},
            "roi": {"x_min": 0, "y_max": 0, "z_min": 0.02},
            "noise": {"std": 5e-4},
        }
        results = [eit_oed.evaluate(study | {"mesh": mesh}) for mesh in ({}, TRUTH)]
        idle = np.array(results[0]["currents"]) == 0
        quantities = [
            [np.array(r["potentials"]) for r in results],
            [np.array(r["potentials"])[idle] for r in results],
            [np.array(r["sqrt_psi"]) for r in results],
            [np.array([r["dpsi_dtheta"], r["dpsi_dphi"]]) for r in results],
        ]
        errors = [np.linalg.norm(found - true) / np.linalg.norm(true) for found, true in quantities]
        print(f"| {name} | " + " | ".join(f"{100 * e:.2f} %" for e in errors) + " |", flush=True)


if __name__ == "__main__":
    main()
