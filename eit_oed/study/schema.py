"""The keys of a study, their defaults and their bounds. docs/study.md explains each."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    model_validator,
)

from eit_oed import limits
from eit_oed.errors import InputError, suggestion
from eit_oed.geometry import atlas

FORMAT = 1
CONCENTRIC = ("hemisphere", "sphere")
HEADS = ("adult", "adult-whole", *CONCENTRIC)
LITERATURE = {"scalp": 0.41, "skull": 0.02, "brain": 0.35, "csf": 1.71, "grey": 0.47, "white": 0.22}
"""In S/m, from McCann et al., Brain Topogr. 2019. `brain` is the mean of grey and white."""
PATTERNS = ("star", "adjacent", "optimal")
TEN_TEN = "10-10"


def _metres(least: float, most: float) -> AfterValidator:
    def check(value: float) -> float:
        if least <= value <= most:
            return value
        hint = ""
        if least <= value / 1000 <= most:
            hint = f" If {value:g} is in millimetres, write {value / 1000:g}."
        raise ValueError(f"{value:g} is not between {least:g} and {most:g} metres.{hint}")

    return AfterValidator(check)


def _gamma(value: Any) -> Any:
    if str(value).lower() == "auto":
        return "auto"
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < 1e30:
        raise ValueError(f'{value!r} is neither "auto" nor a positive number.')
    return value


def spelt_out(conductivity: Any) -> Any:
    """Replace the word "literature" by its values."""
    if not isinstance(conductivity, str):
        return conductivity
    if conductivity.strip().lower() != "literature":
        raise ValueError(f'{conductivity!r} is unknown. Write "literature", or a table of tissues.')
    return dict(LITERATURE)


def _site(name: str) -> str:
    if (known := atlas.canonical(name)) not in atlas.site_names():
        raise ValueError(f"{name!r} is no known site. {suggestion(known, atlas.site_names())}")
    return known


_Lower = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_Upper = BeforeValidator(lambda value: value.strip().upper() if isinstance(value, str) else value)
_Listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Coordinate = Annotated[float, _metres(-0.5, 0.5)]
Point = Annotated[list[Coordinate], Field(min_length=3, max_length=3)]
ScanPoint = Annotated[
    list[Annotated[float, Field(ge=-1e5, le=1e5)]], Field(min_length=3, max_length=3)
]
Reach = Annotated[float, _metres(1e-4, 0.3)]
Conductivity = Annotated[float, Field(ge=1e-5, le=100)]
Contacts = Annotated[list[Annotated[float, Field(ge=1e-2, le=1e7)]], _Listed]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Fraction = Annotated[float, Field(gt=0, lt=1)]


class Section(BaseModel):
    """A table of a study."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Conductivities(Section):
    scalp: Conductivity = 0.2
    skull: Conductivity = 0.06
    brain: Conductivity = 0.2
    csf: Conductivity | None = None
    grey: Conductivity | None = None
    white: Conductivity | None = None


class Head(Section):
    model: Annotated[list[str], _Listed, Field(min_length=1, max_length=32)] = ["adult"]
    radii: (
        Annotated[list[Annotated[float, _metres(0.02, 0.2)]], Field(min_length=3, max_length=4)]
        | None
    ) = None
    conductivity: Annotated[Conductivities, BeforeValidator(spelt_out)] = Conductivities()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.radii and not set(CONCENTRIC) & set(self.model):
            raise ValueError('radii belong to "sphere" and "hemisphere". Set one, or remove them.')
        if self.radii and min(a - b for a, b in pairwise(self.radii)) < 0.000999:
            raise ValueError(
                "radii are those of scalp, skull, CSF if any, and brain. Each must be 1 mm less."
            )
        return self


class Ball(Section):
    center: Point | None = None
    scan_center: ScanPoint | None = None
    radius: Reach

    @model_validator(mode="after")
    def _one_centre(self) -> Self:
        if (self.center is None) == (self.scan_center is None):
            raise ValueError("give either center, in the head frame, or scan_center.")
        return self


class Electrodes(Section):
    count: Annotated[int, Field(ge=2, le=limits.ELECTRODES)] | None = None
    layout: Annotated[Literal["symmetric", "quadrant"], _Lower] | None = None
    theta_deg: list[Annotated[float, Field(ge=0, le=180)]] | None = None
    phi_deg: list[Annotated[float, Field(ge=-720, le=720)]] | None = None
    file: str | None = None
    names: list[str] | None = None
    unit: Annotated[Literal["m", "cm", "mm"], _Lower] | None = None
    axes: str | None = None
    radius: Annotated[float, _metres(0.001, 0.03)] = 0.0075
    contact: Contacts = [1000.0]
    gap: Annotated[float, _metres(0.0005, 0.05)] = 0.002
    fixed: Annotated[list[int | str], _Listed] = []
    keep_out: Annotated[list[Ball], _Listed] = []
    candidates: str | None = None

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if len(self.theta_deg or ()) != len(self.phi_deg or ()):
            raise ValueError("theta_deg and phi_deg need one value each for every electrode.")
        given = [key for key in ("layout", "theta_deg", "file") if getattr(self, key) is not None]
        if len(given) > 1 or (self.layout and self.names):
            raise ValueError(f"{given[0]} and {[*given, 'names'][1]} both place them. Keep one.")
        return self


class Currents(Section):
    pattern: str = "star"
    amplitude: Annotated[float, Field(ge=1e-9, le=1e3)] = 0.001
    feed: Annotated[int, Field(ge=1)] = 1


class Prior(Section):
    std: Annotated[float, Field(ge=1e-6, le=100)] = 0.2
    length: Annotated[float, _metres(0.001, 0.99)] = 0.05


class Roi(Section):
    x_min: Coordinate | None = None
    x_max: Coordinate | None = None
    y_min: Coordinate | None = None
    y_max: Coordinate | None = None
    z_min: Coordinate | None = None
    z_max: Coordinate | None = None
    center: Point | None = None
    scan_center: ScanPoint | None = None
    site: Annotated[str, AfterValidator(_site)] | None = None
    radius: Reach | None = None
    mask: str | None = None
    margin: Annotated[float, _metres(0, 0.1)] = 0.0

    @model_validator(mode="after")
    def _whole(self) -> Self:
        centres = [key for key in ("center", "scan_center", "site") if getattr(self, key)]
        if len(centres) > 1:
            raise ValueError(f"{centres[0]} and {centres[1]} both place the ball. Keep one.")
        if self.site is None and bool(centres) != (self.radius is not None):
            raise ValueError("center and radius describe a ball together. Give both, or neither.")
        if self.margin and self.mask is None:
            raise ValueError("margin grows the mask. Give a mask, or remove the margin.")
        return self


class Noise(Section):
    relative: Annotated[float, Field(ge=1e-9, le=1)] | None = None
    std: Annotated[float, Field(ge=1e-15, le=1e6)] | None = None
    seed: Seed = 0

    @model_validator(mode="after")
    def _one_level(self) -> Self:
        if self.relative and self.std:
            raise ValueError("relative and std both set the level. Keep one.")
        return self


class Mesh(Section):
    resolution: Annotated[Literal["coarse", "standard", "fine"], _Lower] = "standard"
    size: Annotated[float, _metres(1e-5, 0.02)] | None = None
    rim_size: Annotated[float, _metres(5e-5, 0.005)] | None = None
    degree: Annotated[int, Field(ge=1, le=2)] | None = None


class Solver(Section):
    method: Annotated[Literal["auto", "direct", "krylov"], _Lower] = "auto"
    petsc_options: dict[str, str | int | float | bool] = {}


class Search(Section):
    method: Annotated[Literal["global", "descent"], _Lower] = "global"
    criterion: Annotated[Literal["A", "D"], _Upper] = "A"
    iterations: Annotated[int, Field(ge=0, le=100_000)] | None = None
    starts: Annotated[int, Field(ge=1, le=100_000)] | None = None
    seed: Seed = 0
    step: Annotated[float, Field(gt=0, le=10)] = 0.5
    trials: Annotated[int, Field(ge=1, le=1000)] = 30
    alpha: Fraction = 1 / 2
    beta: Fraction = 5 / 6


class Nuisance(Section):
    contact: Annotated[float, Field(ge=0, le=10)] = 0.0
    shift: Annotated[float, _metres(0, 0.02)] = 0.0
    scalp: Annotated[float, Field(ge=0, le=10)] = 0.0


class Robustness(Section):
    misplacement: Annotated[float, _metres(0, 0.02)] = 0.003
    draws: Annotated[int, Field(ge=0, le=100_000)] = 100


class Inclusion(Ball):
    conductivity: Conductivity


class Simulation(Section):
    contact: Contacts | None = None


class Tv(Section):
    gamma: Annotated[float | Literal["auto"], BeforeValidator(_gamma)] = "auto"
    smoothing: Annotated[float, Field(ge=1e-9, le=1e3)] = 1e-6
    steepness: Annotated[float, Field(gt=0, le=1e4)] = 300.0
    depth: Annotated[float, _metres(0, 0.05)] = 0.01
    linearisations: Annotated[int, Field(ge=1, le=100)] = 5
    steps: Annotated[int, Field(ge=1, le=1000)] = 5
    update_contacts: bool = False


class Study(Section):
    """A whole study. The paths in it are absolute."""

    format: Literal[1] = 1
    head: Head = Head()
    electrodes: Electrodes = Electrodes()
    currents: Currents = Currents()
    prior: Prior = Prior()
    roi: Roi = Roi()
    noise: Noise = Noise()
    mesh: Mesh = Mesh()
    solver: Solver = Solver()
    search: Search = Search()
    nuisance: Nuisance = Nuisance()
    robustness: Robustness = Robustness()
    inclusion: Annotated[list[Inclusion], _Listed] = []
    simulation: Simulation = Simulation()
    tv: Tv = Tv()
    _source: str = PrivateAttr("the study")
    _files: dict[str, Path] = PrivateAttr(default_factory=dict)

    def located(self, source: str, files: dict[str, Path]) -> Self:
        """Note where the study came from, and which files it names."""
        self._source, self._files = source, files
        return self

    @property
    def files(self) -> dict[str, Path]:
        """The files that the study names, by key."""
        return self._files

    def error(self, key: str, problem: str) -> InputError:
        """Return an error that names the study's file and a key."""
        return InputError(f"{self._source}: {key}: {problem}")

    def resolved(self) -> dict[str, Any]:
        """Return the study with its defaults filled in. It is itself a valid study."""
        content = self.model_dump(mode="json", exclude_none=True)
        for section, key in (("head", "model"), ("electrodes", "contact")):
            if len(content[section][key]) == 1:
                content[section][key] = content[section][key][0]
        return content
