"""The default algorithm: CSSCA on θ and ln λ, with the power in dB, so that nothing has a unit."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from tts_irs.arrays import as_numpy
from tts_irs.channels.draws import Observation
from tts_irs.learning.slots import Slots
from tts_irs.learning.starts.start import Origin, Start
from tts_irs.optim import CSSCA, Estimate, Schedule
from tts_irs.pricing.fit import Pricing
from tts_irs.pricing.least_power import LeastPower
from tts_irs.pricing.objective import Objective
from tts_irs.pricing.problem import Problem

DB_PER_NEPER = 10 / math.log(10)
DITHER = 0.07  # standard deviation of each slot's ln λ
PHASE_STEP = 0.8  # radians that d reaches when the averaged gradient is as large as a batch's
PRICE_CURVATURE = 0.003  # τ on ln λ: so small that the constraints alone decide the prices' step
# γ. Long steps would throw a start off an optimum that it is near, and leave it jittering there.
GAMMA = {
    "cold": Schedule(2, 2, 0.7, cap=0.5),
    "warm": Schedule(2, 20, 0.7, cap=0.5),
    "sifted": Schedule(0.7, 20, 0.7),
}


class Fitted(NamedTuple):
    """What the fit of prices to one batch found."""

    prices: Tensor  # (K,), W per bit/s/Hz
    slopes: Tensor  # (K,K), how quickly each shortfall closes with each ln λ
    sizes: Tensor  # (K,), bit/s/Hz: the scale of each rate


class UnitFreeStart(Start):
    batch_prices: Tensor  # (K,), those that fitted the latest batch
    mean_square: Tensor  # (), running mean of the squared θ-gradient, in (dB/rad)²

    def __init__(self, controls: int, users: int) -> None:
        super().__init__(controls)
        self.log_prices = nn.Parameter(torch.zeros(users, dtype=torch.float64))
        self.register_buffer("batch_prices", torch.ones_like(self.log_prices))
        self.register_buffer("mean_square", torch.zeros((), dtype=torch.float64))

    @property
    def prices(self) -> Tensor:  # type: ignore[override]
        return self.log_prices.exp()

    @torch.no_grad()
    def begin(self, phases: np.ndarray, prices: np.ndarray) -> None:
        self.phases.copy_(torch.from_numpy(phases))
        self.batch_prices.copy_(torch.from_numpy(prices))
        self.log_prices.copy_(self.batch_prices.log())

    def optimizer(self, origin: Origin = "cold") -> CSSCA:
        return CSSCA(self._groups(self.log_prices), rho=Schedule(2, 2, 0.6), gamma=GAMMA[origin])

    def priced(self, h: Observation, problem: Problem) -> Slots:
        """At prices fitted to this batch, and with the rates that the objective wants as targets.

        At prices that are even a little off, a nearly static channel gives all the time to one
        user, and the gradient would turn the surface towards that user alone. And at its own
        prices, any objective gains from just those phases that save power at its rates.
        """
        sample = problem.sample_of(h.map(as_numpy))
        pricing = Pricing(sample, problem.goal.objective, DITHER)
        fit = pricing.at(as_numpy(self.batch_prices))
        slopes = pricing.slopes(fit)
        fit = pricing.improve(fit, slopes, tolerance=0.05, rounds=4)
        tensor = self.phases.new_tensor
        fitted = Fitted(tensor(fit.prices), tensor(slopes), tensor(fit.sizes))
        prices = tensor(pricing.slot_prices(fit.prices))
        if problem.draws.perfect and sample.rule.is_optimal(h.seen.shape):
            # The slot's cost is flat in w there, so nothing would come back through the layers.
            h = h._replace(seen=h.seen.detach())
        return Slots.of(h, sample.rule, prices, fit.served, LeastPower(fit.wanted), fitted)

    def differentiate(self, functions: Tensor, phases: Tensor, slots: Slots) -> list[Tensor]:
        """With one backward pass through the layers, for any K.

        Only the θ-gradient of P + λ·(R − r) decides the step, so it may be shared out among the
        functions in any way. Each rate takes the part at fixed w, which depends on that user's
        channel alone; the power takes all that passes through the layers.
        """
        prices = slots.fitted.prices
        cost = functions[0] + prices @ functions[1:]
        channels = [slots.true, slots.seen] if slots.seen.requires_grad else [slots.true]
        by_channels = torch.autograd.grad(cost, channels, retain_graph=True, materialize_grads=True)
        of_rates, *through_layers = (  # (K,L·C), each user's part
            torch.autograd.grad(h, phases, gradient, retain_graph=True)[0]
            for h, gradient in zip(channels, by_channels, strict=True)
        )
        of_power = sum(through_layers, torch.zeros_like(of_rates)).sum(0, keepdim=True)
        by_phases = torch.cat([of_power, of_rates / prices[:, None]])
        return [functions.detach(), by_phases, *slots.fitted]

    def shapes(self, objective: Objective) -> list[tuple[int, ...]]:
        users = len(self.prices)
        return [(users + 1,), (users + 1, len(self.phases)), (users,), (users, users), (users,)]

    @torch.no_grad()
    def estimate(self, measured: list[Tensor], optimizer: CSSCA) -> Estimate:
        values, by_phases, prices, slopes, sizes = measured
        worth = prices * sizes
        # A batch in which nobody is served has no power to take the logarithm of.
        watts = values[0] if values[0] > 0 else worth.sum()
        slope = DB_PER_NEPER / watts
        gradient = slope * (by_phases[0] + prices @ by_phases[1:])
        if gradient.isfinite().all():  # otherwise the optimizer refuses the step
            self.batch_prices.copy_(prices)
            self.mean_square.lerp_(gradient.square().mean(), max(0.1, 1 / (optimizer.steps + 1)))
            of_phases, of_prices = optimizer.param_groups
            of_phases["tau"] = max(float(self.mean_square.sqrt()), 1e-7) / (2 * PHASE_STEP)
            of_prices["tau"] = PRICE_CURVATURE * DB_PER_NEPER * worth / worth.sum() / 2
            for group in optimizer.param_groups:
                group["constraint_curvature"] = 0.01 * min(1.0, float(sizes.min()))
        # The shortfalls at the training λ, from the linear model about the batch's.
        shortfalls = values[1:] - slopes @ (self.log_prices - prices.log())
        return Estimate(
            torch.cat([DB_PER_NEPER * watts.log()[None], shortfalls]),
            [
                torch.cat([slope * by_phases[:1], by_phases[1:]]),
                torch.cat([slope * (prices @ slopes)[None], -slopes]),  # in a slot, ∂P = λ·∂r
            ],
        )
