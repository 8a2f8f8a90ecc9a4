"""What all sections of the settings share."""

from typing import TypeAlias

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A group of settings. Each field's description, with its unit, is its `--help` text."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


PerUser: TypeAlias = float | list[float]  # one number for all users, or one each
