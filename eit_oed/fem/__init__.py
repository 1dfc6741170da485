"""The complete electrode model on DOLFINx and PETSc: forms, solvers and derivatives."""

from contextlib import suppress

# The PyPI build of DOLFINx must be loaded through this module. Other builds do not have it.
with suppress(ModuleNotFoundError):
    import dolfinx_solver  # noqa: F401
