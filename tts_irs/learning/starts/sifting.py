"""Among many users the best optimum in θ is rare, and the scouts' estimate does not show it.

So half of the starts are the best of many more scouts, which descend on the real slot problem.
"""

import numpy as np
import torch
from torch import Tensor

from tts_irs.arrays import as_numpy
from tts_irs.beamforming.score import slot_rates
from tts_irs.channels.pools import Purpose, generator
from tts_irs.learning.starts.descent import descend
from tts_irs.pricing.fit import judge, judge_all
from tts_irs.pricing.goal import Goal
from tts_irs.pricing.problem import Problem

EFFORT = 5  # the best optimum is also the slowest to reach, so a short descent would rank it low
SLOTS = 48  # in each step, for three users
JUDGED_SLOTS = 1536  # likewise, to rank the scouts
DITHER = 0.2  # wide, since the prices are never fitted: they only follow the shortfalls
PRICE_STEP = 0.2  # in ln λ, at most
# With fewer users the scouts' estimate is enough. With more, optima differ less and cost far more.
SIFTED_USERS = range(4, 17)


def sifted_count(goal: Goal, scouts: int) -> int:
    """How many of these scouts are sifted. They come last."""
    is_crude = len(goal.users) in SIFTED_USERS and not goal.objective.may_starve
    return scouts // 2 if is_crude and goal.patterns == 1 else 0


def spare(users: int) -> int:
    """Scouts for each sifted start. Past eight users, ranking them would be most of the run."""
    return 8 if users <= 8 else 2


def sift(problem: Problem, count: int) -> np.ndarray:
    """The best phases (count,C) of many that begin at random."""
    goal, rng = problem.goal, generator(problem.draws.seed, Purpose.SCOUT, 0, 0)
    scouts = rng.uniform(0, 2 * np.pi, (spare(len(goal.users)) * count, goal.surface.controls))
    first = judge(problem, Purpose.SCOUT, scouts[0], None, 512).prices
    prices = np.tile(first, (len(scouts), 1))

    def loss(h: Tensor) -> Tensor:
        # At a slot's optimum, the gradient at fixed w is the whole gradient.
        copies = -(-8 // len(h))  # a static channel shares time only through the dither
        h = h.repeat(copies, 1, 1, 1, 1, 1)
        shape = (*h.shape[:2], len(first))
        dithered = prices * np.exp(DITHER * rng.standard_normal((len(h), 1, len(first))))
        h = h.flatten(0, 1)
        served = goal.rule(as_numpy(h)[:, None], dithered.reshape(len(h), -1))
        rates = slot_rates(h, torch.from_numpy(served.w)).reshape(shape)
        _follow(problem, prices, served.power.reshape(shape[:2]), as_numpy(rates))
        return -(rates * torch.from_numpy(dithered / first.mean())).sum(2).mean(0)

    phases = descend(problem, scouts, loss, SLOTS, EFFORT) % (2 * np.pi)
    points = list(zip(phases, prices, strict=True))
    verdicts = judge_all(problem, Purpose.START, points, JUDGED_SLOTS)
    return phases[np.argsort([each.loss for each in verdicts])[:count]]


def _follow(problem: Problem, prices: np.ndarray, power: np.ndarray, rates: np.ndarray) -> None:
    """Move each scout's prices (R,K) towards the rates that the objective wants of it."""
    objective = problem.goal.objective
    for own, watts, got in zip(prices, power.mean(0), rates.swapaxes(0, 1), strict=True):
        wanted = objective.wanted(own, watts, got.mean(0))
        typical = np.maximum(np.sqrt((got**2).mean(0)), objective.sizes(wanted))
        own *= np.exp(PRICE_STEP * np.clip((wanted - got.mean(0)) / typical, -1, 1))
