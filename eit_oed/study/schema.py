"""The keys of a study, their defaults and their bounds. docs/study.md explains each."""

from copy import deepcopy
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, model_validator

from eit_oed import limits, units
from eit_oed.bayes.criteria import BY_NAME
from eit_oed.errors import InputError
from eit_oed.study import values
from eit_oed.study.bedside_schema import Lesion as Lesion
from eit_oed.study.bedside_schema import Monitor, Nuisance, Stay
from eit_oed.study.values import (
    Conductivity,
    Contacts,
    Coordinate,
    Fraction,
    Impedances,
    Listed,
    Lower,
    Point,
    Reach,
    ScanPoint,
    Section,
    Seed,
)

CONCENTRIC = ("hemisphere", "sphere")
SCALABLE = ("adult", "adult-whole")
HEADS = (*SCALABLE, *CONCENTRIC)
FORMAT = 1
PATTERNS = ("star", "adjacent", "optimal", "pairs")
TEN_TEN = "10-10"

Radius = Annotated[float, values.metres(0.02, 0.2)]
Current = Annotated[float, Field(ge=1e-9, le=1e3), values.in_units(units.CURRENT, "280 uA")]
Frequency = Annotated[float, Field(gt=0, le=1e9), values.in_units(units.FREQUENCY, "2 kHz")]


class Conductivities(Section):
    scalp: Conductivity = 0.2
    skull: Conductivity = 0.06
    brain: Conductivity = 0.2
    csf: Conductivity | None = None
    grey: Conductivity | None = None
    white: Conductivity | None = None


class Head(Section):
    model: Annotated[list[str], Listed, Field(min_length=1, max_length=32)] = ["adult"]
    radii: Annotated[list[Radius], Field(min_length=3, max_length=4)] | None = None
    circumference: Annotated[float, values.metres(0.3, 0.7)] | None = None
    nasion_inion: Annotated[float, values.metres(0.18, 0.5)] | None = None
    ear_to_ear: Annotated[float, values.metres(0.18, 0.5)] | None = None
    conductivity: Annotated[Conductivities, BeforeValidator(values.spelt_out)] = Conductivities()

    @property
    def measures(self) -> tuple[float | None, ...]:
        """The three tape measures."""
        return self.circumference, self.nasion_inion, self.ear_to_ear

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if any(self.measures) and not set(SCALABLE) & set(self.model):
            raise ValueError(
                'tape measures scale "adult" and "adult-whole". Set one, or remove them.'
            )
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


class KeepOut(Section):
    center: Point | None = None
    scan_center: ScanPoint | None = None
    site: str | None = None
    radius: Reach

    @model_validator(mode="after")
    def _one_centre(self) -> Self:
        if [self.center, self.scan_center, self.site].count(None) != 2:
            raise ValueError("give either center, in the head frame, or scan_center, or a site.")
        return self


class Electrodes(Section):
    count: Annotated[int, Field(ge=2, le=limits.ELECTRODES)] | None = None
    layout: Annotated[Literal["symmetric", "quadrant"], Lower] | None = None
    theta_deg: list[Annotated[float, Field(ge=0, le=180)]] | None = None
    phi_deg: list[Annotated[float, Field(ge=-720, le=720)]] | None = None
    file: str | None = None
    names: list[str] | None = None
    unit: Annotated[Literal["m", "cm", "mm"], Lower] | None = None
    axes: str | None = None
    radius: Annotated[float, values.metres(0.001, 0.03)] = 0.0075
    contact: Contacts = [1000.0]
    impedance: Impedances | None = None
    gap: Annotated[float, values.metres(0.0005, 0.05)] = 0.002
    fixed: Annotated[list[int | str], Listed] = []
    keep_out: Annotated[list[KeepOut], Listed] = []
    candidates: str | None = None

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if len(self.theta_deg or ()) != len(self.phi_deg or ()):
            raise ValueError("theta_deg and phi_deg need one value each for every electrode.")
        if self.impedance and "contact" in self.model_fields_set:
            raise ValueError("contact and impedance both describe the contacts. Keep one.")
        given = [key for key in ("layout", "theta_deg", "file") if getattr(self, key) is not None]
        if len(given) > 1 or (self.layout and self.names):
            raise ValueError(f"{given[0]} and {[*given, 'names'][1]} both place them. Keep one.")
        return self


class Currents(Section):
    pattern: str = "star"
    amplitude: Current = 0.001
    feed: Annotated[int | str, BeforeValidator(values.electrode)] = 1
    readings: Annotated[Literal["all", "undriven"], Lower] | None = None
    frequency: Frequency | None = None
    current_as: Annotated[Literal["peak", "rms"], Lower] | None = None
    volts_as: Annotated[Literal["peak", "rms"], Lower] | None = None

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if self.pattern == "optimal" and self.readings == "undriven":
            raise ValueError(
                '"optimal" may drive every electrode, and leave none to read. Use "pairs".'
            )
        return self


class Prior(Section):
    std: Annotated[
        float, Field(ge=1e-6, le=100), values.in_units(units.CONDUCTIVITY, "0.2 S/m")
    ] = 0.2
    length: Annotated[float, values.metres(0.001, 0.99)] = 0.05


class Roi(Section):
    x_min: Coordinate | None = None
    x_max: Coordinate | None = None
    y_min: Coordinate | None = None
    y_max: Coordinate | None = None
    z_min: Coordinate | None = None
    z_max: Coordinate | None = None
    center: Point | None = None
    scan_center: ScanPoint | None = None
    site: Annotated[str, AfterValidator(values.site)] | None = None
    radius: Reach | None = None
    mask: str | None = None
    margin: Annotated[float, values.metres(0, 0.1)] = 0.0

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
    std: Annotated[float | Literal["auto"], BeforeValidator(values.noise_std)] | None = None
    snr_db: Annotated[float, Field(ge=0, le=160)] | None = None
    seed: Seed = 0

    @model_validator(mode="after")
    def _one_level(self) -> Self:
        if self.relative and self.std:
            raise ValueError("relative and std both set the level. Keep one.")
        if self.std == "auto" and self.snr_db is not None:
            raise ValueError('std = "auto" learns all the noise from the frames. Remove snr_db.')
        return self


class Mesh(Section):
    resolution: Annotated[Literal["coarse", "standard", "fine"], Lower] = "standard"
    size: Annotated[float, values.metres(1e-5, 0.02)] | None = None
    rim_size: Annotated[float, values.metres(5e-5, 0.005)] | None = None
    degree: Annotated[int, Field(ge=1, le=2)] | None = None


class Solver(Section):
    method: Annotated[Literal["auto", "direct", "krylov"], Lower] = "auto"
    petsc_options: dict[str, str | int | float | bool] = {}


class Search(Section):
    method: Annotated[Literal["global", "descent"], Lower] = "global"
    criterion: Annotated[str, BeforeValidator(values.criterion)] = "A"
    iterations: Annotated[int, Field(ge=0, le=100_000)] | None = None
    starts: Annotated[int, Field(ge=1, le=100_000)] | None = None
    seed: Seed = 0
    step: Annotated[float, Field(gt=0, le=10)] = 0.5
    trials: Annotated[int, Field(ge=1, le=1000)] = 30
    alpha: Fraction = 1 / 2
    beta: Fraction = 5 / 6


class Robustness(Section):
    misplacement: Annotated[float, values.metres(0, 0.02)] = 0.003
    draws: Annotated[int, Field(ge=0, le=100_000)] = 100


class Inclusion(Ball):
    conductivity: Conductivity


class Simulation(Section):
    contact: Contacts | None = None
    impedance: Impedances | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.contact and self.impedance:
            raise ValueError("contact and impedance both describe the contacts. Keep one.")
        return self


class Tv(Section):
    gamma: Annotated[float | Literal["auto"], BeforeValidator(values.gamma)] = "auto"
    smoothing: Annotated[float, Field(ge=1e-9, le=1e3)] = 1e-6
    steepness: Annotated[float, Field(gt=0, le=1e4)] = 300.0
    depth: Annotated[float, values.metres(0, 0.05)] = 0.01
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
    inclusion: Annotated[list[Inclusion], Listed] = []
    simulation: Simulation = Simulation()
    lesion: Lesion = Lesion()
    monitor: Monitor = Monitor()
    stay: Stay = Stay()
    tv: Tv = Tv()
    _source: str = PrivateAttr("the study")
    _files: dict[str, Path] = PrivateAttr(default_factory=dict)
    _given: dict[str, Any] = PrivateAttr(default_factory=dict)
    _flips: bool = PrivateAttr(default=True)

    def located(self, source: str, files: dict[str, Path], given: dict[str, Any]) -> Self:
        """Note where the study came from, which files it names, and how it was written."""
        self._source, self._files, self._given = source, files, given
        return self

    @property
    def source(self) -> str:
        """What messages call the study."""
        return self._source

    @property
    def given(self) -> dict[str, Any]:
        """A copy of the keys as they were written, with any overrides and absolute paths."""
        return deepcopy(self._given)

    @property
    def files(self) -> dict[str, Path]:
        """The files that the study names, by key."""
        return self._files

    @property
    def has_stay(self) -> bool:
        """Whether `simulate` is to write a stay."""
        return "stay" in self.model_fields_set

    @property
    def lesion_in_background(self) -> bool:
        """Whether a first lesion is part of the model. A ball alone only marks where to look."""
        lesion = self.lesion
        bedside = self.nuisance.preset or self.about_growth or self.has_stay
        ball = lesion.volume and not lesion.sites and (bedside or lesion.kind or lesion.site)
        return bool(lesion.mask or ball)

    @property
    def about_growth(self) -> bool:
        """Whether the criterion is one of a first lesion's growth."""
        return "growth" in BY_NAME[self.search.criterion].uses

    def continuing(self, checkpoint: int) -> Self:
        """Note the format of the run's checkpoint, whose steps hold values at a mesh's nodes."""
        self._flips = checkpoint > 1
        return self

    @property
    def flips(self) -> bool:
        """Whether meshes are made with edge flips, which those of checkpoint format 1 were not."""
        return self._flips

    def error(self, key: str, problem: str) -> InputError:
        """Return an error that names the study's file and a key."""
        return InputError(f"{self._source}: {key}: {problem}")

    def resolved(self) -> dict[str, Any]:
        """Return the study with its defaults filled in. It is itself a valid study."""
        content = self.model_dump(mode="json", exclude_none=True)
        for section, key in (("head", "model"), ("electrodes", "contact")):
            if len(content[section][key]) == 1:
                content[section][key] = content[section][key][0]
        if self.electrodes.impedance:
            del content["electrodes"]["contact"]
        # What is not used leaves no trace, so that earlier releases' folders are still recognised.
        unused = {"monitor", "stay"} - self.model_fields_set
        if not content["lesion"]:
            unused.add("lesion")
        return {key: value for key, value in content.items() if key not in unused}
