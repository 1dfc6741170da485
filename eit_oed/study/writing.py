"""Writing studies: any as TOML with remarks beside its keys, and the one that goes with a CT."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eit_oed.study import schema

_INSTRUMENT = """\
# Written by `eit-oed import-head`, which never replaces it. Set the electrodes, the current and
# the noise to your instrument's, and run:
#     eit-oed design THIS_FILE --out FOLDER
format = 1

[head]
model = {head}
conductivity = "literature"

[electrodes]
count = 32
radius = "5 mm"
impedance = "1.5 kohm"

[currents]
pattern = "star"
readings = "undriven"
amplitude = "1.4 mA"    # the peak that is safe at this frequency, for an applied part of type BF
frequency = "10 kHz"

[noise]
std = "4 uV"    # a frame of one minute: the mean of about 85 single frames of 37 uV

[nuisance]
preset = "living"
"""
_GROWTH = """
[lesion]
mask = {mask}    # the region of interest is this {lesion} and its rim
{kind}
[search]
criterion = "alarm"
starts = 8
"""
_KINDS = {"bleed": "", "infarct": 'kind = "ischaemic"    # growth is blood that appears in it\n'}
_WHOLE_BRAIN = """
# There is no lesion, so the region of interest is the whole brain.
"""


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
                if value is not None:
                    lines.append(f"{key} = {text(value)}{f'    # {note}' if note else ''}")
    return "\n".join([*lines, ""])


def for_a_ct(head: str, mask: str | None, lesion: str = "bleed") -> str:
    """Return a study of a bleed's growth, of a bleed in an "infarct", or of the whole brain.

    `head` and `mask` are the files' names.
    """
    return (_INSTRUMENT + (_GROWTH if mask else _WHOLE_BRAIN)).format(
        head=json.dumps(head, ensure_ascii=False),
        mask=json.dumps(mask, ensure_ascii=False),
        lesion=lesion,
        kind=_KINDS[lesion],
    )
