"""Small problems, synthetic heads and a way to run the command line."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

from eit_oed.anatomy.segmentation import sphere
from eit_oed.bayes import priors, protocol
from eit_oed.bayes.design import Design
from eit_oed.bayes.noise import Noise
from eit_oed.geometry import builtin, chart, layouts, regions
from eit_oed.geometry.clearance import Constraints
from eit_oed.meshing.layers import mesh_brain
from eit_oed.meshing.sizes import Resolution
from eit_oed.models.conductor import VolumeConductor
from eit_oed.models.fast import FastModel, tissues_for
from eit_oed.models.problem import Problem
from eit_oed.models.responses import tabulate

TESTS = Path(__file__).parent
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
RADIUS, GAP = 0.0075, 0.002
QUADRANT = {"x_min": 0.0, "y_max": 0.0, "z_min": 0.02}

TINY = {
    "electrodes": {"count": 6},
    "roi": QUADRANT,
    "mesh": {"size": 0.013, "rim_size": 0.0025},
    "search": {"starts": 2, "iterations": 12},
    "robustness": {"draws": 0},
}
"""A study that takes a second."""


WARD = {
    "head": {"conductivity": "literature"},
    "electrodes": {"count": 16, "impedance": 1500},
    "currents": {"readings": "undriven", "amplitude": 280e-6},
    "noise": {"std": 2e-6},
    "mesh": {"resolution": "coarse"},
    "tv": {"linearisations": 1, "steps": 2},
}
"""An instrument that is used on people, on a coarse dome."""


PATIENT = {
    "head": {"model": "adult-whole", "conductivity": "literature"},
    "electrodes": {"count": 16, "radius": 0.005, "impedance": 1500},
    "currents": {"readings": "undriven", "amplitude": 280e-6, "frequency": 2000},
    "noise": {"std": 4e-6},
    "nuisance": {"preset": "living"},
    "lesion": {"center": [0.04, -0.03, 0.03], "volume": 20e-6},
    "mesh": {"size": 0.012, "rim_size": 0.0016},
}
"""A living head with a first bleed, on the coarsest mesh that will do."""


def tiny(**sections):
    return TINY | sections


def table_of(path, frames, **columns):
    """Write a star's potentials (frame, pattern, electrode), with a value a frame in `columns`."""
    potentials = [f"U{m + 1}" for m in range(frames.shape[2])]
    rows = [["frame", *columns, "source", "sink", *potentials]]
    for number, frame in enumerate(frames):
        for k, volts in enumerate(frame):
            cells = ["n/a" if np.isnan(v) else f"{v:.10g}" for v in volts]
            rows.append([number + 1, *(own[number] for own in columns.values()), 1, k + 2, *cells])
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def write_study(path, study):
    def value(v):
        if isinstance(v, dict):
            return "{" + ", ".join(f"{k} = {value(x)}" for k, x in v.items()) + "}"
        return "[" + ", ".join(map(value, v)) + "]" if isinstance(v, list) else json.dumps(v)

    path.write_text("".join(f"{key} = {value(table)}\n" for key, table in study.items()))
    return path


def command(*arguments, ranks=1, program=("-m", "eit_oed")):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, (*program, *arguments))]


def run(*arguments, env=None, **options):
    """Run the command line. The time limit only ends a hang."""
    line, env = command(*arguments, **options), os.environ | (env or {})
    return subprocess.run(line, capture_output=True, text=True, timeout=400, env=env, check=False)


@contextmanager
def started(*arguments, until, ranks=1, env=None):
    """Start a job, and yield it once `until()` holds."""
    line, env = command(*arguments, ranks=ranks), os.environ | (env or {})
    with subprocess.Popen(
        line, stderr=subprocess.PIPE, text=True, env=env, start_new_session=True
    ) as job:
        try:
            while not until():
                assert job.poll() is None, job.stderr.read()
                time.sleep(0.005)
            yield job
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)


def steps_in(out, count):
    return lambda: len(list(out.glob("checkpoint/[!.]*.npz"))) >= count


def result_in(folder):
    return json.loads((folder / "result.json").read_text())


def positions(result):
    return np.array([electrode["position"] for electrode in result["electrodes"]])


def points_of(result):
    return chart.from_vectors(positions(result))


@cache
def adult():
    return builtin.adult()


def constraints(**changes):
    return Constraints([adult()], RADIUS, GAP, **changes)


@cache
def small_problem(degree=1, length=0.05, whole=False):
    resolution = Resolution(0.014, 0.0025, degree)
    head = builtin.adult_whole() if whole else adult()
    brain = mesh_brain(head, resolution)
    conductor = VolumeConductor(
        head, np.array([0.2, 0.06, 0.2, 1.7, 0.4, 0.2]), RADIUS, GAP, resolution, brain
    )
    box = regions.box([0, -1, -1], [1, 0, 0]) if whole else regions.box([0, -1, 0.02], [1, 0, 1])
    weight = brain.mass_matrix(regions.intersection([box, head.is_brain]))
    return Problem(
        conductor, priors.squared_exponential(brain.nodes, weight, 0.2, length), Noise(0.1)
    )


def fast_model(problem, design, dtype=np.float32):
    return FastModel(
        problem,
        design,
        tabulate(problem.conductor, tissues_for(problem.criterion, problem.nuisance), dtype),
    )


def small_design(count=5, seed=0):
    """Return a layout without symmetries, with unequal contacts and dense currents."""
    rng = np.random.default_rng(seed)
    points = 0.8 * layouts.symmetric(count, constraints()) + 0.04 * rng.normal(size=(count, 2))
    currents = protocol.star(count, 1.0) + 0.3 * rng.normal(size=(count - 1, count))
    currents -= currents.mean(axis=1, keepdims=True)
    return Design(points, rng.uniform(500, 1500, count), protocol.Protocol(currents))


def taylor_order(function, slope, steps):
    """Return the least order at which |f(h) − f(0) − h·slope| falls. It is 2 for the true slope."""
    base = function(0.0)
    remainders = [np.linalg.norm(function(h) - base - h * slope) for h in steps]
    return float(np.min(np.diff(np.log(remainders)) / np.diff(np.log(steps))))


def skull_shape(rays, layer):
    """Return radii in mm of a lopsided head in RAS, with a cerebellum, a face and a neck."""
    radii = 1 / np.linalg.norm(rays / (np.array([78.0, 96.0, 82.0]) - (0, 7, 14)[layer]), axis=1)

    def bulge(towards, height):
        return height * np.exp(6 * (rays @ (np.array(towards) / np.linalg.norm(towards)) - 1))

    radii += bulge([0, -1, -1], 10) + bulge([1, -0.3, 1], 5)
    return radii + (bulge([0, 1, -1.2], 45) + bulge([0, -0.2, -1], 40) if layer == 0 else 0)


CENTRE = np.array([3.0, -17.0, 12.0])
"""Of that head, in its scan."""


@cache
def surfaces():
    rays = sphere(2500)
    triangles = ConvexHull(rays).simplices
    return [(CENTRE + skull_shape(rays, k)[:, None] * rays, triangles) for k in range(3)]


@cache
def segmentation(voxel=2.0):
    """Return that head's labels, 1 scalp to 3 brain, and their affine with LIA axes."""
    size = round(280 / voxel)
    affine = np.array([[-voxel, 0, 0, 140], [0, 0, voxel, -150], [0, -voxel, 0, 125], [0, 0, 0, 1]])
    x = np.indices((size,) * 3).reshape(3, -1).T @ affine[:3, :3].T + affine[:3, 3] - CENTRE
    distance = np.linalg.norm(x, axis=1)
    labels = sum(distance <= skull_shape(x / distance[:, None], k) for k in range(3))
    return labels.reshape((size,) * 3).astype(np.uint8), affine
