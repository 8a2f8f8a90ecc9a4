"""What the benchmarks share: problems, training without a run folder, and a command line."""

import argparse
import logging
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

from lightning import Trainer

from tts_irs.learning import ChannelDataModule, IRSModule
from tts_irs.settings.loading import merge, read_config

LINKS = ("ap_surface", "surface_user", "direct")


def rician(los_ratio: float, rates: Any, **scenario: Any) -> dict[str, Any]:
    links = {link: {"fading": "rician", "los_ratio": los_ratio} for link in LINKS}
    base = links | {"surface": {"spacing_wavelengths": 0.5}}
    return {"model": {"rates": rates}, "data": {"scenario": merge(base, scenario)}}


def scattered(count: int, radius_m: float) -> dict[str, Any]:
    return {"count": count, "region": "disc", "radius_m": radius_m}


# Each is compared with the best of 20 long runs.
VARIED = {
    "Rician, K = 6, M = 4": read_config("rician"),
    "standard CDL": read_config("standard_cdl"),
    "blocked direct link": read_config("blocked_direct"),
    "static, K = 4, M = 4": rician(1.0, 2, antennas=4, users=4),
    "nearly static, K = 4, M = 3": rician(
        0.97, [1, 2, 3, 1], antennas=3, elements=64, users=scattered(4, 6), seed=2
    ),
    "M = 1, targets 1, 5, 10": rician(0.5, [1, 5, 10], antennas=1),
}

# Each must meet its targets, close to its dual bound where it has one.
EDGES = {
    "K = 1": rician(0.5, 6, users=1),
    "targets 0, 0.1, 10": {"model": {"rates": [0, 0.1, 10]}},
    "noise of -110, -80, -60 dBm": {"data": {"noise_dbm": [-110, -80, -60]}},
    "rank 1, time sharing only": rician(1.0, 2, antennas=4, direct={"blocked": True}),
    "K = 32, M = 8": rician(0.5, 0.5, antennas=8, users=scattered(32, 10)),
}


def eight_users(los_ratio: float, radius_m: float, seed: int) -> dict[str, Any]:
    sizes = {"elements": 256, "antennas": 8, "surface": {"columns": 16}}
    return rician(los_ratio, 2, users=scattered(8, radius_m), seed=seed, **sizes)


MANY_USERS = {
    f"line of sight {los_ratio}, within {radius_m} m": eight_users(los_ratio, radius_m, seed)
    for seed, (los_ratio, radius_m) in enumerate(
        [(0.5, 6), (0.8, 10), (0.7, 8), (0.6, 10), (0.75, 10), (0.85, 8), (0.67, 12), (0.9, 10)]
    )
}

# The paper's scenario, with one thing changed.
FEATURES: dict[str, dict[str, Any]] = {
    "max_min at 26.68 dBm": {"model": {"objective": "max_min", "mean_power_dbm": 26.68}},
    "sum_rate at 25 dBm": {"model": {"objective": "sum_rate", "mean_power_dbm": 25}},
    "sum_rate at a peak of 25 dBm": {"model": {"objective": "sum_rate", "peak_power_dbm": 25}},
    "proportional_fair at 25 dBm": {
        "model": {"objective": "proportional_fair", "mean_power_dbm": 25}
    },
    "4 patterns": {"model": {"patterns": 4}},
    "least amplitude 0.2": {"model": {"element": {"min_amplitude": 0.2}}},
    "two measured states": {"model": {"element": {"states": [[-5.2, 0], [-4.8, 92]]}}},
    "16 subcarriers": {"data": {"scenario": {"subcarriers": 16, "bandwidth_hz": 20e6}}},
    "2 antennas a user": {"data": {"scenario": {"users": {"antennas": 2}}}},
}


class Trained(NamedTuple):
    module: IRSModule
    steps: int


def build(settings: dict[str, Any], seed: int) -> tuple[IRSModule, ChannelDataModule]:
    data = ChannelDataModule(seed=seed, **settings.get("data", {}))
    return IRSModule(data.sizes, **settings.get("model", {})), data


def train(module: IRSModule, data: ChannelDataModule, steps: int = -1, **options: Any) -> Trained:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning\.")
    trainer = Trainer(
        accelerator="cpu",
        max_steps=steps,
        max_epochs=-1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    trainer.fit(module, datamodule=data)
    return Trained(module, trainer.global_step)


def chosen_parts(
    description: str | None, parts: Collection[str], *options: argparse.ArgumentParser
) -> list[str]:
    """The parts named on the command line, or else all."""
    parser = argparse.ArgumentParser(description=description, parents=options)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"there is no part {', '.join(unknown)}")
    return names
