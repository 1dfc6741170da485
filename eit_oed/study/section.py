"""What all tables of a study have in common."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A table of a study."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)
