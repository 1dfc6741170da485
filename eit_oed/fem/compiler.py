"""Compiled forms, in a cache that killed and racing jobs cannot spoil.

FFCx marks a compilation in progress by a file, and a killed job leaves that file to block the
next. Here a form is compiled in a private folder, which is then renamed into the cache. What is
in the cache is therefore complete, and no job ever waits for another.
"""

import hashlib
import logging
import os
import sysconfig
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import basix
import dolfinx
import ffcx
from dolfinx.fem.forms import CompiledForm
from petsc4py import PETSc

from eit_oed.errors import ComputationError
from eit_oed.fem import forms
from eit_oed.runtime.build import compiler_on_path
from eit_oed.runtime.parallel import SELF

logger = logging.getLogger(__name__)


def versions() -> dict[str, str]:
    """Return the versions of DOLFINx and PETSc."""
    return {"dolfinx": dolfinx.__version__, "petsc": ".".join(map(str, PETSc.Sys.getVersion()))}


def cache_folder() -> Path:
    """Return $EIT_OED_CACHE, or else eit-oed's folder in the user's cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(os.environ.get("EIT_OED_CACHE") or Path(home, "eit-oed"))


@cache
def compiled(form: forms.Form, degree: int) -> CompiledForm:
    """Return a form's machine code, from the cache if it is there."""
    expression = form(forms.symbols(degree))
    options = dolfinx.jit.get_options({"cache_dir": ""}), ffcx.get_options()
    tools = ffcx.__version__, basix.__version__, sysconfig.get_config_var("SOABI")
    digest = hashlib.sha256(repr((expression.signature(), options, tools)).encode()).hexdigest()
    home = cache_folder() / f"{form.__name__}-{digest[:16]}"

    def build(folder: Path) -> CompiledForm:
        try:
            with compiler_on_path():
                return dolfinx.fem.compile_form(SELF, expression, jit_options={"cache_dir": folder})
        except Exception as error:  # cffi and setuptools have many ways to say so
            raise ComputationError(
                f"The form {form.__name__} does not compile ({error}). "
                "Run `eit-oed doctor` for the remedy."
            ) from error

    with suppress(OSError):
        if any(home.glob("*.c.cached")) and any(home.glob("*.so")):
            return build(home)
    logger.info("Compiling the form %s (first use only)", form.__name__)
    with _scratch(home.parent) as scratch:
        folder = Path(scratch, "form")
        result = build(folder)
        with suppress(OSError):  # another job was quicker, or the cache is read-only
            folder.rename(home)
    return result


def compile_all() -> None:
    """Fill the cache with every form."""
    for degree, group in forms.BY_DEGREE.items():
        for form in group:
            compiled(form, degree)


def _scratch(parent: Path) -> tempfile.TemporaryDirectory[str]:
    try:
        parent.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(prefix=".part-", dir=parent, ignore_cleanup_errors=True)
    except OSError:
        return tempfile.TemporaryDirectory(prefix="eit-oed-", ignore_cleanup_errors=True)
