"""A design for a criterion of one's own.

With a whitened Jacobian B, the posterior covariance (3.2) is Γ = (I + BᵀB)⁻¹. The paper minimises
Ψ = tr(WΓ). Here the loss is tr((WΓ)²), which weighs the worst seen patterns more. Since
dΓ = −Γ (dBᵀB + BᵀdB) Γ, its derivative by B is −4 BΓWΓWΓ.
"""

import numpy as np
from numpy.typing import NDArray

import eit_oed


def squared_trace(jacobian: NDArray, weights: NDArray) -> tuple[float, NDArray]:
    """Return tr((WΓ)²) and its derivative."""
    covariance = np.linalg.inv(np.eye(len(weights)) + jacobian.T @ jacobian)
    weighted = weights[:, None] * covariance
    return float(np.sum(weighted * weighted.T)), -4 * jacobian @ covariance @ weighted @ weighted


study = {
    "electrodes": {"count": 8},
    "roi": {"center": [0.03, -0.03, 0.04], "radius": 0.02},
    "mesh": {"resolution": "coarse"},
    "search": {"starts": 2},
    "robustness": {"draws": 0},
}
result = eit_oed.design(study, criterion=squared_trace)
first, *_, last = result["loss_history"]
print(f"The loss falls by {1 - last / first:.0%}, and √Ψ by {result['reduction']:.0%}.")
