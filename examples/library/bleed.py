"""A difference image of a bleed.

The difference y between two recordings is about Jκ plus noise, the paper's (3.1). With a prior
covariance Γ, the image is the posterior mean (3.3): ΓJᵀ(JΓJᵀ + η²I)⁻¹y.
"""

import numpy as np
from scipy.spatial.distance import cdist

import eit_oed

NOISE, CENTRE = 2e-6, np.array([0.035, -0.03, 0.035])  # V, and m

model = eit_oed.Model(
    {
        "head": {"model": "adult-whole", "conductivity": "literature"},
        "electrodes": {"count": 24, "impedance": "1.5 kohm"},
        "currents": {"readings": "undriven", "amplitude": "280 uA"},
        "mesh": {"resolution": "coarse"},
    }
)
nodes = model.brain_nodes
bleed = 0.35 * (np.linalg.norm(nodes - CENTRE, axis=1) < 0.017)  # 20 mL of blood, in S/m
difference = model.voltages(bleed) - model.voltages()
difference += np.random.default_rng(0).normal(0, NOISE, len(difference))

jacobian = model.jacobian()
prior = 0.1**2 * np.exp(-cdist(nodes, nodes, "sqeuclidean") / (2 * 0.015**2))  # (5.2)
spread = prior @ jacobian.T
image = spread @ np.linalg.solve(jacobian @ spread + NOISE**2 * np.eye(len(jacobian)), difference)

miss = np.linalg.norm(nodes[image.argmax()] - CENTRE)
model.plot_roi(image).savefig("bleed.png")
print(f"The peak in bleed.png lies {1e3 * miss:.0f} mm from the centre of a bleed of radius 17 mm.")
