"""Block conjugate gradients, against a factorisation."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu
from support import run

from eit_oed.fem import krylov
from eit_oed.fem.solver import PETSc, Solver, SolverOptions

pytestmark = pytest.mark.quick


def solved(monkeypatch, *, together):
    """Solve a layered cube for loads of which some are zero, tiny or the sum of others."""
    size, rng = 14, np.random.default_rng(0)
    step, same = sparse.csr_array(np.diff(np.eye(size), axis=0)), sparse.eye_array(size)
    axes = [(step, same, same), (same, step, same), (same, same, step)]
    gradient = sparse.vstack([sparse.kron(sparse.kron(x, y), z) for x, y, z in axes])
    sigma = np.where(np.arange(gradient.shape[0]) % 700 < 200, 0.01, 1.0)
    contacts = sparse.diags_array(0.01 * (rng.uniform(size=size**3) < 0.02))
    matrix = sparse.csr_array(gradient.T @ sparse.diags_array(sigma) @ gradient + contacts)
    loads = rng.normal(size=(size**3, 20))
    loads[:, 3], loads[:, 4], loads[:, 5] = 0, 1e-12 * loads[:, 4], loads[:, 0] + loads[:, 1]
    if together:
        monkeypatch.setattr(Solver, "_solve", None)
    matrix.sort_indices()
    held = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))
    with Solver(held, SolverOptions("krylov")) as solver:
        found = solver.solve(loads)
    expected = splu(matrix.tocsc()).solve(loads)
    assert np.all(np.abs(found - expected) <= 1e-6 * np.abs(expected).max(axis=0))
    return np.linalg.norm(matrix @ found - loads, axis=0), np.linalg.norm(loads, axis=0)


def test_a_block_with_dependent_loads_reaches_the_tolerance(monkeypatch):
    residuals, sizes = solved(monkeypatch, together=True)
    assert np.all(residuals <= 1e-8 * sizes)


def test_loads_are_solved_one_by_one_if_the_block_fails(monkeypatch):
    monkeypatch.setattr(krylov, "_ITERATIONS", 2)
    residuals, sizes = solved(monkeypatch, together=False)
    assert np.all(residuals <= 2e-8 * sizes)


def test_ranks_solve_a_block_together():
    code = """
import numpy as np, eit_oed
from eit_oed.fem.solver import Solver
study = {"electrodes": {"count": 6}, "mesh": {"size": 0.013, "rim_size": 0.0025}}
direct = eit_oed.Model(study).score()
Solver._solve = None
block = eit_oed.Model(study, {"solver.method": "krylov"}).score()
np.testing.assert_allclose(block.sqrt_psi, direct.sqrt_psi, rtol=1e-7)
np.testing.assert_allclose(block.gradient, direct.gradient, atol=1e-6 * abs(direct.gradient).max())
"""
    done = run(program=("-c", code), ranks=3)
    assert done.returncode == 0, done.stderr
