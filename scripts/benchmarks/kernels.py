"""Time one kernel in its own process, for sections.py: MODE REPEATS [section.key=value...]."""

import json
import sys
from collections import defaultdict
from statistics import median

from common.runner import STROKE
from threadpoolctl import threadpool_limits

from eit_oed.bayes import priors
from eit_oed.bayes.design import Design
from eit_oed.bayes.noise import Noise
from eit_oed.models import remeshed
from eit_oed.models.fast import FastModel
from eit_oed.models.problem import Problem
from eit_oed.runtime.parallel import WORLD
from eit_oed.runtime.progress import timed
from eit_oed.study import loading, setup


def example(*settings: str) -> tuple[Problem, Design]:
    """Return the problem and the start of examples/stroke.toml."""
    prepared = setup.prepare(loading.load(STROKE, loading.parse_overrides(settings)), WORLD)
    body = prepared.bodies[0]
    prior = priors.squared_exponential(body.brain.nodes, prepared.weights[0], 0.2, 0.05)
    return Problem(body, prior, Noise(5e-4)), prepared.start


def main(mode: str, repeats: str, *settings: str) -> None:
    """Print the median seconds of each stage as JSON. Every repeat has a layout of its own."""
    problem, start = example(*settings)
    fast = FastModel(problem, start) if mode == "fast" else None
    samples, nodes = defaultdict(list), 0
    for repeat in range(int(repeats)):
        design, seconds = start.moved(start.points * (1 - 1e-3 * repeat)), dict[str, float]()
        if fast is not None:
            with timed(seconds, "fast"):
                fast(design, True)
        else:
            with timed(seconds, "evaluate"):
                with timed(seconds, "mesh"):
                    nodes = len(remeshed.mesh_for(problem.body, design.points, WORLD).nodes)
                with timed(seconds, "solve"):
                    remeshed.evaluate(problem, design, WORLD, gradient=True)
        for stage, value in seconds.items():
            samples[stage].append(value)
    if WORLD.rank == 0:
        print(
            json.dumps(
                {stage: median(values) for stage, values in samples.items()} | {"nodes": nodes}
            )
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:])
