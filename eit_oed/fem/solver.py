"""Symmetric positive definite systems with many right-hand sides, by PETSc."""

import itertools
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from eit_oed.arrays import Floats, Ints
from eit_oed.errors import ComputationError, InputError
from eit_oed.fem.krylov import BlockCg
from eit_oed.runtime import cores, threads

DIRECT_UNKNOWNS = 120_000
"""`auto` factorises up to this size, and iterates beyond."""
_RESIDUAL = 1e-6
"""A solution is refused above this relative residual, whatever its solver reports."""
_OPTIONS: dict[str, dict[str, Any]] = {
    "direct": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "krylov": {
        "ksp_type": "cg",
        "ksp_rtol": 1e-8,
        "ksp_max_it": 500,
        "ksp_norm_type": "unpreconditioned",
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.04,
        "pc_gamg_threshold_scale": 0.3,
        "pc_gamg_coarse_eq_limit": 400,
    },
}
_TWO_LEVELS = {
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
"""Quadratic elements are smoothed, and corrected on linear ones, which GAMG alone is slow at."""
_COLUMNS = 64
"""So many loads are solved for at once, since MUMPS holds them whole on its first rank."""
_AMF, _METIS = 2, 5
_SLACKS = (60, 250, 1000)
"""MUMPS's workspace beyond its own estimate, in per cent. On several ranks it deals out its work
as it goes, and the default of 20 is often too little. Each is tried if the last was."""
_NO_WORKSPACE = (-8, -9, -14, -15, -17, -20)
_prefixes = itertools.count()

type Method = Literal["auto", "direct", "krylov"]


@dataclass(frozen=True)
class SolverOptions:
    """The `solver` section of a study."""

    method: Method = "auto"
    options: Mapping[str, Any] = field(default_factory=dict)


class Solver:
    """Takes over a PETSc matrix, and solves with it. Leaving its `with` block frees both."""

    _PROPERTY = "SPD"

    def __init__(
        self,
        matrix: Any,
        settings: SolverOptions,
        from_linear: Callable[[], Any] | None = None,
        *,
        only_solves: bool = False,
    ) -> None:
        """For quadratic elements, `from_linear` makes the matrix that interpolates linear ones.

        A caller that `only_solves` needs none of MUMPS's inverses. On one rank it gets CHOLMOD,
        which is faster, if PETSc has that and the study names no options.
        """
        self.matrix = matrix
        alone = only_solves and matrix.comm.size == 1 and not settings.options
        self._cholmod = alone and PETSc.Sys.hasExternalPackage("cholmod")
        size = matrix.getSize()[0]
        automatic = "direct" if size <= DIRECT_UNKNOWNS else "krylov"
        self.method = automatic if settings.method == "auto" else settings.method
        matrix.setOption(getattr(PETSc.Mat.Option, self._PROPERTY), True)
        for slack in _SLACKS:
            if (status := self._set_up(settings, from_linear, slack)) not in _NO_WORKSPACE:
                break
            self._ksp.destroy()
        if status < 0:  # a solve with failed factors would corrupt the heap
            self.close()
            raise ComputationError(
                f"MUMPS cannot factorise the matrix (its error {status}). "
                'Remove solver.petsc_options, or set solver.method = "krylov", which is leaner.'
            )
        self._block, preconditioner = None, self._ksp.getPC()
        ours = preconditioner.getType() == "gamg" and not settings.options
        if ours and preconditioner.getMGLevels() > 1:
            self._block = BlockCg(matrix, preconditioner, _OPTIONS["krylov"]["ksp_rtol"])

    def _set_up(
        self, settings: SolverOptions, from_linear: Callable[[], Any] | None, slack: int
    ) -> int:
        """Make the Krylov solver and its preconditioner. Return MUMPS's status, or else 0."""
        self._ksp = PETSc.KSP().create(self.matrix.comm)
        self._ksp.setOperators(self.matrix)
        prefix = f"eit_oed_{next(_prefixes)}_"
        self._ksp.setOptionsPrefix(prefix)
        options = _options(self.method, self.matrix.getSize()[0], slack)
        if self.method == "direct" and self._cholmod:
            options = _OPTIONS["direct"] | {"pc_factor_mat_solver_type": "cholmod"}
        if self.method == "krylov" and from_linear is not None and not _chooses_pc(settings):
            options |= self._two_levels(from_linear(), slack)
        options |= {k.lstrip("-"): v for k, v in settings.options.items()}
        database = PETSc.Options(prefix)
        try:
            for name, value in options.items():
                database[name] = value
            self._ksp.setFromOptions()
            self._ksp.setUp()
            return _mumps_status(self._ksp.getPC())
        except PETSc.Error as error:
            self.close()
            kind = InputError if settings.options else ComputationError
            raise kind(
                f"PETSc cannot set up its solver ({_last_line(error)}). "
                "Check solver.petsc_options, or choose another solver.method."
            ) from error
        finally:
            for name in options:
                del database[name]

    @classmethod
    def serial(cls, matrix: sparse.csr_array, method: Method = "direct") -> Self:
        """Set up for a SciPy matrix on this rank alone. The factors are freed with the solver."""
        matrix.sort_indices()
        indices = [part.astype(PETSc.IntType) for part in (matrix.indptr, matrix.indices)]
        copy = PETSc.Mat().createAIJ(
            matrix.shape, csr=(*indices, matrix.data), comm=PETSc.COMM_SELF
        )
        solver = cls(copy, SolverOptions(method))
        weakref.finalize(solver, solver._ksp.destroy)
        return solver

    def _two_levels(self, interpolation: Any, slack: int) -> dict[str, Any]:
        """Give the preconditioner its coarse level, and return the options that go with it."""
        preconditioner, size = self._ksp.getPC(), interpolation.getSize()[1]
        preconditioner.setType("mg")
        preconditioner.setMGLevels(2)
        preconditioner.setMGInterpolation(1, interpolation)
        interpolation.destroy()
        coarse = _options("direct" if size <= DIRECT_UNKNOWNS else "krylov", size, slack)
        return _TWO_LEVELS | {f"mg_coarse_{k}": v for k, v in coarse.items() if "ksp_" not in k}

    @property
    def factors(self) -> Any:
        """The factored matrix of the direct method."""
        return self._ksp.getPC().getFactorMatrix()

    def refactorise(self) -> None:
        """Follow new values of the matrix, with the ordering and the analysis of the old."""
        self._ksp.setOperators(self.matrix)
        self._ksp.setUp()
        for slack in _SLACKS[1:]:
            if _mumps_status(self._ksp.getPC()) in _NO_WORKSPACE:
                self._ksp.destroy()
                self._set_up(SolverOptions("direct"), None, slack)
        if (status := _mumps_status(self._ksp.getPC())) < 0:
            raise _not_converged(f"MUMPS's error {status}")

    def solve(self, loads: Floats) -> Floats:
        """Solve for each column of `loads`, which holds this rank's own rows."""
        if self._block is not None and (together := self._block.solve(loads)) is not None:
            return together
        if loads.shape[1] <= _COLUMNS:
            return self._solve(loads)
        solution = threads.shared((loads.shape[1], len(loads))).T

        def some(columns: slice) -> None:
            solution[:, columns] = self._solve(loads[:, columns])

        blocks = threads.pieces(loads.shape[1], _COLUMNS)
        if len(blocks) > 2:  # fewer do not repay a fork, and several ranks never fork
            cores.parallel_map(some, blocks)
        else:
            for block in blocks:
                some(block)
        return solution

    def inverse_columns(self, columns: Ints) -> Floats:
        """Return columns of a `serial` matrix's inverse. MUMPS skips the loads' zeros."""
        size, count = self.matrix.getSize()[0], len(columns)
        places = (part.astype(PETSc.IntType) for part in (np.arange(count + 1), columns))
        rows = PETSc.Mat().createAIJ(
            (count, size), csr=(*places, np.ones(count)), comm=PETSc.COMM_SELF
        )
        solution = np.zeros((size, count), order="F")
        b = PETSc.Mat().createTranspose(rows)
        x = PETSc.Mat().createDense(solution.shape, array=solution, comm=PETSc.COMM_SELF)
        self.factors.matSolve(b, x)
        for part in (b, x, rows):
            part.destroy()
        return solution

    def _solve(self, loads: Floats) -> Floats:
        sizes = self.matrix.getSizes()[0], (PETSc.DECIDE, loads.shape[1])
        columns = np.asfortranarray(loads, dtype=float)
        b = PETSc.Mat().createDense(sizes, array=columns, comm=self.matrix.comm)
        solution = np.zeros_like(columns)
        x = PETSc.Mat().createDense(sizes, array=solution, comm=self.matrix.comm)
        try:
            self._ksp.matSolve(b, x)
            reason, misfit = self._ksp.getConvergedReason(), self._misfit(columns, solution)
            if reason < 0 or not misfit <= _RESIDUAL:
                raise _not_converged(f"reason {reason}, relative residual {misfit:.1e}")
            return solution
        except PETSc.Error as error:
            raise _not_converged(_last_line(error)) from error
        finally:
            b.destroy()
            x.destroy()

    def _misfit(self, loads: Floats, solution: Floats) -> float:
        """Return the relative residual of a random mixture of the columns, which stands for all."""
        mixture = np.random.default_rng(0).normal(size=loads.shape[1])
        x, b = self.matrix.createVecs()
        x.array[:], b.array[:] = solution @ -mixture, loads @ mixture
        scale = b.norm()
        self.matrix.multAdd(x, b, b)
        misfit = b.norm() / (scale or 1.0)
        for vector in (x, b):
            vector.destroy()
        return float(misfit)

    def close(self) -> None:
        """Free PETSc's objects. All ranks must call this, which Python's collector would not."""
        self._block = None
        self._ksp.destroy()
        self.matrix.destroy()
        PETSc.garbage_cleanup(PETSc.COMM_SELF)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # After an unforeseen error this rank may be alone, and must not wait for the others.
        if kind is None or issubclass(kind, ComputationError):
            self.close()


class ComplexSolver(Solver):
    """Solves (A + iB)(x + iy) = f + ig, for symmetric A and B, with a PETSc that is real.

    The equivalent system [A −B; −B −A](x, y) = (f, −g) is symmetric but indefinite, so it is
    always factorised.
    """

    _PROPERTY = "SYMMETRIC"

    def __init__(self, real: Any, imaginary: Any) -> None:
        negated = real.copy()
        negated.scale(-1.0)
        imaginary.scale(-1.0)
        nest = PETSc.Mat().createNest([[real, imaginary], [imaginary, negated]], comm=real.comm)
        nest.assemble()
        super().__init__(nest.convert("aij", PETSc.Mat()), SolverOptions("direct"))
        for part in (nest, real, imaginary, negated):
            part.destroy()

    def solve(self, loads: Floats) -> Floats:
        """Solve for each column of complex `loads`, which holds this rank's own rows."""
        x, y = np.vsplit(super().solve(np.vstack([loads.real, -loads.imag])), 2)
        return x + 1j * y


def check_build() -> None:
    """Refuse a PETSc that this package cannot use."""
    if (scalars := np.dtype(PETSc.ScalarType)) != np.float64:
        raise ComputationError(f"PETSc's scalars are {scalars}, and they must be float64.")
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise ComputationError("PETSc was built without MUMPS.")


def _options(method: str, size: int, slack: int) -> dict[str, Any]:
    if method == "krylov":
        return dict(_OPTIONS[method])
    # Unlike SCOTCH, these two order the same way every time.
    ordering = _AMF if size < 20_000 else _METIS
    controls = {7: ordering, 14: slack, 27: _COLUMNS}
    return _OPTIONS[method] | {f"mat_mumps_icntl_{k}": value for k, value in controls.items()}


def _mumps_status(preconditioner: Any) -> int:
    """Return INFOG(1) of the factorisation in a preconditioner. PETSc hides its failure."""
    if preconditioner.getType() == "mg":
        coarse = preconditioner.getMGCoarseSolve()
        coarse.setUp()
        return _mumps_status(coarse.getPC())
    factorises = preconditioner.getType() in ("cholesky", "lu")
    if factorises and preconditioner.getFactorSolverType() == "mumps":
        return int(preconditioner.getFactorMatrix().getMumpsInfog(1))
    return 0


def _chooses_pc(settings: SolverOptions) -> bool:
    return any(name.lstrip("-").startswith(("pc_", "mg_")) for name in settings.options)


def _not_converged(why: str) -> ComputationError:
    return ComputationError(
        f"The linear solver did not converge ({why}). "
        'Remove solver.petsc_options, or set solver.method = "direct".'
    )


def _last_line(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].removeprefix("[0] ").strip()
