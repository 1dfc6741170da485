"""The current's path through a head, from one temple to the other."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import eit_oed

model = eit_oed.Model(
    {
        "head": {"model": "adult-whole", "conductivity": "literature"},
        "electrodes": {"theta_deg": [70, 70], "phi_deg": [0, 180], "impedance": "1.5 kohm"},
        "currents": {"amplitude": "1 mA", "frequency": "10 kHz"},
    }
)
x, z = np.meshgrid(np.linspace(-0.09, 0.09, 240), np.linspace(-0.07, 0.11, 240))
plane = np.column_stack([x.ravel(), np.full(x.size, model.positions[:, 1].mean()), z.ravel()])
density = model.current_density(plane)[0].reshape(*x.shape, 3)  # of the first pattern
strength = np.linalg.norm(density, axis=2)
print(f"At the centre, the current density is {strength[120, 120]:.3f} A/m².")

figure, axes = plt.subplots(figsize=(6, 4.6), layout="constrained")
shown = axes.pcolormesh(1e3 * x, 1e3 * z, strength, norm=LogNorm(0.003, 3), cmap="magma")
axes.streamplot(1e3 * x, 1e3 * z, density[..., 0], density[..., 2], color="white", linewidth=0.5)
axes.plot(*1e3 * model.positions[:, ::2].T, "o", color="tab:cyan")
axes.set(aspect="equal", xlabel="x (mm)", ylabel="z (mm)")
figure.colorbar(shown, label="Current density (A/m²)")
figure.savefig("current.png", dpi=110)
