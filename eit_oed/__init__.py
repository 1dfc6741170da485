"""Bayesian optimal electrode placement for electrical impedance tomography of the head.

The names in `__all__` are the public API. Everything else in the package is internal, and may
change in any release. Each function is loaded on first use, so importing starts no MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from eit_oed.errors import ComputationError, EitOedError, InputError, StoppedError

if TYPE_CHECKING:
    from eit_oed.commands.adapt import adapt
    from eit_oed.commands.compare import compare
    from eit_oed.commands.design import design
    from eit_oed.commands.doctor import Check, doctor
    from eit_oed.commands.evaluate import evaluate
    from eit_oed.commands.fit_drift import fit_drift
    from eit_oed.commands.import_head import import_head
    from eit_oed.commands.init import init
    from eit_oed.commands.library_monitor import Frame, Monitor
    from eit_oed.commands.model import LayoutScore, Mesh, Model
    from eit_oed.commands.monitor import monitor
    from eit_oed.commands.power import power
    from eit_oed.commands.preview import preview
    from eit_oed.commands.reconstruct import reconstruct
    from eit_oed.commands.simulate import simulate
    from eit_oed.commands.sweep import sweep
    from eit_oed.commands.synthetic_ct import synthetic_ct
    from eit_oed.runs.result import Result

__version__ = "0.2.0"
__all__ = [
    "Check",
    "ComputationError",
    "EitOedError",
    "Frame",
    "InputError",
    "LayoutScore",
    "Mesh",
    "Model",
    "Monitor",
    "Result",
    "StoppedError",
    "__version__",
    "adapt",
    "compare",
    "design",
    "doctor",
    "evaluate",
    "fit_drift",
    "import_head",
    "init",
    "monitor",
    "power",
    "preview",
    "reconstruct",
    "simulate",
    "sweep",
    "synthetic_ct",
]

_HOMES = {
    "Check": "commands.doctor",
    "Frame": "commands.library_monitor",
    "LayoutScore": "commands.model",
    "Mesh": "commands.model",
    "Model": "commands.model",
    "Monitor": "commands.library_monitor",
    "Result": "runs.result",
}
"""The modules of the public names that are no commands."""


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(f"eit_oed.{_HOMES.get(name, f'commands.{name}')}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
