"""The settings of a run."""

from typing import Annotated, Any, Literal

from pydantic import Field

from tts_irs.settings.base import PerUser, Section
from tts_irs.settings.layout import Layout
from tts_irs.settings.scenario import ScenarioSettings

Rate = Annotated[float, Field(ge=0, le=30)]
Dbm = Annotated[float, Field(ge=-400, le=400)]


class ModelSettings(Section):
    rates: Rate | list[Rate] = Field(
        default=4.0,
        description="Promised mean rate in bit/s/Hz: one number, or one per user. "
        "A user with 0 is left out.",
    )
    algorithm: Literal["default", "paper"] = Field(
        default="default",
        description="'default' starts WMMSE from the slot optimum and calibrates the prices; "
        "'paper' is PDD-TJAPB as published.",
    )
    layers: int | None = Field(
        default=None, ge=1, le=1000, description="WMMSE layers. Unset: 1, or 10 for 'paper'."
    )
    starts: int | None = Field(
        default=None,
        ge=1,
        le=256,
        description="Starting phases to try. Unset: 8, or 1 for 'paper' or a warm start.",
    )
    warm_start: str | None = Field(
        default=None, description="An earlier run whose phases and prices this run starts from."
    )
    search: Literal["auto", "exhaustive", "greedy"] = Field(
        default="auto",
        description="How each slot's users are chosen. 'auto' tries every subset of few users "
        "and searches greedily among many.",
    )
    calibrate: bool | None = Field(
        default=None,
        description="End by tuning the prices to meet the targets. Unset: yes, but not for 'paper'.",
    )
    phase_bits: int | None = Field(
        default=None, ge=1, le=16, description="Bits per phase shifter. Unset: continuous phases."
    )
    rounding: Literal["search", "plain"] | None = Field(
        default=None,
        description="With phase_bits: 'search' rounds and then improves by local search; 'plain' "
        "only rounds. Both fit the prices again. Unset: 'search', or 'plain' for 'paper'.",
    )
    peak_power_dbm: Dbm | None = Field(
        default=None, description="Transmit power that no slot may exceed, in dBm."
    )
    mean_power_dbm: Dbm | None = Field(
        default=None, description="Mean transmit power allowed, in dBm."
    )


class DataSettings(Section):
    path: str | None = Field(
        default=None, description="A channel file, or a folder of them, in place of the scenario."
    )
    layout: Layout | None = Field(
        default=None, description="How to read a file that lacks the standard names and axes."
    )
    noise_dbm: PerUser | None = Field(
        default=None,
        description="Noise power in dBm: one number, or one per user. Required with a file; "
        "-80 for a scenario.",
    )
    holdout: float = Field(
        default=0.2,
        ge=0,
        lt=1,
        description="Share of a file's slots kept for the report. 0 trains and reports on all.",
    )
    batch_size: int | None = Field(
        default=None, ge=1, description="Slots per training step. Unset: 256, or 10 for 'paper'."
    )
    report_slots: int | None = Field(
        default=None,
        ge=2,
        description="Fresh slots behind the reported figures. Unset: enough for about "
        "±0.01 bit/s/Hz, or all of a file's held-out slots.",
    )
    pilots: int | None = Field(
        default=None, ge=1, description="Fit on only this many slots of the scenario or file."
    )
    estimate: bool = Field(
        default=False,
        description="Estimate the channel statistics from the fitting slots, and train on an "
        "endless stream from the estimate.",
    )
    csi_error_db: float | None = Field(
        default=None,
        ge=-200,
        le=30,
        description="White error on the effective channel that the access point sees, in dB "
        "relative to each user's mean gain per antenna.",
    )
    csi_delay_ms: float = Field(
        default=0.0, ge=0, description="Age of the channel that the access point sees, in ms."
    )
    speed_kmh: float = Field(
        default=1.0, ge=0, description="Speed of the users, for channels that age, in km/h."
    )
    slot_ms: float = Field(default=1.0, gt=0, description="Length of a slot, in ms.")
    scenario: ScenarioSettings = Field(default_factory=ScenarioSettings)


class RunSettings(Section):
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seed of every random draw.")
    model: ModelSettings = Field(default_factory=ModelSettings)
    data: DataSettings = Field(default_factory=DataSettings)
    trainer: dict[str, Any] = Field(
        default_factory=dict,
        description="Arguments of Lightning's Trainer, such as max_steps, devices and strategy.",
    )
