"""Time PETSc's solvers on one forward problem, on one core: solvers.py [section.key=value...].

It needs the official build, which has CHOLMOD and BoomerAMG.
"""

import sys
import time

import numpy as np
from common.runner import row
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from benchmarks.kernels import example
from eit_oed.fem.solver import Method, Solver, SolverOptions
from eit_oed.models import remeshed
from eit_oed.runtime.parallel import SELF

LOADS = 12
CHOLMOD = {"pc_factor_mat_solver_type": "cholmod"}
BOOMERAMG = {"pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": 0.5}
BOOMERAMG |= {"pc_hypre_boomeramg_coarsen_type": "HMIS", "pc_hypre_boomeramg_interp_type": "ext+i"}
BOOMERAMG |= {"pc_hypre_boomeramg_P_max": 4}
AGGRESSIVE = BOOMERAMG | {"pc_hypre_boomeramg_agg_nl": 1}
SOLVERS: dict[str, tuple[Method, dict[str, object]]] = {
    "MUMPS": ("direct", {}),
    "CHOLMOD": ("direct", CHOLMOD),
    "GAMG with our block CG": ("krylov", {}),
    "GAMG with PETSc's solves": ("krylov", {"ksp_type": "cg"}),
    "BoomerAMG with PETSc's solves": ("krylov", BOOMERAMG),
    "The same, with aggressive coarsening": ("krylov", AGGRESSIVE),
}


def main(*settings: str) -> None:
    """Print each solver's processor time to set up, and to solve for `LOADS` electrodes."""
    problem, design = example(*settings)
    with remeshed.background(problem.conductor, design, SELF) as cem:
        matrix = cem._solver.matrix.copy()
    loads = np.zeros((matrix.getSize()[0], LOADS))
    loads[-LOADS:] = np.random.default_rng(0).normal(size=(LOADS, LOADS))
    print(f"{len(loads):,} unknowns")
    for name, (method, options) in SOLVERS.items():
        times = []
        for _ in range(3 if len(loads) < 100_000 else 1):
            began = time.process_time()
            with Solver(matrix.copy(), SolverOptions(method, options)) as solver:
                ready = time.process_time()
                solver.solve(loads)
                times.append((ready - began, time.process_time() - ready))
        row(name, *(f"{seconds:.2f} s" for seconds in np.min(times, axis=0)))


if __name__ == "__main__":
    if not all(map(PETSc.Sys.hasExternalPackage, ("hypre", "cholmod"))):
        sys.exit("This PETSc lacks hypre or SuiteSparse. Use the official build.")
    with threadpool_limits(1):
        main(*sys.argv[1:])
