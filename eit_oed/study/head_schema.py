"""The keys of a study's `head` section. docs/study.md explains each."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from eit_oed.study import values
from eit_oed.study.section import Section
from eit_oed.study.values import Conductivity, Listed

CONCENTRIC = ("hemisphere", "sphere")
SCALABLE = ("adult", "adult-whole")
HEADS = (*SCALABLE, *CONCENTRIC)


class Conductivities(Section):
    scalp: Conductivity = 0.2
    skull: Conductivity = 0.06
    brain: Conductivity = 0.2
    csf: Conductivity | None = None
    grey: Conductivity | None = None
    white: Conductivity | None = None


class Head(Section):
    model: Annotated[list[str], Listed, Field(min_length=1, max_length=32)] = ["adult"]
    radii: (
        Annotated[
            list[Annotated[float, values.metres(0.02, 0.2)]], Field(min_length=3, max_length=4)
        ]
        | None
    ) = None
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
