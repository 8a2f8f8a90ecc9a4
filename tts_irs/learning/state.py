"""What the module holds, and how that goes into a checkpoint and comes back."""

import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any, cast

import torch
from lightning import LightningModule
from torch import Tensor, nn

from tts_irs import __version__, checkpoint
from tts_irs.beamforming.precoders import OwnForward
from tts_irs.channels.types import Axes, Sizes
from tts_irs.errors import InputError
from tts_irs.learning import own_parts
from tts_irs.learning.monitor import Monitor
from tts_irs.learning.starts.paper import PaperStart
from tts_irs.learning.starts.race import Race
from tts_irs.learning.starts.start import Start
from tts_irs.learning.starts.unit_free import UnitFreeStart
from tts_irs.policy import Policy
from tts_irs.pricing.calibration import uncalibrated
from tts_irs.pricing.design import Design
from tts_irs.pricing.goal import Goal, OwnParts
from tts_irs.pricing.objective import Objective
from tts_irs.pricing.packing import pack, stored_design, unpack
from tts_irs.pricing.problem import Problem
from tts_irs.settings.loading import validate
from tts_irs.settings.run import RunSettings
from tts_irs.surfaces.surface import Surface

_EXTRA = "_extra_state"  # torch's key for `get_extra_state`


class State(LightningModule):
    _built_in_forward: Callable[..., Tensor]

    def __init__(
        self, sizes: Sequence[int], *, surface: Surface | None = None, **settings: Any
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.sizes = Sizes(*map(int, sizes))
        self.sizes.check()
        is_own = isinstance(settings.get("objective"), Objective)
        self._given = OwnParts(surface, None, settings.pop("objective") if is_own else None)
        self.settings = validate(RunSettings, {"model": settings}).model
        own_parts.check_settings(self._given, self.settings, self.sizes)
        # Plain values only, so that checkpoints load without unpickling.
        self.save_hyperparameters(
            {"sizes": list(self.sizes), **self.settings.model_dump()}, logger=False
        )
        # The data module adds its axes and its grid in `setup`; neither changes a size here.
        self.goal = Goal.of(self.settings, self.sizes, Axes(), None, self._own_parts())
        users, controls = len(self.goal.users), self.goal.patterns * self.goal.surface.controls
        kind = PaperStart if self.settings.is_paper else UnitFreeStart
        count = self.settings.start_count(users)
        self.starts = nn.ModuleList(kind(controls, users) for _ in range(count))
        self.race = Race(list(range(count)))
        self.monitor = Monitor(users)
        self.design: Design | None = None  # set when training ends
        self.winner = 0  # the start behind it
        self._problem: Problem | None = None
        self._steps: int | None = None  # taken so far; None until the starts have their first θ
        self.register_load_state_dict_pre_hook(_allow_format_1)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own_parts.allow_forward_without_prices(cls)

    def _own_parts(self) -> OwnParts:
        if self.forward == self._built_in_forward:
            return self._given
        return replace(self._given, forward=OwnForward(type(self).__name__, self))

    def start(self, index: int) -> Start:
        return cast(Start, self.starts[index])

    @property
    def _best(self) -> Start:
        return self.start(self.race.leader if self.design is None else self.winner)

    @property
    def phases(self) -> Tensor:
        """The best start's θ in radians, one for each control: (N,), or (L,N) with patterns."""
        phases, patterns = self._best.phases, self.goal.patterns
        return phases if patterns == 1 else phases.view(patterns, -1)

    @property
    def prices(self) -> Tensor:
        """Its training λ, in W per bit/s/Hz, for the users who are served."""
        return self._best.prices

    @property
    def policy(self) -> Policy:
        """The finished design: the best start, rounded and calibrated as the settings ask."""
        if self.design is None:
            how = "" if self._steps is None else "; trainer.validate finishes the design as it is"
            raise InputError(f"there is no policy before training has ended{how}")
        return Policy(self.design)

    @property
    def problem(self) -> Problem:
        if self._problem is None:
            raise InputError("the module has no channels yet: fit it with a ChannelDataModule")
        return self._problem

    # Saving and loading

    def __getstate__(self) -> dict[str, Any]:
        """A copy leaves the channels behind, as it does the Trainer."""
        return super().__getstate__() | {"_problem": None}

    def get_extra_state(self) -> Tensor:
        """What a state dict needs besides the starts. `ddp_spawn` hands back nothing else."""
        design = self.design and pack(self.design)
        return _encoded(
            race=asdict(self.race), winner=self.winner, design=design, steps=self._steps
        )

    def set_extra_state(self, state: Tensor) -> None:
        saved, own = _decoded(state), self._own_parts()
        if saved["design"]:
            own_parts.check_same(saved["design"]["own"], own)
        self.design = saved["design"] and unpack(saved["design"], own)
        self.race = Race(saved["race"]["alive"], list(map(tuple, saved["race"]["scores"])))
        self.winner, self._steps = saved["winner"], saved.get("steps", 0)

    def on_save_checkpoint(self, content: dict[str, Any]) -> None:
        design = self.design or uncalibrated(self.problem, *self._best.point(), finished=False)
        draws = self.problem.draws
        content[checkpoint.KEY] = {
            "format": checkpoint.FORMAT,
            "version": __version__,
            "settings": {
                "seed": draws.seed,
                "model": self.settings.model_dump(),
                "data": draws.settings.model_dump(),
            },
            "own_source": draws.own_source,
            "fingerprint": draws.fingerprint,
            # With the calibrated λ; the training λ is in `state_dict`.
            "design": checkpoint.as_tensors(pack(design)),
            "race": asdict(self.race),
            "history": self.monitor.history,
        }

    def on_load_checkpoint(self, content: dict[str, Any]) -> None:
        entry = content[checkpoint.KEY]
        checkpoint.check_version("the checkpoint", entry["format"])
        design, self.monitor.history = stored_design(entry), entry["history"]
        own_parts.check_same(design["own"], self._own_parts())
        if entry["format"] == 1:  # its state dict held the starts alone
            content["state_dict"][_EXTRA] = _encoded(
                race=entry["race"],
                winner=entry["race"]["alive"][0],
                design=design if design["finished"] else None,
                steps=content["global_step"],
            )
        elif (saved := _decoded(content["state_dict"][_EXTRA]))["design"]:
            content["state_dict"][_EXTRA] = _encoded(**saved | {"design": design})  # completed


def _encoded(**state: Any) -> Tensor:
    """As the bytes of JSON, since a state dict holds tensors."""
    text = checkpoint.as_json(state)
    return torch.frombuffer(bytearray(text, "ascii"), dtype=torch.uint8).clone()


def _decoded(state: Tensor) -> dict[str, Any]:
    return json.loads(bytes(state.tolist()))


def _allow_format_1(module: State, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if prefix + _EXTRA not in state:
        state[prefix + _EXTRA] = module.get_extra_state()
        if len(module.starts) > 1:
            warnings.warn(
                "this state dict does not say which start won, so `phases` may be a loser's: "
                "use load_from_checkpoint",
                stacklevel=1,
            )
