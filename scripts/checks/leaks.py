"""Remesh and solve 1,000 layouts in one process, and watch its memory and MPI communicators."""

import resource
import sys
from pathlib import Path

import numpy as np
from benchmarks.kernels import example
from mpi4py import MPI

from eit_oed.models import remeshed
from eit_oed.runtime.parallel import WORLD


def free_communicators() -> int:
    """Count how many more communicators MPI will give."""
    held = []
    try:
        while len(held) < 5000:
            held.append(WORLD.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    return len(held)


def main(count: str = "1000") -> int:
    """Print ten readings, and return whether the last is worse than the first."""
    problem, start = example("electrodes.count=6", "mesh.size=0.013", "mesh.rim_size=0.0025")
    rng, readings = np.random.default_rng(0), []
    for done in range(1, int(count) + 1):
        design = start.moved(start.points + rng.uniform(-0.04, 0.04, start.points.shape))
        remeshed.evaluate(problem, design, WORLD, gradient=True)
        if done % (int(count) // 10) == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            readings.append((pages * resource.getpagesize() / 1e6, free_communicators()))
            print(
                "{} evaluations: {:.0f} MB, {} free communicators".format(done, *readings[-1]),
                flush=True,
            )
    return int(readings[-1][0] > 1.05 * readings[0][0] or readings[-1][1] < readings[0][1])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
