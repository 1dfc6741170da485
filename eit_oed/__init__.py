"""Bayesian optimal electrode placement for electrical impedance tomography of the head.

The names in `__all__` are the public API. Everything else in the package is internal, and may
change in any release. Each function is loaded on first use, so importing starts no MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from eit_oed.errors import ComputationError, EitOedError, InputError, StoppedError

if TYPE_CHECKING:
    from eit_oed.workflows.adaptive import adapt, reconstruct, simulate
    from eit_oed.workflows.checks import Check, doctor
    from eit_oed.workflows.comparison import compare
    from eit_oed.workflows.heads import import_head
    from eit_oed.workflows.offline import design, evaluate
    from eit_oed.workflows.result import Result
    from eit_oed.workflows.template import init

__version__ = "0.1.0"
__all__ = [
    "Check",
    "ComputationError",
    "EitOedError",
    "InputError",
    "Result",
    "StoppedError",
    "__version__",
    "adapt",
    "compare",
    "design",
    "doctor",
    "evaluate",
    "import_head",
    "init",
    "reconstruct",
    "simulate",
]

_HOMES = {
    "adaptive": ("adapt", "reconstruct", "simulate"),
    "checks": ("Check", "doctor"),
    "comparison": ("compare",),
    "heads": ("import_head",),
    "offline": ("design", "evaluate"),
    "result": ("Result",),
    "template": ("init",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"eit_oed.workflows.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
