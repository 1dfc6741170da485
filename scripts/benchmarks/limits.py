"""Time the main kernels on one core, against the limits that its flops and its bandwidth set."""

from functools import partial

import numpy as np
from common.runner import PUTAMEN, row
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.probes import least_seconds, machine
from eit_oed.fem.solver import Solver
from eit_oed.models import responses
from eit_oed.models.forward import Forward
from eit_oed.models.stencil import Stencil
from eit_oed.runs import measurements
from eit_oed.runtime.parallel import SELF
from eit_oed.study import loading


def system(forward: Forward) -> sparse.csr_array:
    """Return the matrix of a layout's forward problem."""
    with forward.solving() as cem:
        return sparse.csr_array(cem._solver.matrix.getValuesCSR()[::-1])


def main() -> None:
    """Print the work, the time and the part of its limit that each kernel reaches."""
    limits, rng = machine(), np.random.default_rng(0)

    def computes(name: str, flops: float, seconds: float) -> None:
        share = 1e-9 * flops / seconds / limits["double"]
        row(name, f"{1e-9 * flops:.1f} GFLOP", f"{seconds:.2f} s", f"{share:.0%} of the flops")

    def reads(name: str, size: float, seconds: float) -> None:
        share = 1e-9 * size / seconds / limits["bandwidth"]
        row(
            name,
            f"{1e-6 * size:.1f} MB",
            f"{1e3 * seconds:.1f} ms",
            f"{share:.0%} of the bandwidth",
        )

    experiment = measurements.one_head(loading.load(PUTAMEN), SELF)
    matrix = system(experiment.forwards[0])
    solver, unknowns = Solver.serial(matrix), matrix.shape[0]

    def factorise() -> None:
        solver.matrix.scale(1.0 + 1e-9)  # PETSc keeps the factors of a matrix that has not changed
        solver.refactorise()

    flops, entries = solver.factors.getMumpsRinfog(3), solver.factors.getMumpsInfog(29)
    computes(f"Factorising {unknowns:,} unknowns", flops, least_seconds(factorise))
    many, one = (least_seconds(partial(solver.solve, rng.random((unknowns, k)))) for k in (64, 1))
    computes("64 solves with those factors", 64 * 4 * entries, many)
    reads("One solve", 2 * 8 * entries, one)

    tables = responses.tabulate(experiment.conductor, [])
    stencil = Stencil(tables, experiment.design.points)
    size = np.count_nonzero(stencil._currents) * tables.gradient[0].nbytes
    reads("16 electrodes' fields, from the fast model's table", size, least_seconds(stencil.fields))

    large = sparse.block_diag([matrix.astype(np.float32)] * 6, "csr")
    block = rng.random((large.shape[0], 12), np.float32)
    size = large.data.nbytes + large.indices.nbytes + 2 * block.nbytes
    name = f"A sparse product with 12 vectors of {len(block):,} unknowns"
    reads(name, size, least_seconds(lambda: large @ block))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
