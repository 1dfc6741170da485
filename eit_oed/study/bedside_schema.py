"""The keys for a living patient: drift, the first lesion, the monitor and a simulated stay."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, create_model, model_validator

from eit_oed import units
from eit_oed.bayes.drift_sources import SOURCES
from eit_oed.study import values
from eit_oed.study.values import (
    Conductivity,
    Duration,
    Listed,
    Lower,
    Moment,
    Point,
    ScanPoint,
    Section,
)

_IN_PRESET = ("scalp", "skull", "csf", "brain", "shift", "gain", "contact", "posture")
"""Studies rely on the preset, so no later source joins it."""
LIVING = {name: SOURCES[name].usual for name in _IN_PRESET}
LIVING |= {"temperature": 1.0, "length": 0.02, "time": 1800.0, "slow_time": 7200.0}
"""A patient at rest. docs/error-model.md says which of these are measured, and which assumed."""

Relative = Annotated[float, Field(ge=0, le=10)]
Sites = Annotated[list[str], Listed, Field(min_length=1), AfterValidator(values.sites)]
Volume = Annotated[
    float, values.in_units(units.VOLUME, "20 mL"), AfterValidator(values.cubic_metres)
]
Kind = Annotated[Literal["bleed", "ischaemic"], BeforeValidator(values.lesion_kind)]
Growth = Annotated[float, values.in_units(units.VOLUME, "6 mL"), AfterValidator(values.growth)]


class _Nuisance(Section):
    preset: Annotated[Literal["living"], Lower] | None = None
    contact: Relative = 0.0
    shift: Annotated[float, values.metres(0, 0.02)] = 0.0
    scalp: Relative = 0.0
    temperature: Annotated[float, Field(ge=0, le=20)] | None = None
    length: Annotated[float, values.metres(0.015, 0.1)] | None = None
    time: Duration | None = None
    slow_time: Duration | None = None

    @model_validator(mode="before")
    @classmethod
    def _preset(cls, given: Any) -> Any:
        return LIVING | given if isinstance(given, dict) and given.get("preset") else given


if TYPE_CHECKING:
    Nuisance = _Nuisance
else:  # each further source has a key, which resolves to nothing unless it is given
    _FURTHER = {k: (Relative | None, None) for k in SOURCES if k not in _Nuisance.model_fields}
    Nuisance = create_model("Nuisance", __base__=_Nuisance, __module__=__name__, **_FURTHER)


class Lesion(Section):
    conductivity: Conductivity | None = None
    center: Point | None = None
    scan_center: ScanPoint | None = None
    site: Annotated[str, AfterValidator(values.one_site)] | None = None
    sites: Sites | None = None
    volume: Volume | None = None
    mask: str | None = None
    kind: Kind | None = None
    ischaemia: Annotated[float, Field(ge=0.01, le=1)] | None = None

    @model_validator(mode="after")
    def _whole(self) -> Self:
        places = [key for key in ("center", "scan_center", "site", "sites") if getattr(self, key)]
        if len(places) > 1:
            raise ValueError(f"{places[0]} and {places[1]} both place the first lesion. Keep one.")
        if bool(places) != bool(self.volume):
            raise ValueError(
                "a first lesion needs its volume, and center, scan_center or a site. Give both."
            )
        if self.mask and self.volume:
            raise ValueError("mask and volume both give the first lesion. Keep one.")
        if self.kind and not (self.mask or self.volume):
            raise ValueError("kind describes a first lesion. Give its mask, or center and volume.")
        if self.ischaemia and self.kind != "ischaemic":
            raise ValueError('ischaemia belongs to an infarct. Set kind = "ischaemic".')
        return self


class Monitor(Section):
    false_alarm_every: Annotated[float, values.seconds(3600, 1e10)] = units.TIME["week"]
    baseline: Duration = 3600.0
    interval: Annotated[float, values.seconds(0.01, 3600)] = 60.0
    within: Duration = 5400.0


class Stay(Section):
    duration: Annotated[float, values.seconds(120, 1e7)] = 6 * 3600.0
    growth: Growth = 0.0
    start: Moment = 9000.0
    over: Moment = 1800.0
    squeeze: Annotated[float, Field(ge=0, le=1)] = 0.5
    drift: Annotated[float, Field(ge=0, le=10)] = 1.0
    tails: Annotated[float, Field(gt=2, le=1000)] | None = None
    fever: Annotated[float, Field(ge=-10, le=10)] = 0.0
    turns: Annotated[list[Moment], Listed] = []
    refits: Annotated[list[Moment], Listed] = []
    tissue_error: Annotated[float, Field(ge=0, le=0.5)] = 0.2
    misplacement: Annotated[float, values.metres(0, 0.005)] = 0.0015
