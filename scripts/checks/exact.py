"""Give the errors against the series solutions of the tests, at each resolution."""

import numpy as np
import test_reference as hemisphere
import test_sphere as sphere
from common.runner import row

import eit_oed


def main() -> None:
    """Print the worst error over the ROIs, for potentials, √Ψ and its gradient."""
    row("Head", "Resolution", "All potentials", "Undriven", "√Ψ", "Gradient")
    for case in (hemisphere, sphere):
        for resolution in ("coarse", "standard", "fine"):
            errors, mesh = [], {"resolution": resolution}
            for name, roi in case.ROIS.items():
                found = eit_oed.evaluate(case.STUDY | {"roi": roi, "mesh": mesh})
                exact, potentials = case.EXACT["roi"][name], case.EXACT["potentials"]
                slopes = [[r.get("dpsi_dtheta"), r.get("dpsi_dphi")] for r in (found, exact)]
                errors.append(
                    [
                        sphere.error(found["potentials"], potentials),
                        sphere.undriven_error(found, potentials),
                        sphere.error(found["sqrt_psi"], exact["sqrt_psi"]),
                        sphere.error(*slopes) if "dpsi_dphi" in exact else 0.0,
                    ]
                )
            worst = (f"{100 * error:.2g} %" for error in np.max(errors, axis=0))
            row(case.STUDY["head"]["model"], resolution, *worst)


if __name__ == "__main__":
    main()
