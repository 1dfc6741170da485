"""A digest of what a user's function computes, by which a run's folder tells it from an edit."""

import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_PLAIN = (bool, int, float, complex, str, bytes, range, slice, PurePath, np.generic, type(None))


def of(function: object) -> str:
    """Return a digest of a function's code, and of the functions and values that it refers to.

    Comments, line numbers and the file's name do not count. Installed packages count by name.
    """
    return hashlib.sha256("\n".join(_words(function, {})).encode()).hexdigest()[:16]


def _words(value: Any, seen: dict[int, object]) -> Iterator[str]:
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, set | frozenset):
        yield from sorted(" ".join(_words(item, dict(seen))) for item in value)
    elif isinstance(value, tuple) or id(value) not in seen:
        seen[id(value)] = value  # which also keeps its id from being used again
        yield type(value).__name__
        for part in _parts(value):
            yield from _words(part, seen)


def _parts(value: Any) -> list[Any]:
    """Return what an object's behaviour depends on."""
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        own = [kind for kind in value.__mro__ if _is_own(sys.modules.get(kind.__module__))]
        members = (item for kind in own for item in vars(kind).items())
        return [value.__name__, *(m for m in members if callable(m[1]) or m[0][:1] != "_")]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if not _is_own(sys.modules.get(type(value).__module__)):  # such as a logger, or a sparse array
        fields = getattr(value, "__dict__", {}).values()
        data = [field for field in fields if isinstance(field, (np.ndarray, float))]
        return [getattr(value, "__name__", None), getattr(value, "func", None), *data]
    slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
    return [type(value), getattr(value, "__dict__", None), *slots]


def _function_parts(function: FunctionType) -> list[Any]:
    if function.__code__.co_filename.startswith(_INSTALLED):
        return [function.__module__, function.__qualname__, getattr(function, "__wrapped__", None)]
    names = list(_names(function.__code__))
    used = [function.__globals__.get(name) for name in names]
    used += [cell.cell_contents for cell in function.__closure__ or () if cell != type(cell)()]
    for module in used:  # it grows, so that package.module.function is followed
        if isinstance(module, ModuleType) and _is_own(module):
            members = [vars(module).get(name) for name in names]
            used += [m for m in members if not any(m is known for known in used)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *used]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _is_own(module: ModuleType | None) -> bool:
    """Tell whether a module is the user's: a script, a notebook or a file that is not installed."""
    if module is None or module.__name__ == "__main__":
        return True
    path = getattr(module, "__file__", None)
    return path is not None and not path.startswith(_INSTALLED)
