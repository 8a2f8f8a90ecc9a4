"""A run's folder: never overwritten, and resumed only with settings that continue it."""

import time
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

from tts_irs import checkpoint
from tts_irs.errors import InputError
from tts_irs.settings.loading import flatten, merge, read_config, validate
from tts_irs.settings.run import RunSettings

CONFIG, RESULT, REPORT = "config.yaml", "result.json", "report.html"

# These act only when training has ended, so changing them leaves its course as it was.
_FREE_ON_RESUME = (
    "trainer.",
    "model.calibrate",
    "model.phase_bits",
    "model.rounding",
    "model.mean_power_dbm",
    "data.report_slots",
    "data.path",  # a file may move; its content is checked
)


def unused_name() -> Path:
    """Claim a new folder under `logs`."""
    stem = time.strftime("run-%Y%m%d-%H%M%S")
    for number in count(1):
        folder = Path("logs", stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            if not folder.is_dir():
                raise
        else:
            break
    return folder


def check_unused(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file, not a folder")
    if any((folder / name).exists() for name in (CONFIG, RESULT, REPORT, checkpoint.LAST)):
        raise InputError(
            f"{folder} already holds a run: continue it with --resume, or choose another --out"
        )


def resumed(
    folder: Path, overrides: Mapping[str, Any]
) -> tuple[RunSettings, dict[str, Any] | None]:
    """The settings to go on with, and the checkpoint, unless the run stopped before its first."""
    saved = checkpoint.read(folder) if (folder / checkpoint.LAST).exists() else None
    if (folder / CONFIG).is_file():
        stored = read_config(folder / CONFIG)
    elif saved:
        stored = saved[checkpoint.KEY].get("settings", {})
    else:
        raise InputError(f"there is no run to resume in {folder}")
    settings = validate(RunSettings, merge(stored, overrides))
    if saved is None:
        return settings, None

    if "settings" not in saved[checkpoint.KEY] or "optimizer_states" not in saved:
        raise InputError(f"{folder / checkpoint.LAST} holds a policy, but no training to resume")
    trained = validate(RunSettings, saved[checkpoint.KEY]["settings"])
    before, now = flatten(trained.model_dump()), flatten(settings.model_dump())
    for key in sorted(before.keys() | now.keys()):
        if before.get(key) != now.get(key) and not key.startswith(_FREE_ON_RESUME):
            raise InputError(
                f"{key} cannot change on --resume: the run has {before.get(key)}, not "
                f"{now.get(key)}. Start a new run with --model.warm_start {folder} instead."
            )
    steps = settings.trainer.get("max_steps")
    if isinstance(steps, int) and 0 <= steps < saved["global_step"]:
        raise InputError(
            f"trainer.max_steps is {steps}, but the run has already taken {saved['global_step']}"
        )
    return settings, saved
