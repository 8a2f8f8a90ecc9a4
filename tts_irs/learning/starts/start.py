"""One start: a θ and a λ, and the way in which an algorithm hands them to CSSCA."""

import math
from abc import ABC, abstractmethod
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from tts_irs.channels.draws import Observation
from tts_irs.learning.slots import Slots
from tts_irs.optim import CSSCA, Estimate
from tts_irs.pricing.objective import Objective
from tts_irs.pricing.problem import Problem

# Where θ came from: a scout or chance, an earlier run, or a descent on the real problem.
Origin: TypeAlias = Literal["cold", "warm", "sifted"]


class Start(nn.Module, ABC):
    prices: Tensor  # (K,), λ in W per bit/s/Hz

    def __init__(self, controls: int) -> None:
        super().__init__()
        self.phases = nn.Parameter(torch.zeros(controls, dtype=torch.float64))  # (L·C,), θ

    @abstractmethod
    def begin(self, phases: np.ndarray, prices: np.ndarray) -> None: ...

    @abstractmethod
    def optimizer(self, origin: Origin = "cold") -> CSSCA: ...

    @abstractmethod
    def priced(self, h: Observation, problem: Problem) -> Slots:
        """The batch's slots, with the prices to serve them at."""

    @abstractmethod
    def differentiate(self, functions: Tensor, phases: Tensor, slots: Slots) -> list[Tensor]:
        """All that a step needs from this batch, as means that ranks may average.

        `phases` (K,L·C) is θ once for each user, as that user's channel was made from it.
        """

    @abstractmethod
    def shapes(self, objective: Objective) -> list[tuple[int, ...]]:
        """Of those means."""

    @abstractmethod
    def estimate(self, measured: list[Tensor], optimizer: CSSCA) -> Estimate:
        """From those means, the functions for `optimizer`, whose curvatures this may adjust."""

    def point(self) -> tuple[np.ndarray, np.ndarray]:
        """A copy of θ and λ."""
        return self.phases.numpy(force=True).copy(), self.prices.numpy(force=True).copy()

    def _groups(self, prices: Tensor, **bounds: float) -> list[dict[str, Any]]:
        return [{"params": [self.phases], "period": 2 * math.pi}, {"params": [prices], **bounds}]
