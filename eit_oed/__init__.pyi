# The public API. lazy_loader reads these imports, and makes each on first use.
from .commands.adapt import adapt
from .commands.compare import compare
from .commands.design import design
from .commands.doctor import Check, doctor
from .commands.evaluate import evaluate
from .commands.fit_drift import fit_drift
from .commands.import_head import import_head
from .commands.init import init
from .commands.library_monitor import Frame, Monitor
from .commands.model import LayoutScore, Mesh, Model
from .commands.monitor import monitor
from .commands.power import power
from .commands.preview import preview
from .commands.reconstruct import reconstruct
from .commands.simulate import simulate
from .commands.sweep import sweep
from .commands.synthetic_ct import synthetic_ct
from .errors import ComputationError, EitOedError, InputError, StoppedError
from .runs.result import Result

__version__: str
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
