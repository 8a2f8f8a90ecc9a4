"""Runs Lightning's Trainer on a run's settings, in its folder."""

import difflib
import inspect
import logging
import os
import shlex
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from tts_irs import checkpoint
from tts_irs.design import Design
from tts_irs.errors import InputError, Interrupted
from tts_irs.learning.callbacks import Bar, KeepLast, SafeCheckpointIO
from tts_irs.learning.data import ChannelDataModule
from tts_irs.learning.module import IRSModule
from tts_irs.learning.problem import Problem
from tts_irs.learning.run_folder import CONFIG
from tts_irs.optim import CSSCA
from tts_irs.settings.loading import dump
from tts_irs.settings.run import RunSettings
from tts_irs.storage import write_text

_DEFAULTS: dict[str, Any] = {"accelerator": "cpu", "devices": 1, "log_every_n_steps": 5}
_OURS: dict[str, Any] = {
    "max_epochs": -1,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}
_REFUSED = {
    **dict.fromkeys(
        [*_OURS, "logger", "callbacks", "plugins", "default_root_dir"], "train sets it"
    ),
    **dict.fromkeys(
        ["max_epochs", "min_epochs", "limit_train_batches", "overfit_batches", "fast_dev_run"],
        "the stream of channels has no epochs; use trainer.max_steps",
    ),
    "precision": "the rates need double precision, which the module always uses",
    "barebones": "train sets it",
}


class Fitted(NamedTuple):
    design: Design
    training_point: tuple[np.ndarray, np.ndarray]  # θ and λ before rounding and calibration
    training: dict[str, Any]  # how it went, as plain values
    history: list[dict[str, Any]]


def fit(
    settings: RunSettings, problem: Problem, folder: Path, steps_done: int | None, progress: bool
) -> Fitted | None:
    """Train, or go on from the checkpoint at `steps_done`. Ranks other than the first get None."""
    _quiet_lightning()
    options = _DEFAULTS | _trainer_options(settings.trainer)
    module = IRSModule(problem.draws.sizes, **settings.model.model_dump())
    if steps_done is not None and options.get("max_steps", -1) < 0:
        # A run that had stopped by itself goes on only if more steps are asked for.
        module.on_load_checkpoint(checkpoint.read(folder))
        stopped = module.settled_reason(steps_done)
    else:
        stopped = None
    keeper, bar = KeepLast(folder), Bar()
    shown = options.pop("enable_progress_bar", True) and progress
    purge = {} if steps_done is None else {"purge_step": steps_done + 1}
    try:
        trainer = Trainer(
            **options | _OURS | ({"max_steps": steps_done} if stopped else {}),
            enable_progress_bar=False,
            logger=TensorBoardLogger(folder, "", "", default_hp_metric=False, **purge),  # type: ignore[arg-type]
            callbacks=[keeper, bar] if shown else [keeper],
            plugins=[SafeCheckpointIO()],
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"the trainer settings {settings.trainer} do not work: {error}") from None

    if trainer.is_global_zero:
        write_text(folder / CONFIG, dump(settings))
        for leftover in folder.glob(".*.partial"):
            leftover.unlink()
    advice = f"continue with: python -m tts_irs.train --out {shlex.quote(str(folder))} --resume"
    with _interruptible(advice), _torch_threads(problem):
        try:
            trainer.fit(
                module,
                datamodule=ChannelDataModule._from_draws(problem.draws),
                ckpt_path=None if steps_done is None else folder / checkpoint.LAST,
            )
        except SIGTERMException:  # Lightning would exit with status 0
            raise Interrupted(signal.SIGTERM, advice) from None
        finally:
            bar.close()
        keeper.save(trainer)
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    return _summary(module, trainer, stopped) if trainer.is_global_zero else None


def _summary(module: IRSModule, trainer: Trainer, stopped: str | None) -> Fitted:
    assert module.design is not None
    optimizers = [each for each in trainer.optimizers if isinstance(each, CSSCA)]
    training = {
        "steps": trainer.global_step,
        "stop_reason": stopped or module.stop_reason(trainer.global_step) or "the Trainer ended it",
        "starts": len(module.starts),
        "best_start": module.winner + 1,
        "start_scores": [
            {"step": step, "start": start + 1, "power_dbm": score}
            for step, start, score in module.race.scores
        ],
        "fallback_steps": sum(each.fallback_steps for each in optimizers),
        "failed_steps": sum(each.failed_steps for each in optimizers),
    }
    point = module.start(module.winner).point()
    return Fitted(module.design, point, training, module.monitor.history)


def _trainer_options(given: dict[str, Any]) -> dict[str, Any]:
    options = {key: value for key, value in given.items() if value is not None}
    known = inspect.signature(Trainer.__init__).parameters.keys() - {"self"}
    for key in options:
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            hint = f" Did you mean trainer.{close[0]}?" if close else ""
            raise InputError(f"unknown setting trainer.{key}.{hint}")
        if key in _REFUSED:
            raise InputError(f"trainer.{key} cannot be set: {_REFUSED[key]}")
    for key in ("max_steps", "log_every_n_steps"):
        value = options.get(key, 1)
        if isinstance(value, float) and value.is_integer():
            options[key] = value = int(value)
        if type(value) is not int or (value < 1 and (key, value) != ("max_steps", -1)):
            raise InputError(f"trainer.{key} must be a whole number from 1, not {value!r}")
    if any(word in str(options.get("strategy")) for word in ("spawn", "fork", "notebook")):
        raise InputError("trainer.strategy must keep the module in this process: use 'ddp'")
    return options


def _quiet_lightning() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning\.")
    warnings.filterwarnings("ignore", message=".*LeafSpec.*")
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")


@contextmanager
def _interruptible(advice: str) -> Iterator[None]:
    """Stop at once on a signal: the last checkpoint is whole, and Lightning's handling is not."""

    def stop(number: int, _frame: object) -> None:
        raise Interrupted(number, advice)

    try:
        before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    except ValueError:  # not the main thread, as on a cluster's worker
        before = {}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _torch_threads(problem: Problem) -> Iterator[None]:
    """On small tensors torch's threads only spin, and take the cores from the slot kernel."""
    before, (elements, antennas, users) = torch.get_num_threads(), problem.draws.sizes
    torch.set_num_threads(before if elements * antennas * users > 50_000 else 1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
