"""Time one kernel in its own process, for sections.py: KERNEL REPEATS [section.key=value...]."""

import json
import resource
import sys
from collections import defaultdict
from collections.abc import Callable
from statistics import median
from unittest.mock import patch

import numpy as np
from common.runner import STROKE
from threadpoolctl import threadpool_limits

import eit_oed
from eit_oed.bayes.design import Design
from eit_oed.bayes.noise import Noise
from eit_oed.fem.krylov import Multigrid
from eit_oed.models import remeshed
from eit_oed.models.problem import Problem
from eit_oed.runtime.parallel import WORLD
from eit_oed.runtime.progress import timed
from eit_oed.study import loading, setup

type Kernel = Callable[[int, dict[str, float]], None]
"""Adds the figures of one repeat to a dictionary."""


def example(*settings: str) -> tuple[Problem, Design]:
    """Return the problem and the starting design of examples/stroke.toml."""
    return _example(loading.parse_overrides(settings))


def _example(overrides: dict[str, object]) -> tuple[Problem, Design]:
    prepared = setup.prepare(loading.load(STROKE, overrides), WORLD)
    return Problem(prepared.conductors[0], prepared.priors[0], Noise(5e-4)), prepared.start


def evaluate(overrides: dict[str, object]) -> Kernel:
    """One remeshed Ψ with its gradient. Every repeat has a layout of its own."""
    problem, start = _example(overrides)

    def once(repeat: int, figures: dict[str, float]) -> None:
        design = start.moved(start.points * (1 - 1e-3 * repeat))
        figures["cycles"], cycle = 0, Multigrid.__call__

        def counted(multigrid: Multigrid, loads: np.ndarray) -> np.ndarray:
            figures["cycles"] += 1
            return cycle(multigrid, loads)

        with timed(figures, "evaluate"), patch.object(Multigrid, "__call__", counted):
            with timed(figures, "mesh"):
                figures["nodes"] = len(
                    remeshed.mesh_for(problem.conductor, design.points, WORLD).nodes
                )
            with (
                timed(figures, "solve"),
                remeshed.background(problem.conductor, design, WORLD) as cem,
            ):
                remeshed.evaluate_on(cem, problem, design, gradient=True)
        figures["unknowns"] = cem.domain.unknowns
        peaks = WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        figures |= {f"rank {rank}": 1024e-9 * peak for rank, peak in enumerate(peaks)}

    return once


def library(overrides: dict[str, object]) -> Kernel:
    """A model's Jacobian, and a further frame with a bleed in it."""
    model = eit_oed.Model(STROKE, overrides)
    monitor = model.monitor(model.voltages())
    bled = model.voltages(
        0.3 * (np.linalg.norm(model.brain_nodes - [0.03, 0, 0.03], axis=1) < 0.02)
    )

    frames = model.voltages() + np.random.default_rng(0).normal(0, 2e-6, (120, len(bled)))
    in_time = model.monitor(frames, times=60.0 * np.arange(120))

    def once(repeat: int, figures: dict[str, float]) -> None:
        with timed(figures, "timed_frame"):
            in_time(bled, time=60.0 * (120 + repeat))
        with timed(figures, "jacobian"):
            model.jacobian()
        with timed(figures, "frame"):
            assert monitor(bled).lesion is not None

    return once


def main(name: str, repeats: str, *settings: str) -> None:
    """Print the median of each figure as JSON."""
    kernel = {"evaluate": evaluate, "library": library}[name](loading.parse_overrides(settings))
    samples = defaultdict(list)
    for repeat in range(int(repeats)):
        kernel(repeat, figures := {})
        for key, value in figures.items():
            samples[key].append(value)
    if WORLD.rank == 0:
        print(json.dumps({key: median(values) for key, values in samples.items()}))


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:])
