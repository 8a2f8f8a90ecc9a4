"""TTS-WSRMax: the fixed phases that maximise the mean sum rate under a power budget per slot.

That is the objective `sum_rate` under a peak alone, so it takes the default algorithm's steps,
from the best of its scouts.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from tts_irs.beamforming.precoders import Wmmse
from tts_irs.beamforming.rule import Rule
from tts_irs.channels.draws import Batch, Draws
from tts_irs.channels.types import Channels, Sampler
from tts_irs.learning.starts.scouting import scout
from tts_irs.learning.starts.unit_free import UnitFreeStart
from tts_irs.learning.tensors import as_tensors
from tts_irs.optim import Estimate
from tts_irs.pricing.fit import first_guess
from tts_irs.pricing.goal import Goal
from tts_irs.pricing.problem import Problem, Sample
from tts_irs.pricing.utilities import SumRate
from tts_irs.settings.element import ElementSettings
from tts_irs.settings.run import DataSettings
from tts_irs.surfaces.elements import built_in
from tts_irs.surfaces.surface import Surface

STEPS = 300
SCOUTS = 8
JUDGED_BATCHES = 32


class _Batches(Sampler):
    """A caller's batches as a stream: each draw takes its slots from one of them."""

    description = "A caller's batches."

    def __init__(self, draw: Callable[[int], Channels], count: int) -> None:
        self._draw, self._count, first = draw, count, draw(0)
        self.sizes, self.axes = first.sizes, first.axes

    def draw(self, slots: int, rng: np.random.Generator) -> Channels:
        batch = self._draw(int(rng.integers(self._count)))
        return batch[np.resize(rng.permutation(len(batch)), slots)]


def sum_rate_phases(
    draw: Callable[[int], Channels],
    budget: float,
    targets: np.ndarray,
    rng: np.random.Generator,
    *,
    steps: int = STEPS,
    surface: Surface | None = None,
) -> np.ndarray:
    """Phases (N,) in [0, 2π) for `budget` watts a slot; `draw(step)` gives a fresh batch.

    The sum counts the users whose target is above 0; the targets play no other part. The elements
    are ideal, unless a `surface` is given: the phases are then its controls, not yet rounded.
    """
    source, users = _Batches(draw, max(steps, 1)), np.flatnonzero(np.asarray(targets) > 0)
    surface = surface or built_in(ElementSettings(), None, source.sizes.elements, None)
    if budget <= 0 or not len(users):
        return rng.uniform(0, 2 * np.pi, surface.controls)

    rule, weights = Rule(Wmmse(), fills_peak=True), np.ones(len(users))
    rule = rule.with_peak(budget, source.axes)
    precoder = rule.precoder
    assert isinstance(precoder, Wmmse)
    goal = Goal(users, surface, rule, SumRate(weights, np.zeros(len(users)), None))
    unit_noise = DataSettings(noise_dbm=30)
    problem = Problem(goal, Draws(unit_noise, int(rng.integers(2**62)), source))

    def sample(channels: Channels, phases: np.ndarray) -> Sample:
        seen = Batch(channels, None, None).observe(surface(phases))
        return problem.sample_of(goal.observed(seen))

    scouts, sums = scout(problem, SCOUTS), np.zeros(SCOUTS)
    for channels in map(draw, range(min(steps, JUDGED_BATCHES))):
        sums += [sample(channels, phases).score(weights).rates.sum() for phases in scouts]
    best, start = scouts[sums.argmax()], UnitFreeStart(surface.controls, len(users))
    start.begin(best, first_guess(sample(draw(0), best), goal.objective))
    optimizer = start.optimizer()

    def estimate(channels: Channels) -> Estimate:
        batch = as_tensors(Batch(channels, None, None).for_users(users))
        phases = start.phases.expand(len(users), -1)
        slots = start.priced(batch.observe(goal.reflection(phases)), problem)
        functions = slots.objective(*slots.outcome(precoder.forward(*slots.inputs)))
        return start.estimate(start.differentiate(functions, phases, slots), optimizer)

    for step in range(steps):
        optimizer.step(partial(estimate, draw(step)))
    return start.point()[0]
