"""Where each start begins."""

import numpy as np

from tts_irs.channels.pools import Purpose, generator
from tts_irs.errors import InputError
from tts_irs.learning.prices import rough_fit
from tts_irs.learning.problem import Problem
from tts_irs.policy import Policy
from tts_irs.settings.run import ModelSettings


def first_points(problem: Problem, model: ModelSettings) -> list[tuple[np.ndarray, np.ndarray]]:
    """θ and λ for each start. With a warm start, the first is the earlier run's."""
    goal, draws = problem.goal, problem.draws
    points = []
    for index in range(model.start_count):
        rng = generator(draws.seed, Purpose.START, index)
        phases, prices = rng.uniform(0, 2 * np.pi, draws.sizes.elements), None
        if index == 0 and model.warm_start:
            phases, prices = earlier_point(problem, model.warm_start)
        if not model.is_paper:
            sample = problem.sample(Purpose.START, phases, goal.slots(1024))
            prices = rough_fit(sample, goal, prices).prices
        points.append((phases, np.ones(len(goal.users)) if prices is None else prices))
    return points


def earlier_point(problem: Problem, run: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Its phases, and its prices if it had one for each of today's users."""
    policy, sizes = Policy.load(run), problem.draws.sizes
    if len(policy.theta) != sizes.elements:
        raise InputError(
            f"model.warm_start: {run} has {len(policy.theta)} elements, "
            f"but these channels have {sizes.elements}"
        )
    prices = policy.prices[problem.goal.users] if len(policy.prices) == sizes.users else None
    return policy.theta, prices if prices is not None and prices.all() else None
