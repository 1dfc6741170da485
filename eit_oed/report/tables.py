"""A report's tables as CSV. A heading names its unit where that is not SI."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from eit_oed.formats import tables

type Entries = Mapping[str, Any]

_IN_ML = ("growth", "growth_std", "detectable_growth", "first_volume", "least_bleed")


def of(rows: Sequence[Entries]) -> str:
    """Return the text of a table. An interval takes two columns, and what a row lacks is empty."""
    flat = [dict(cell for key, value in row.items() for cell in _cells(key, value)) for row in rows]
    names = list(dict.fromkeys(name for row in flat for name in row))
    return tables.text_of([names, *([row.get(name, "") for name in names] for row in flat)], ",")


def columns(table: Entries) -> list[dict[str, Any]]:
    """Return the rows of a table that is given by its columns."""
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def picked(row: Entries, *keys: str) -> dict[str, Any]:
    """Return those of some keys that a row has."""
    return {key: row[key] for key in keys if key in row}


def _cells(key: str, value: Any) -> list[tuple[str, Any]]:
    stem = key.removesuffix("_interval").removesuffix("_initial")
    factor, unit = (1e6, " (mL)") if stem in _IN_ML else (1, "")
    if key.endswith("interval") and "." not in key:
        prefix = key.removesuffix("interval")
        cells = list(zip((f"{prefix}low", f"{prefix}high"), value or (None, None), strict=True))
    else:
        cells = [(key, value)]
    return [(name + unit, _text(own, factor)) for name, own in cells]


def _text(value: Any, factor: float) -> Any:
    if isinstance(value, float):
        return float(f"{factor * value:.6g}")
    if isinstance(value, bool | list | dict):
        return json.dumps(value)
    return "" if value is None else value
