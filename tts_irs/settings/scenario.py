"""Settings of a generated scenario."""

from pydantic import Field

from tts_irs.settings.base import Section


class ScenarioSettings(Section):
    elements: int = Field(default=40, ge=1, description="Surface elements N.")
    antennas: int = Field(default=6, ge=1, description="Access point antennas M.")
    carrier_hz: float = Field(default=5e9, gt=0, description="Carrier frequency, in Hz.")
