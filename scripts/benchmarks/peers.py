"""The voltages and their Jacobian by each cell on one mesh, here and in pyEIT: peers.py FOLDER.

FOLDER holds pyEIT. Its electrodes are points, so only undriven readings are compared.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
from common.runner import row
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

import eit_oed

TISSUES = {"scalp": 0.2, "skull": 0.06, "brain": 0.2}
STUDY = {
    "head": {"conductivity": TISSUES},
    "electrodes": {"count": 16},
    "currents": {"pattern": "adjacent", "readings": "undriven"},
    "mesh": {"resolution": "coarse"},
}


def timed[T](name: str, task: Callable[[], T]) -> T:
    """Print a task's time, and return its result."""
    start, result = time.perf_counter(), task()
    row(name, f"{time.perf_counter() - start:.2f} s")
    return result


def main() -> None:
    """Print the times, and how far the two programs' voltages differ."""
    sys.path.append(sys.argv[1])
    from pyeit.eit.fem import EITForward
    from pyeit.eit.protocol import PyEITProtocol
    from pyeit.mesh.wrapper import PyEITMesh

    model = eit_oed.Model(STUDY)
    volts = timed("Our voltages", lambda: model.voltages(admittivity=TISSUES))
    timed("Our Jacobian, from that solution", model.cell_jacobian)

    mesh, count = model.mesh, len(model.patterns)
    sigma = np.array([TISSUES.get(name, 0.2) for name in mesh.tissue_names])[mesh.tissues]
    cells = mesh.cells[:, [1, 0, 2, 3]]  # pyEIT orients its tetrahedra the other way
    theirs = PyEITMesh(mesh.nodes, cells, sigma, KDTree(mesh.nodes).query(model.positions)[1])
    drives = np.column_stack([model.patterns.argmax(axis=1), model.patterns.argmin(axis=1)])
    read = model.weights.argmax(axis=1).reshape(count, -1)
    pairs = np.stack([read, np.roll(read, 1, axis=1)], axis=-1)
    forward = EITForward(theirs, PyEITProtocol(drives, pairs, np.ones(read.size, dtype=bool)))
    found = model.patterns.max() * timed("pyEIT's voltages", lambda: forward.solve_eit(sigma))
    timed("pyEIT's Jacobian", forward.compute_jac)

    expected = (volts.reshape(count, -1) - np.roll(volts.reshape(count, -1), 1, axis=1)).ravel()
    difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    row(f"{len(mesh.nodes):,} nodes, {len(volts)} readings", f"voltages differ by {difference:.1%}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
