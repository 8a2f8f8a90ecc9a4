"""The paper's algorithm, PDD-TJAPB: CSSCA on θ and λ, with the Jacobian through the layers."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from tts_irs.arrays import as_numpy
from tts_irs.channels.draws import Observation
from tts_irs.learning.slots import Slots
from tts_irs.learning.starts.start import Origin, Start
from tts_irs.optim import CSSCA, Estimate, Schedule, jacobians
from tts_irs.pricing.least_power import LeastPower
from tts_irs.pricing.objective import Objective
from tts_irs.pricing.problem import Problem


class PaperStart(Start):
    """The published settings: power in watts, λ itself, and τ = 0.01."""

    def __init__(self, controls: int, users: int) -> None:
        super().__init__(controls)
        self.prices = nn.Parameter(torch.ones(users, dtype=torch.float64))

    @torch.no_grad()
    def begin(self, phases: np.ndarray, prices: np.ndarray) -> None:
        self.phases.copy_(torch.from_numpy(phases))
        self.prices.copy_(torch.from_numpy(prices))

    def optimizer(self, origin: Origin = "cold") -> CSSCA:
        return CSSCA(
            self._groups(self.prices, lower=1e-9),  # at 0, √λ has no finite gradient
            tau=0.01,
            rho=Schedule(2, 2, 0.9),
            gamma=Schedule(2, 2, 1),
        )

    def priced(self, h: Observation, problem: Problem) -> Slots:
        rule, objective, prices = problem.goal.rule, problem.goal.objective, as_numpy(self.prices)
        if isinstance(objective, LeastPower):
            objective = replace(objective, rates=objective.within_reach(prices))
        has_choices = h.seen.shape[1] > 1 or not rule.is_plain
        served = rule(as_numpy(h.seen), prices) if has_choices else None
        return Slots.of(h, rule, self.prices, served, objective)

    def differentiate(self, functions: Tensor, phases: Tensor, slots: Slots) -> list[Tensor]:
        return [functions.detach(), *jacobians(functions, [self.phases, self.prices])]

    def shapes(self, objective: Objective) -> list[tuple[int, ...]]:
        count = len(objective.functions(1.0, np.ones(len(self.prices))))
        return [(count,), (count, len(self.phases)), (count, len(self.prices))]

    def estimate(self, measured: list[Tensor], optimizer: CSSCA) -> Estimate:
        return Estimate(measured[0], measured[1:])
