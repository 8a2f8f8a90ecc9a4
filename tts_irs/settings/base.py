"""What all sections of the settings share."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

from tts_irs.settings.coercion import coerce
from tts_irs.settings.schema import Kind


class Section(BaseModel):
    """A group of settings. Each field's description, with its unit, is its `--help` text."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _read_as_typed(cls, values: Any) -> Any:
        return coerce(values, Kind.of(cls)) if isinstance(values, Mapping) else values
