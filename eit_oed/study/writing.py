"""Writing a study as TOML, with remarks beside its keys."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eit_oed.study import schema


def toml(
    content: Mapping[str, Any],
    title: str,
    notes: Mapping[str, str],
    named: Mapping[str, Path],
    folder: Path,
) -> str:
    """Return a study that runs from `folder`, with `notes` by dotted key.

    The paths of the files that it has `named` become relative.
    """
    relative = {str(path): os.path.relpath(path, folder.resolve()) for path in named.values()}

    def text(value: Any) -> str:
        if isinstance(value, Mapping):
            return "{ " + ", ".join(f"{json.dumps(k)} = {text(v)}" for k, v in value.items()) + " }"
        if isinstance(value, list):
            return "[" + ", ".join(map(text, value)) + "]"
        return json.dumps(relative.get(value, value), ensure_ascii=False)

    lines = [f"# {title}", f"format = {schema.FORMAT}"]
    for section, given in content.items():
        brackets = f"[[{section}]]" if isinstance(given, list) else f"[{section}]"
        for table in [] if section == "format" else given if isinstance(given, list) else [given]:
            lines += ["", brackets]
            for key, value in table.items():
                note = notes.get(f"{section}.{key}")
                lines += [f"{key} = {text(value)}{f'    # {note}' if note else ''}"] * (
                    value is not None
                )
    return "\n".join([*lines, ""])
