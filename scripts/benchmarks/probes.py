"""Measure one thing through the public names alone, so that any commit can be the package.

Usage: probes.py NAME [ARGUMENT...]. It prints its figures as JSON.
"""

import json
import resource
import sys
import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

import eit_oed


def least_seconds(task: Callable[[], object], repeats: int = 3) -> float:
    """Return the time of the quickest of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def reading(path: str) -> dict[str, float]:
    """Write 360 frames of 32 electrodes as a table, and time reading them."""
    model = eit_oed.Model({"electrodes": {"count": 32}, "mesh": {"resolution": "coarse"}})
    volts = model.voltages() + np.random.default_rng(0).normal(0, 2e-6, (360, len(model.weights)))
    currents = model.currents[::32]
    frame, pattern = np.divmod(np.arange(360 * len(currents)), len(currents))
    labels = np.column_stack([frame, currents.argmax(1)[pattern], currents.argmin(1)[pattern]]) + 1
    header = ",".join(["frame", "source", "sink", *(f"U{m + 1}" for m in range(32))])
    table = np.hstack([labels, volts.reshape(-1, 32)])
    np.savetxt(path, table, ["%d"] * 3 + ["%.7f"] * 32, ",", header=header, comments="")
    np.testing.assert_allclose(model.read(path), volts, atol=1e-5)
    return {"seconds": least_seconds(lambda: model.read(path))}


def memory(study: str, data: str, *settings: str) -> dict[str, object]:
    """Reconstruct, and return each rank's peak in GB: once the libraries are loaded, and in all."""
    from mpi4py import MPI

    def peaks() -> list[float]:
        return MPI.COMM_WORLD.allgather(
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
        )

    reconstruct, loaded = eit_oed.reconstruct, peaks()
    overrides = {key: json.loads(value) for key, value in (s.split("=") for s in settings)}
    nodes = reconstruct(study, data=data, overrides=overrides)["mesh"]["nodes"]
    return {"loaded": loaded, "peaks": peaks(), "nodes": nodes}


def machine() -> dict[str, float]:
    """One core's bandwidth in GB/s, and its GFLOP/s in double and single precision."""
    long, double = np.ones(30_000_000), np.ones((1500, 1500))
    single, flops = double.astype(np.float32), 2e-9 * len(double) ** 3
    return {
        "bandwidth": 1e-9 * long.nbytes / least_seconds(lambda: long @ long),
        "double": flops / least_seconds(lambda: double @ double.copy()),
        "single": flops / least_seconds(lambda: single @ single.copy()),
    }


if __name__ == "__main__":
    with threadpool_limits(1):
        figures = {"reading": reading, "memory": memory, "machine": machine}[sys.argv[1]](
            *sys.argv[2:]
        )
    sys.stdout.write(f"\n{json.dumps(figures)}\n")
