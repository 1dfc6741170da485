"""Locate a ball in each quadrant, and reconstruct with the adapted layout over ten noise seeds."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from runner import ROOT, row

import eit_oed

BLEED = ROOT / "examples/haemorrhage.toml"


def miss(result: Any, centre: list[float]) -> str:
    """Return how far the anomaly is from a centre, in mm."""
    if result["anomaly"] is None:
        return "none found"
    return f"{1e3 * np.linalg.norm(np.subtract(result['anomaly']['centroid'], centre)):.1f}"


def locate(folder: Path) -> None:
    """A ball of 18 mm and 2 S/m in each quadrant, with true contacts as assumed and 30 % off."""
    row("Centre (mm)", "Miss (mm)", "Contacts 30 % off", "Anomalies without the ball")
    for seed, (x, y) in enumerate([(1, -1), (-1, -1), (-1, 1), (1, 1)]):
        centre, misses, false = [0.032 * x, 0.038 * y, 0.036], [], 0
        for off, contacts in enumerate([1000, [700, 1300, 1300, 700] * 3]):
            study = {
                "inclusion": [{"center": centre, "radius": 0.018, "conductivity": 2.0}],
                "simulation": {"contact": contacts},
                "noise": {"seed": 2 * seed + off},
            }
            eit_oed.simulate(study, folder, force=True)
            misses.append(
                miss(eit_oed.reconstruct(study, data=folder / "measurements.csv"), centre)
            )
            false += bool(eit_oed.reconstruct(study, data=folder / "baseline.csv")["anomaly"])
        row([round(1e3 * c) for c in centre], *misses, false)


def gain(_: Path) -> None:
    """For each seed: adapt once from the symmetric layout, and measure again with fresh noise."""
    row("Seed", "L² error, symmetric", "Adapted", "Miss (mm), symmetric", "Adapted")
    for seed in range(10):
        with tempfile.TemporaryDirectory() as name:
            first, second = Path(name, "first"), Path(name, "second")
            result = eit_oed.adapt(
                BLEED, first, overrides={"noise.seed": seed, "robustness.draws": 0}
            )
            moved = {"electrodes.file": first / "electrodes.tsv", "noise.seed": 100 + seed}
            eit_oed.simulate(BLEED, second, overrides=moved)
            again = eit_oed.reconstruct(BLEED, data=second / "measurements.csv", overrides=moved)
        both, centre = (result["rounds"][0], again), result["study"]["inclusion"][0]["center"]
        row(seed, *(f"{r['true_error']:.3e}" for r in both), *(miss(r, centre) for r in both))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or ("locate", "gain"):
            {"locate": locate, "gain": gain}[part](Path(scratch))
