"""Which build of the numerical libraries this process runs on, and that build's compiler."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path


def name() -> str:
    """Say where DOLFINx comes from."""
    if any(Path(sys.prefix, "conda-meta").glob("fenics-dolfinx-*.json")):
        return "the official build from conda-forge"
    if any(metadata.distributions(name="dolfinx-solver-real")):
        return "the community wheel"
    return "this system's own build"


@contextmanager
def compiler_on_path() -> Iterator[None]:
    """Let the block find a conda environment's compiler, though that has not been activated."""
    before = os.environ.get("PATH")
    if Path(sys.prefix, "conda-meta").is_dir():
        os.environ["PATH"] = os.pathsep.join([str(Path(sys.prefix, "bin")), before or os.defpath])
    try:
        yield
    finally:
        os.environ.pop("PATH", None)
        os.environ |= {} if before is None else {"PATH": before}
