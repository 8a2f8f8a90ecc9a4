"""What the model settings ask for, as the three seams. From here up, K counts only users served."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tts_irs.arrays import Array
from tts_irs.beamforming.precoders import OwnForward, Wmmse
from tts_irs.beamforming.rule import Rule
from tts_irs.channels.types import Axes, Grid, Sizes
from tts_irs.errors import InputError
from tts_irs.pricing.least_power import LeastPower
from tts_irs.pricing.objective import Objective
from tts_irs.pricing.utilities import UTILITIES
from tts_irs.settings.run import ModelSettings, per_user
from tts_irs.surfaces.elements import built_in
from tts_irs.surfaces.surface import Surface
from tts_irs.units import dbm_to_watts

if TYPE_CHECKING:  # a deployed policy has no use for the scenarios and file readers behind it
    from tts_irs.channels.draws import Observation

MOST_FOR_EXHAUSTIVE = 16


@dataclass(frozen=True)
class OwnParts:
    """A researcher's replacements for what the settings would build."""

    surface: Surface | None = None
    forward: OwnForward | None = None
    objective: Objective | None = None

    @property
    def names(self) -> dict[str, str]:
        """The class of each part that is there."""
        parts = {seam: part for seam, part in vars(self).items() if part is not None}
        return {seam: getattr(part, "name", type(part).__name__) for seam, part in parts.items()}


@dataclass(frozen=True)
class Goal:
    users: np.ndarray  # (K,), the index of each user who is served
    surface: Surface
    rule: Rule
    objective: Objective
    patterns: int = 1  # L
    cycles: bool = False  # the patterns take turns, and are not chosen

    @classmethod
    def of(
        cls,
        model: ModelSettings,
        sizes: Sizes,
        axes: Axes,
        grids: tuple[Grid, ...] | None = None,
        own: OwnParts | None = None,
    ) -> "Goal":
        own = own or OwnParts()
        peak = math.inf if model.peak_power_dbm is None else dbm_to_watts(model.peak_power_dbm)
        users, objective = np.arange(sizes.users), own.objective
        if objective is None:
            users, objective = _objective(model, sizes.users, peak)
        streams = len(users) * min(axes.counts[1], sizes.antennas)
        if model.search == "exhaustive" and streams > MOST_FOR_EXHAUSTIVE and not model.is_paper:
            raise InputError(
                f"model.search 'exhaustive' would try 2^{streams} subsets in every slot; "
                f"it takes at most {MOST_FOR_EXHAUSTIVE} users, counting each antenna"
            )
        precoder = own.forward or Wmmse(model.is_paper, model.layers, model.search)
        rule = Rule(precoder, fills_peak=objective.fills_peak).with_peak(peak, axes)
        surface = own.surface or built_in(model.element, model.phase_bits, sizes.elements, grids)
        cycles = model.patterns > 1 and model.pattern_choice == "cycle"
        return cls(users, surface, rule, objective, model.patterns, cycles)

    @property
    def targets(self) -> np.ndarray:
        """The promised mean rates (K,) in bit/s/Hz; 0 where the objective promises none."""
        return self.objective.targets(len(self.users))

    @property
    def turns(self) -> int:
        """How many slots `observed` makes of each."""
        return self.patterns if self.cycles else 1

    def for_users(self, reflection: Array) -> Array:
        """A reflection (L,K,N) for all users, as one for those who are served."""
        return reflection if reflection.shape[1] == 1 else reflection[:, self.users]

    def reflection(self, phases: Array) -> Array:
        """(L,K,N), with each user's row made from its own row of `phases` (K,L·C)."""
        users, every = np.arange(len(phases)), self.for_users(self.surface(phases))
        every = every.reshape(len(users), self.patterns, *every.shape[1:])
        own = every[:, :, 0] if every.shape[2] == 1 else every[users, :, users]
        return own.swapaxes(0, 1)

    def observed(self, observation: "Observation") -> "Observation":
        """Without the users who are left out, and `in_turn`."""
        if len(self.users) < observation.true.shape[3]:
            observation = observation.map(lambda h: h[:, :, :, self.users])
        return self.in_turn(observation)

    def in_turn(self, observation: "Observation") -> "Observation":
        """In a cycle, every slot meets each pattern in turn, and has none to choose from."""
        if self.cycles:
            return observation.map(lambda h: h.reshape(-1, 1, *h.shape[2:]))
        return observation


def _objective(model: ModelSettings, users: int, peak: float) -> tuple[np.ndarray, Objective]:
    if model.objective == "power":
        targets = np.array(per_user("model.rates", model.rates, users))
        if not len(served := np.flatnonzero(targets)):
            raise InputError("model.rates is 0 for every user, so there is nobody to serve")
        return served, LeastPower(targets[served], peak)

    weights = np.array(per_user("model.weights", model.weights, users))
    floors = np.array(per_user("model.min_rates", model.min_rates or 0.0, users))
    if not weights.any():
        raise InputError("model.weights is 0 for every user, so there is nothing to maximise")
    served = np.flatnonzero(weights + floors)
    mean = math.inf if model.mean_power_dbm is None else dbm_to_watts(model.mean_power_dbm)
    budget = mean if mean < peak else None
    return served, UTILITIES[model.objective](weights[served], floors[served], budget)
