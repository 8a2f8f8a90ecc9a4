"""A finished run, opened to be used or scored on its own channels or on others."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tts_irs import checkpoint
from tts_irs.channels.draws import Draws, noise_watts
from tts_irs.channels.files import open_channels
from tts_irs.channels.types import Sizes
from tts_irs.design import Design
from tts_irs.errors import InputError
from tts_irs.policy import Policy
from tts_irs.settings.layout import Layout
from tts_irs.settings.loading import merge, validate
from tts_irs.settings.run import RunSettings


@dataclass(frozen=True)
class StoredRun:
    name: str
    entry: dict[str, Any]  # ours, from the checkpoint
    policy: Policy
    trained: RunSettings
    settings: RunSettings  # with the caller's changes

    @classmethod
    def open(cls, run: str | Path, overrides: Mapping[str, Any]) -> "StoredRun":
        entry = checkpoint.read(run)[checkpoint.KEY]
        policy, stored = Policy._from_entry(entry, str(run)), entry.get("settings", {})
        trained, settings = (validate(RunSettings, s) for s in (stored, merge(stored, overrides)))
        if settings.data.noise_dbm != trained.data.noise_dbm:
            noise = noise_watts(settings.data, policy._design.sizes.users)
            policy = Policy(replace(policy._design, noise=noise))
        return cls(str(run), entry, policy, trained, settings)

    @property
    def design(self) -> Design:
        return self.policy._design

    def layouts(self, path: str) -> dict[str, Layout | None]:
        """How to read `path`. Standard names come first, unless the layout is meant for it."""
        data, own = self.settings.data, self.trained.data
        is_own = own.path is not None and Path(own.path) == Path(path).expanduser().resolve()
        return {"layout": data.layout} if is_own else {"layout": None, "fallback": data.layout}

    def check_sizes(self, found: Sizes, source: str) -> None:
        if found != self.design.sizes:
            expected = "N = {}, M = {} and K = {}".format(*self.design.sizes)
            actual = "N = {}, M = {} and K = {}".format(*found)
            raise InputError(f"the run {self.name} has {expected}, but {source} has {actual}")

    def draws(self, channels: str | None) -> Draws:
        """All the slots of the file `channels`; or else the run's own slots for the report."""
        data, seed = self.settings.data, self.settings.seed
        if channels is None and data.path != self.trained.data.path:
            channels = data.path
        if channels is not None:
            recording = open_channels(channels, **self.layouts(channels))
            self.check_sizes(recording.sizes, channels)
            noise_dbm = (10 * np.log10(self.design.noise) + 30).tolist()
            whole = {"noise_dbm": noise_dbm, "holdout": 0, "pilots": None, "estimate": False}
            draws = Draws(data.model_copy(update=whole), seed, recording)
            draws.report_on_all(held_out=recording.fingerprint != self.entry.get("fingerprint"))
            return draws
        if self.entry.get("own_source", True):
            raise InputError(f"{self.name} does not say where its channels are: give --channels")
        draws = Draws(data, seed)
        self.check_sizes(draws.sizes, data.path or "the scenario")
        if data.path is not None:
            for key in ("holdout", "pilots"):
                if getattr(data, key) != getattr(self.trained.data, key):
                    raise InputError(
                        f"data.{key} decides which slots were fitted: it cannot change"
                    )
            if draws.fingerprint != self.entry["fingerprint"]:
                raise InputError(
                    f"{data.path} no longer holds the channels that this run trained on; "
                    "give it as --channels to score on it as it is"
                )
        return draws
