"""Predict the voltages measured on ten people's scalps, with `adult-whole` and nothing tuned."""

import os
from pathlib import Path

import numpy as np

import eit_oed


def misfit(folder: Path) -> tuple[float, float]:
    """Return the one scale factor that fits best, and the relative 2-norm of what is left."""
    lines = (folder / "nominal_electrodes.tsv").read_text().splitlines()[1:33]
    names = [line.split()[0].split("/")[-1] for line in lines]
    head = {"model": "adult-whole", "conductivity": "literature"}
    study = {"head": head, "electrodes": {"names": names, "radius": 0.005}, "noise": {"std": 1e-6}}
    # Row m has the potentials for one ampere from electrode m to the first.
    unit = np.vstack([np.zeros(32), np.divide(eit_oed.evaluate(study)["potentials"], -1e-3)])
    table = np.loadtxt(folder / "healthy_2kHz.csv", delimiter=",", skiprows=1)
    source, sink, plus = table[:, :3].T.astype(int) - 1
    both = np.stack([table[:, 4] * (unit[source, plus] - unit[sink, plus]), table[:, 5]])
    injection = 32 * source + sink
    for key in np.unique(injection):  # the readings do not fit their stated reference
        both[:, injection == key] -= both[:, injection == key].mean(axis=1, keepdims=True)
    model, measured = both
    scale = model @ measured / (model @ model)
    return scale, np.linalg.norm(scale * model - measured) / np.linalg.norm(measured)


if __name__ == "__main__":
    factor, left = misfit(Path(os.environ["EIT_OED_DATA"], "measured/scalp"))
    print(f"After a scale factor of {factor:.2f}, the model misses by {100 * left:.1f} %.")
