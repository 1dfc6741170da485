"""The complete electrode model on DOLFINx and PETSc: forms, solvers and derivatives."""

from contextlib import suppress

from eit_oed.runtime import signals

with signals.preserved():
    # The PyPI build of DOLFINx must be loaded through this module. Other builds do not have it.
    with suppress(ModuleNotFoundError):
        import dolfinx_solver  # noqa: F401
    from petsc4py import PETSc  # noqa: F401
