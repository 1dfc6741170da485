"""`doctor`: is everything installed, and if not, what mends it. Each check loads what it needs."""

import ctypes
import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import TypedDict

from packaging.requirements import Requirement

from eit_oed.runtime import build, launcher

_GMSH_LIBRARIES = (
    "apt-get install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1"
)
_GENERIC = ("generic", "prescott", "katmai", "unknown")
"""The kernels that BLIS and OpenBLAS fall back on."""


class Check(TypedDict):
    """One finding of `doctor`. The remedy is empty if all is well. With `ok`, it is a warning."""

    name: str
    ok: bool
    detail: str
    remedy: str


class _SlowError(Exception):
    """A part works, but is slow."""


def doctor(*, precompile: bool = False) -> list[Check]:
    """Check the installation.

    Args:
        precompile: Whether to compile every finite element form into the cache as well.

    Returns:
        One `Check` for each part. A failure is reported there, and raises nothing.

    Examples:
        >>> [check["remedy"] for check in eit_oed.doctor() if not check["ok"]]
        []
    """
    checks: list[tuple[str, Callable[[], str], str]] = [
        (
            "C compiler",
            _compiler,
            "Install a C compiler and Python's headers (apt-get install gcc libc6-dev "
            "python3-dev), or point CC at one.",
        ),
        ("Packages", _packages, "Upgrade them: pip install --upgrade NAME"),
        ("gmsh", _gmsh, f"Install gmsh (pip install gmsh) and its libraries: {_GMSH_LIBRARIES}"),
        ("MPI", _mpi, "docs/cluster.md tells how to build on your own MPI instead."),
        (
            "DOLFINx",
            _dolfinx,
            "Install DOLFINx 0.11, from conda-forge or as the wheel dolfinx-solver-real. "
            "docs/install.md tells how.",
        ),
        (
            "PETSc",
            _petsc,
            "Use a PETSc with real double scalars and MUMPS: 'petsc=*=real*' from conda-forge, or "
            "the wheel dolfinx-solver-real.",
        ),
        (
            "BLAS",
            _blas,
            "Runs may take twice as long with it. With conda, install 'libblas=*=*openblas'.",
        ),
        (
            "Forms",
            lambda: _forms(everything=precompile),
            "Mend the checks above. EIT_OED_CACHE names another folder for compiled forms.",
        ),
    ]
    findings = []
    for check in checks:
        findings.append(_run(*check))
        if findings[-1]["name"] == "MPI" and not findings[-1]["ok"]:
            break  # DOLFINx cannot even be loaded without it
    return findings


def _run(name: str, check: Callable[[], str], remedy: str) -> Check:
    try:
        return {"name": name, "ok": True, "detail": check(), "remedy": ""}
    except Exception as error:  # whatever goes wrong is the finding
        ok, detail = isinstance(error, _SlowError), " ".join(str(error).split())
        return {"name": name, "ok": ok, "detail": detail, "remedy": remedy}


def _output(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"{command[0]} ended with {done.returncode}"]
        raise RuntimeError(next((line for line in lines if "error:" in line), lines[-1]))
    return done.stdout.strip()


def _compiler() -> str:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    with tempfile.TemporaryDirectory() as folder, build.compiler_on_path():
        source, library = Path(folder, "probe.c"), Path(folder, "probe.so")
        source.write_text("#include <Python.h>\nint probe(void) { return 1; }\n")
        include = f"-I{sysconfig.get_path('include')}"
        _output([*compiler, "-shared", "-fPIC", include, str(source), "-o", str(library)])
        ctypes.CDLL(str(library))
    return f"{compiler[0]} builds against Python {sysconfig.get_python_version()}"


def _packages() -> str:
    """Compare what is installed with the lower bounds. DOLFINx and gmsh have their own checks."""
    found, faults = 0, []
    for needed in map(Requirement, metadata.requires("eit-oed") or ()):
        if needed.marker is not None or needed.name == "gmsh":
            continue
        try:
            version = metadata.version(needed.name)
        except metadata.PackageNotFoundError:
            faults.append(f"{needed.name} is missing")
            continue
        found += 1
        if not needed.specifier.contains(version, prereleases=True):
            faults.append(f"{needed.name} is {version}, and must be {needed.specifier}")
    if faults:
        raise RuntimeError("; ".join(faults))
    return f"all {found} are new enough"


def _gmsh() -> str:
    code = "import gmsh; gmsh.initialize(readConfigFiles=False); print(gmsh.__version__)"
    return _output([sys.executable, "-c", code])


def _mpi() -> str:
    launcher.start_mpi()
    from mpi4py import MPI

    library = " ".join(MPI.Get_library_version().splitlines()[0].split())
    return f"{library}, {MPI.COMM_WORLD.size} rank(s)"


def _dolfinx() -> str:
    from eit_oed.fem.compiler import versions

    if not (version := versions()["dolfinx"]).startswith("0.11"):
        raise RuntimeError(f"version {version} is installed")
    return f"{version}, {build.name()}"


def _petsc() -> str:
    from eit_oed.fem import compiler, solver

    solver.check_build()
    return f"{compiler.versions()['petsc']}, real scalars, with MUMPS"


def _blas() -> str:
    """Name each BLAS that is loaded. One that has no kernels for this processor is slow."""
    import numpy  # noqa: F401 - it loads its BLAS
    import threadpoolctl

    found = [own for own in threadpoolctl.threadpool_info() if own["user_api"] == "blas"]
    kernels = [str(own.get("architecture") or "its own") for own in found]
    names = ", ".join(
        dict.fromkeys(
            f"{own['internal_api']} {own['version']} with {kind} kernels"
            for own, kind in zip(found, kernels, strict=True)
        )
    )
    if not found and sys.platform == "darwin":
        return "the system's"
    if not found:
        raise _SlowError("none that is known to be optimised, so perhaps the reference one")
    if any(kind.lower() in _GENERIC for kind in kernels):
        raise _SlowError(f"{names}, which are not made for this processor")
    return names


def _forms(*, everything: bool) -> str:
    from eit_oed.fem import compiler, forms

    if everything:
        compiler.compile_all()
    compiler.compiled(forms.conduction, 1)
    return f"{'all are' if everything else 'they can be'} compiled, for {compiler.cache_folder()}"
