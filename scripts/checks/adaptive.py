"""Locate balls in each quadrant and at random, and compare the adapted layout with the first."""

import sys
import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from common.runner import ROOT, row

import eit_oed
from eit_oed.arrays import Floats
from eit_oed.geometry import builtin, chart
from eit_oed.geometry.tissues import BRAIN

BLEED = ROOT / "examples/haemorrhage.toml"
RADIUS = 0.018


def ball(centre: list[float]) -> list[dict[str, Any]]:
    """Return a study's inclusions: one ball of 2 S/m."""
    return [{"center": centre, "radius": RADIUS, "conductivity": 2.0}]


def offset(result: Any, centre: list[float]) -> Floats:
    """Return the step from a centre to the anomaly in mm, which is infinite if none was found."""
    found = result["anomaly"]["centroid"] if result["anomaly"] else np.full(3, np.inf)
    return 1e3 * np.subtract(found, centre)


def miss(result: Any, centre: list[float]) -> str:
    """Return how far the anomaly is from a centre, in mm."""
    return f"{np.linalg.norm(offset(result, centre)):.1f}"


def before_and_after(seed: int, settings: dict[str, Any]) -> tuple[Any, Any]:
    """Reconstruct with the symmetric layout, then with the adapted one and fresh noise."""
    with tempfile.TemporaryDirectory() as name:
        first, second = Path(name, "first"), Path(name, "second")
        start = settings | {"noise.seed": seed, "robustness.draws": 0}
        result = eit_oed.adapt(BLEED, first, overrides=start)
        moved = settings | {"electrodes.file": first / "electrodes.tsv", "noise.seed": 100 + seed}
        eit_oed.simulate(BLEED, second, overrides=moved)
        again = eit_oed.reconstruct(BLEED, data=second / "measurements.csv", overrides=moved)
    return result["rounds"][0], again


def random_centres() -> Iterator[list[float]]:
    """Yield centres at 0.5 to 0.75 of the brain's radius, of balls that lie wholly within it."""
    rng, head = np.random.default_rng(0), builtin.adult()
    around = RADIUS * chart.directions(chart.spiral(200))
    while True:
        point = chart.from_angles(np.arccos(rng.uniform(size=1)), rng.uniform(0, 2 * np.pi, 1))
        centre = rng.uniform(0.5, 0.75) * head.surface(point, BRAIN)[0]
        outline = centre + np.vstack([around, -around])
        if centre[2] > RADIUS and np.all(head.layer_at(outline) == BRAIN):
            yield centre.tolist()


def locate() -> None:
    """A ball in each quadrant, with true contacts as assumed and 30 % off."""
    row("Centre (mm)", "Miss (mm)", "Contacts 30 % off", "Anomalies without the ball")
    for seed, (x, y) in enumerate([(1, -1), (-1, -1), (-1, 1), (1, 1)]):
        centre, misses, false = [0.032 * x, 0.038 * y, 0.036], [], 0
        for off, contacts in enumerate([1000, [700, 1300, 1300, 700] * 3]):
            study = {
                "inclusion": ball(centre),
                "simulation": {"contact": contacts},
                "noise": {"seed": 2 * seed + off},
            }
            with tempfile.TemporaryDirectory() as folder:
                eit_oed.simulate(study, folder)
                changed, healthy = (
                    eit_oed.reconstruct(study, data=Path(folder, table))
                    for table in ("measurements.csv", "baseline.csv")
                )
            misses.append(miss(changed, centre))
            false += bool(healthy["anomaly"])
        row([round(1e3 * c) for c in centre], *misses, false)


def anywhere() -> None:
    """24 balls at random, each with its own noise, summed up by their height."""
    centres = list(islice(random_centres(), 24))
    offsets = np.array(
        [
            [
                offset(result, centre)
                for result in before_and_after(seed, {"inclusion": ball(centre)})
            ]
            for seed, centre in enumerate(centres)
        ]
    )
    low = np.array(centres)[:, 2] < 0.032
    row("Centre", "Layout", "Within 8 mm", "Median miss (mm)", "Worst", "Mean offset upwards")
    for place, chosen in (("Below 32 mm", low), ("Above", ~low)):
        for layout, steps in zip(
            ("Symmetric", "Adapted"), offsets[chosen].swapaxes(0, 1), strict=True
        ):
            misses = np.linalg.norm(steps, axis=1)
            figures = np.median(misses), misses.max(), steps[:, 2].mean()
            row(
                place,
                layout,
                f"{sum(misses <= 8)} of {len(misses)}",
                *(f"{x:.1f}" for x in figures),
            )


def gain() -> None:
    """The example's ball, for ten noise seeds."""
    row("Seed", "L² error, symmetric", "Adapted", "Miss (mm), symmetric", "Adapted")
    for seed in range(10):
        both = before_and_after(seed, {})
        centre = both[1]["study"]["inclusion"][0]["center"]
        row(seed, *(f"{r['true_error']:.3e}" for r in both), *(miss(r, centre) for r in both))


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (locate, anywhere, gain)}
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
