"""`init`: a commented study to start from."""

import os
from importlib import resources
from pathlib import Path

from eit_oed.errors import InputError
from eit_oed.formats import files


def init(path: str | os.PathLike[str] = "study.toml", *, force: bool = False) -> Path:
    """Write a commented study to start from.

    Args:
        path: The TOML file to write.
        force: Whether to overwrite an existing file.

    Returns:
        Its path.

    Raises:
        InputError: If the file exists.

    Examples:
        >>> print(eit_oed.init("study.toml"))
        study.toml
    """
    target = Path(path)
    if target.is_dir() or (target.exists() and not force):
        raise InputError(f"{target} exists already. Name another file, or give --force.")
    template = resources.files("eit_oed.study").joinpath("template.toml")
    files.write_text(target, template.read_text(encoding="utf-8"))
    return target
