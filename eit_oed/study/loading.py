"""Reading a study: TOML, overrides, paths, and errors that say what to change."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from eit_oed.errors import InputError, suggestion
from eit_oed.formats import files
from eit_oed.study import gabriel, schema, values
from eit_oed.study.schema import HEADS, Study
from eit_oed.study.values import Section

type Source = str | os.PathLike[str] | Mapping[str, Any]
"""A study's file, or its content."""

_WORDS_OR_PATHS = {
    "head.model": HEADS,
    "electrodes.file": (),
    "electrodes.candidates": (schema.TEN_TEN,),
    "currents.pattern": schema.PATTERNS,
    "roi.mask": (),
    "lesion.mask": (),
}
_DISPLACES = {
    "head.model": ("radii",),
    "electrodes.count": ("theta_deg", "phi_deg", "file", "names"),
    "electrodes.layout": ("theta_deg", "phi_deg", "file", "names"),
    "electrodes.theta_deg": ("count", "layout", "file"),
    "electrodes.file": ("count", "layout", "theta_deg", "phi_deg"),
    "electrodes.names": ("count", "layout", "theta_deg", "phi_deg"),
    "roi.center": ("scan_center", "site"),
    "roi.scan_center": ("center", "site"),
    "roi.site": ("center", "scan_center"),
    "lesion.center": ("scan_center", "site", "sites", "mask"),
    "lesion.scan_center": ("center", "site", "sites", "mask"),
    "lesion.site": ("center", "scan_center", "sites", "mask"),
    "lesion.sites": ("center", "scan_center", "site", "mask"),
    "lesion.mask": ("center", "scan_center", "site", "sites", "volume"),
    "electrodes.contact": ("impedance",),
    "electrodes.impedance": ("contact",),
    "noise.std": ("relative",),
    "noise.relative": ("std",),
}
"""An override removes the keys of the file that would contradict it."""


def parse_overrides(settings: Iterable[str], option: str = "--set") -> dict[str, Any]:
    """Read the values of `--set section.key=VALUE`: TOML, or else a bare word."""
    overrides = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise InputError(f"{option} {setting} is not understood. Write section.key=VALUE.")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            if text[0] in "[{":
                raise InputError(
                    f"{option} {setting} is no TOML value. Close the brackets, and quote words."
                ) from error
            overrides[key] = text
    return overrides


def merged(overrides: Mapping[str, Any], further: Mapping[str, Any]) -> dict[str, Any]:
    """Return two sets of overrides as one. The further ones remove what would contradict them."""
    gone = {
        f"{key.partition('.')[0]}.{rival}" for key in further for rival in _DISPLACES.get(key, ())
    }
    gone = (gone - {"head.radii"}) | set(further)
    return {k: v for k, v in overrides.items() if str(k).lower() not in gone} | dict(further)


def load(source: Source, overrides: Mapping[str, Any] | None = None) -> Study:
    """Read and check a study."""
    if not isinstance(source, Mapping | str | os.PathLike):
        raise InputError(f"The study is {source!r}. Give the path of its file, or a dict.")
    if not isinstance(overrides or {}, Mapping):
        raise InputError('overrides must be a dict. Write it as {"electrodes.count": 16}.')
    if isinstance(source, Mapping):
        name, folder, content = "the study", Path(), _plain(source, "the study")
    else:
        name, folder = str(source), Path(source).parent
        content = _plain(_toml(Path(source)), name)
    changes = _plain(overrides or {}, name)
    _override(content, changes, name)
    files.check_format(Path(name), content.get("format", 1), schema.FORMAT)
    named = _resolve_paths(content, name, folder, changes)
    try:
        return Study.model_validate(_at_frequency(content, name)).located(name, named, content)
    except ValidationError as error:
        problems = dict(reversed([_explain(detail) for detail in error.errors()[:8]]))
        lines = [f"{name}: {key}: {problem}" for key, problem in reversed(problems.items())]
        raise InputError("\n".join(lines)) from None


def _at_frequency(content: dict[str, Any], name: str) -> dict[str, Any]:
    """Return a study in which Gabriel's conductivities are spelt out, where it gives no others."""
    content = deepcopy(content)
    try:
        tissues = values.spelt_out(content["head"]["conductivity"])
        if str(tissues["preset"]).strip().lower() != "gabriel":
            return content
        content["head"]["conductivity"] = own = {k: v for k, v in tissues.items() if k != "preset"}
        currents = Study.model_validate({"currents": content.get("currents", {})}).currents
        lesion = {**content.get("lesion", {})}
    except (KeyError, TypeError, ValueError):  # there is no preset, or a fault that is named later
        return content
    low, high = gabriel.FREQUENCIES
    if not low <= (currents.frequency or 0) <= high:
        raise InputError(
            f'{name}: currents.frequency: head.conductivity = "gabriel" needs one from {low:g} Hz '
            f'to {high / 1e6:g} MHz. Write it as in "10 kHz".'
        )
    found = gabriel.tissues(currents.frequency or 0)
    content["lesion"] = {"conductivity": found.pop("blood")} | lesion
    if "brain" in tissues:
        del found["grey"], found["white"]
    content["head"]["conductivity"] = found | own
    return content


def _toml(path: Path) -> dict[str, Any]:
    text = files.read_text(path, "a study")
    text = re.sub("\xa0(?=\\s*=)|(?<==)\xa0|(?<== )\xa0", " ", text)  # as pasted from a web page
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        hints = {
            r"=\s*-?\d+,\d": "Write decimals with a point, not a comma.",
            r"[“”‘’]": 'Use straight quotes (").',
            r"\\": "Put a path with backslashes in single quotes.",
            r"\d\s*;": "Separate the values of a list by commas.",
            r"^[^=\[]+$": "Start a title or a comment with #.",
            r"": 'Each line is [section] or key = value, with words in "quotes".',
        }
        hint = next(hint for pattern, hint in hints.items() if re.search(pattern, line))
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None


def _plain(value: Any, name: str) -> Any:
    """Copy with keys in lower case, and with tuples, arrays and paths as TOML would give them."""
    if isinstance(value, Mapping):
        table = {str(k).lower(): _plain(v, name) for k, v in value.items()}
        if len(table) < len(value):
            raise InputError(f"{name}: two keys differ only in letter case. Remove one.")
        return table
    if isinstance(value, list | tuple):
        return [_plain(item, name) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _override(content: dict[str, Any], changes: dict[str, Any], name: str) -> None:
    def table_of(key: str) -> dict[str, Any]:
        table = content
        for part in key.split(".")[:-1]:
            if part == "conductivity" and part in table:
                with suppress(ValueError):
                    table[part] = values.spelt_out(table[part])
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise InputError(f"{name}: {key}: {part} is no table. Set {part} as a whole.")
        return table

    for key, value in changes.items():
        if "sphere" not in str(value) or key != "head.model":
            for rival in _DISPLACES.get(key, ()):
                table_of(key).pop(rival, None)
    if str(changes.get("noise.std")).lower() == "auto":
        table_of("noise.std").pop("snr_db", None)
    for key in sorted(changes, key=lambda own: own.count(".")):  # a table before its keys
        table_of(key)[key.rpartition(".")[2]] = changes[key]


def _resolve_paths(
    content: dict[str, Any], name: str, folder: Path, changes: dict[str, Any]
) -> dict[str, Path]:
    """Make paths absolute. One given as an override may also be relative to the working folder."""
    named: dict[str, Path] = {}

    def resolve(key: str, text: Any, label: str) -> Any:
        words = _WORDS_OR_PATHS[key]
        if not isinstance(text, str):
            return text
        if text.strip().lower() in words:
            return text.strip().lower()
        given = os.path.expanduser(text)  # noqa: PTH111 - unlike Path's, it never raises
        forms = given, given.replace("\\", "/")  # as a study from Windows has it
        places = [
            start / form for start in (folder, Path())[: 1 + (key in changes)] for form in forms
        ]
        found = next((place for place in places if os.path.isfile(place)), None)  # noqa: PTH113
        if found is None:
            other = f" {suggestion(text, words)}" if words and "." not in text else ""
            raise InputError(
                f"{name}: {key}: there is no file {places[0]}. "
                f"Paths are relative to the study's folder.{other}"
            )
        named[label] = found.resolve()
        return str(named[label])

    for key in _WORDS_OR_PATHS:
        section, field = key.split(".")
        if isinstance(table := content.get(section), dict) and field in table:
            if isinstance(value := table[field], list):
                table[field] = [resolve(key, v, f"{key}[{i}]") for i, v in enumerate(value, 1)]
            else:
                table[field] = resolve(key, value, key)
    return named


def _explain(detail: ErrorDetails) -> tuple[str, str]:
    """Turn one of pydantic's findings into a key and a sentence."""
    key = ""
    section: type[Section] | None = Study
    known: list[str] = []
    for part in detail["loc"]:
        if isinstance(part, int):
            key += f"[{part + 1}]"
        elif section is not None:
            key, known = f"{key}.{part}".lstrip("."), list(section.model_fields)
            field = section.model_fields.get(part)
            section = _section_in(field.annotation) if field else None
    word = key.rpartition(".")[2]
    if detail["type"] == "extra_forbidden":
        homes = [
            f"{table}.{word}"
            for table, field in Study.model_fields.items()
            if word in getattr(_section_in(field.annotation), "model_fields", ())
        ]
        advice = suggestion(word, known)
        if homes and not advice.startswith("Did"):
            advice = f"Did you mean {' or '.join(homes)}?"
        return key, f"unknown key. {advice}"
    if detail["type"] == "missing":
        return key, "this key is missing. Add it."
    if detail["type"] == "value_error":
        return key, detail["msg"].removeprefix("Value error, ")
    wanted = re.sub(r"^\w+ should ", "", detail["msg"]).partition(" or instance of")[0]
    wanted = wanted.replace("dictionary", "table").replace(" after validation", "")
    return key, f"{repr(detail['input'])[:60]} is not allowed. It must {wanted}."


def _section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)
