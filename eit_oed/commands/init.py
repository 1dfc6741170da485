"""`init`: a commented study to start from."""

import os
from importlib import resources
from pathlib import Path

from eit_oed.errors import InputError
from eit_oed.formats import files


def init(path: str | os.PathLike[str] = "study.toml", *, force: bool = False) -> Path:
    """Write a commented study, and return its path. An existing file is kept unless `force`."""
    target = Path(path)
    if target.is_dir() or (target.exists() and not force):
        raise InputError(f"{target} exists already. Name another file, or give --force.")
    template = resources.files("eit_oed.study").joinpath("template.toml")
    files.write_text(target, template.read_text(encoding="utf-8"))
    return target
