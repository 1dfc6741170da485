"""The kinds of value in a study, with their bounds, their units and the advice if one is wrong."""

from collections.abc import Mapping
from itertools import chain
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from eit_oed import units
from eit_oed.bayes.criteria import BY_NAME
from eit_oed.errors import suggestion
from eit_oed.geometry import atlas

LITERATURE = {"scalp": 0.41, "skull": 0.02, "brain": 0.35, "csf": 1.71, "grey": 0.47, "white": 0.22}
"""In S/m, from McCann et al., Brain Topogr. 2019. `brain` is the mean of grey and white."""


def with_unit(value: Any, known: Mapping[str, float], example: str) -> Any:
    """Turn text like "7.5 mm" into its value in SI units, and leave all else as it is."""
    if isinstance(value, str) and (value := units.quantity(text := value, known)) is None:
        raise ValueError(
            f'{text[:40]!r} is no number with a known unit. Write it as in "{example}".'
        )
    return value


def in_units(known: Mapping[str, float], example: str) -> BeforeValidator:
    """Let a number be written with a unit."""
    return BeforeValidator(lambda value: with_unit(value, known, example))


def metres(least: float, most: float, *, position: bool = False) -> WrapValidator:
    """Bound a length, which may be written with a unit."""

    def check(given: Any, as_float: ValidatorFunctionWrapHandler) -> float:
        value: float = as_float(with_unit(given, units.LENGTH, "7.5 mm"))
        if least <= value <= most:
            return value
        hint = ""
        if least <= value / 1000 <= most:
            hint = f" If {value:g} is in millimetres, write {value / 1000:g}."
        if position:
            hint = " That is the head frame: for the scan's coordinates, use scan_center."
            hint += f' For millimetres in the head frame, write "{value:g} mm".'
        raise ValueError(f"{value:g} is not between {least:g} and {most:g} metres.{hint}")

    return WrapValidator(check)


def seconds(least: float, most: float) -> WrapValidator:
    """Bound a time, which may be written with a unit."""

    def check(given: Any, as_float: ValidatorFunctionWrapHandler) -> float:
        value: float = as_float(with_unit(given, units.TIME, "30 min"))
        if not least <= value <= most:
            raise ValueError(
                f"{value:g} is not between {least:g} and {most:g} seconds. "
                'Write a unit, as in "30 min".'
            )
        return value

    return WrapValidator(check)


def gamma(value: Any) -> Any:
    """Accept "auto" or a positive number."""
    if str(value).lower() == "auto":
        return "auto"
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < 1e30:
        raise ValueError(f'{value!r} is neither "auto" nor a positive number.')
    return value


def noise_std(value: Any) -> Any:
    """Accept "auto" or a voltage."""
    if str(value).lower() == "auto":
        return "auto"
    value = with_unit(value, units.VOLTAGE, "2 uV")
    if isinstance(value, bool) or not isinstance(value, int | float) or not 1e-15 <= value <= 1e6:
        raise ValueError(f'{value!r} is neither "auto" nor a positive number of volts.')
    return value


def electrode(value: Any) -> Any:
    """Accept an electrode's number or name."""
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError(f"{value!r} is no electrode. Give its number or its name.")
    return value


def criterion(value: Any) -> str:
    """Spell a criterion as `BY_NAME` does."""
    word, names = str(value).strip(), {name.lower(): name for name in BY_NAME}
    if word.lower() not in names:
        raise ValueError(f"there is no criterion {word!r}. {suggestion(word, BY_NAME)}")
    return names[word.lower()]


def cubic_metres(value: float) -> float:
    """Bound a lesion's volume."""
    if not 1e-8 <= value <= 5e-4:
        raise ValueError(f'{value:g} m³ is no lesion. For millilitres, write "{value:g} mL".')
    return value


def growth(value: float) -> float:
    """Bound a simulated growth."""
    if not 0 <= value <= 6e-5:
        raise ValueError(f'{value:g} m³ is not between 0 and 60 mL. Write it as in "6 mL".')
    return value


def lesion_kind(value: Any) -> Any:
    """Accept either spelling."""
    return (
        value.strip().lower().replace("ischemic", "ischaemic") if isinstance(value, str) else value
    )


def spelt_out(conductivity: Any) -> Any:
    """Replace a word by a table: "literature" by its values, and "gabriel" by that preset."""
    if not isinstance(conductivity, str):
        return conductivity
    tables: dict[str, Any] = {"literature": LITERATURE, "gabriel": {"preset": "gabriel"}}
    if (word := conductivity.strip().lower()) not in tables:
        raise ValueError(
            f'{conductivity!r} is unknown. Write "literature", "gabriel", or a table of tissues.'
        )
    return dict(tables[word])


def site(name: str) -> str:
    """Spell a site as the atlas does."""
    if (known := atlas.canonical(name)) not in atlas.site_names():
        raise ValueError(f"{name!r} is no known site. {suggestion(known, atlas.site_names())}")
    return known


def one_site(name: str) -> str:
    """Spell a site that lies on one side."""
    if len(found := sites([name])) > 1:
        raise ValueError(f'{name!r} has two sides. Write "{found[0]}" or "{found[1]}".')
    return found[0]


def sites(names: list[str]) -> list[str]:
    """Spell sites, each once. A name without a side stands for both."""
    sided = [
        [f"{side} {name}" for side in ("left", "right")]
        if f"left {name}" in atlas.site_names()
        else [name]
        for name in map(site, names)
    ]
    return list(dict.fromkeys(chain(*sided)))


Lower = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Coordinate = Annotated[float, metres(-0.5, 0.5, position=True)]
Point = Annotated[list[Coordinate], Field(min_length=3, max_length=3)]
ScanPoint = Annotated[
    list[Annotated[float, Field(ge=-1e5, le=1e5)]], Field(min_length=3, max_length=3)
]
Reach = Annotated[float, metres(1e-4, 0.3)]
Conductivity = Annotated[float, Field(ge=1e-5, le=100), in_units(units.CONDUCTIVITY, "0.2 S/m")]
Impedances = Annotated[
    list[Annotated[float, Field(ge=1e-2, le=1e7), in_units(units.RESISTANCE, "1.5 kohm")]], Listed
]
Contacts = Annotated[list[Annotated[float, Field(ge=1e-2, le=1e7)]], Listed]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Duration = Annotated[float, seconds(120, 1e7)]
Moment = Annotated[float, seconds(0, 1e7)]


class Section(BaseModel):
    """A table of a study."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)
