"""How long a run will take: a rough plan of its work, priced by timing a few slots."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tts_irs.channels.pools import Purpose
from tts_irs.channels.types import Axes, Sizes
from tts_irs.learning.batch_size import LEAST_BATCH, batch_slots, check_batch
from tts_irs.learning.starts.race import CHECK_EVERY, CUTS, LEAST_STEPS
from tts_irs.pricing.fit import first_guess
from tts_irs.pricing.problem import Problem
from tts_irs.runs.trainer_options import trainer_options
from tts_irs.settings.run import PAPER_BATCH, ModelSettings, RunSettings

LONG = 120.0  # seconds; a run that has more ahead of it says so
_PRODUCTS_PER_SECOND = 1e10  # complex ones, on a fast processor
_SOLVES = 8  # of each slot in a step
_PER_DRAW = 50  # products that drawing one coefficient is worth


def in_words(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"


def notice_from_sizes(settings: RunSettings) -> str | None:
    """Refuse or announce a huge scenario before it is built, which may itself take minutes."""
    data, scenario = settings.data, settings.data.scenario
    if data.path is not None:
        return None
    sizes = Sizes(sum(r.elements for r in scenario.routes), scenario.antennas, scenario.user_count)
    sizes.check()
    slots = data.batch_size or (PAPER_BATCH if settings.model.is_paper else LEAST_BATCH)
    check_batch(slots, sizes, Axes())
    # Only the steps of one start: to draw a slot, apply θ, and form the Gram matrix of each solve.
    n, m, k = sizes
    products = _PER_DRAW * n * (m + k) + n * m * k + _SOLVES * k * k * m
    steps = trainer_options(settings.trainer).get("max_steps", LEAST_STEPS)
    seconds = (min(steps, LEAST_STEPS) * slots + 256) * products / _PRODUCTS_PER_SECOND
    if seconds < LONG:
        return None
    return f"This run will take long: {in_words(seconds)} or more, from its sizes alone."


@dataclass(frozen=True)
class Plan:
    """Seconds for each stage. The counts of passes are typical, so each is rough."""

    beginning: float  # the scouts and each start's first prices
    shared: float  # a step's batch, and its share of a validation
    each: float  # a step of one start
    comparison: float  # of one start in the race
    finishing: float  # rounding and calibration
    scoring: float
    starts: int

    @classmethod
    def of(cls, problem: Problem, model: ModelSettings) -> "Plan":
        from tts_irs.learning.starts import descent, sifting  # late: a refusal needs no torch

        batch, problem = batch_slots(problem, model), problem.narrow
        goal, slots, users = problem.goal, problem.slots, len(problem.goal.users)
        draw, reflect, observe, solve = _unit_costs(problem)
        starts = model.start_count(users)

        def fit(count: int, passes: int) -> float:
            return slots(count) * (observe + passes * solve)

        def descend(slots: int, steps: int, seconds: float) -> float:
            return steps * descent.slots_a_step(problem, slots) * (draw + seconds)

        scouts = descend(32, descent.STEPS, 3 * starts * reflect) + starts * fit(512, 10)
        if sifted := sifting.spare(users) * sifting.sifted_count(goal, starts):
            steps = sifting.EFFORT * descent.STEPS
            scouts += descend(sifting.SLOTS, steps, sifted * (reflect + solve))
            scouts += sifted * fit(sifting.JUDGED_SLOTS, 6)
        validation = slots(2048) * (draw + reflect + solve) + fit(2048, 3)
        searches = goal.surface.levels and not model.is_paper and model.rounding != "plain"
        calibrates = not model.is_paper if model.calibrate is None else model.calibrate
        passes = 3 * (users + 1) if model.is_paper else _SOLVES
        return cls(
            beginning=0.0 if model.is_paper else scouts,
            shared=batch * draw + validation / 10,
            each=0.01 + batch * (4 * reflect + passes * solve),
            comparison=fit(8192, 6),
            finishing=bool(searches) * 150 * fit(8192, 2)
            + calibrates * (fit(20_000, 6) + fit(200_000, 1)),
            scoring=fit(problem.draws.settings.report_slots or 200_000, 1) + fit(30_000, 1),
            starts=starts,
        )

    def steps(self, done: int, last: int) -> float:
        """The steps after `done`, up to `last`."""
        seconds, alive, first = 0.0, self.starts, 0
        for cut, share in CUTS.items():
            taken = max(0, min(cut, last) - max(first, done))
            seconds += taken * (self.shared + alive * self.each)
            if done < cut <= last and alive > 1:
                seconds += alive * self.comparison
            alive, first = max(1, math.ceil(share * alive)), cut
        late = self.shared + self.each + self.comparison / CHECK_EVERY
        return seconds + max(0, last - max(first, done)) * late


class Forecast:
    """The plan's seconds, corrected by the pace that the run has shown so far."""

    _TRUST = 10.0  # seconds of evidence that the plan counts for, so that one delay does not rule

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._began = self._marked = clock()
        self._done = self._piece = self._rest = 0.0

    def begin(self, piece: float, rest: float) -> None:
        """The last piece of work is done. These are the plan's seconds for the next, and after."""
        self._done, self._marked = self._done + self._piece, self._clock()
        self._piece, self._rest = piece, rest

    @property
    def seconds_left(self) -> float:
        before, since = self._marked - self._began + self._TRUST, self._clock() - self._marked
        planned = self._done + self._TRUST
        pace = max(before / planned, (before + since) / (planned + self._piece))
        return max(pace * self._piece - since, since / 4) + pace * self._rest


def _unit_costs(problem: Problem) -> list[float]:
    """Seconds a slot: to draw it whole, to apply θ to that, to draw h alone, and to solve it."""
    goal = problem.goal
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, goal.patterns * goal.surface.controls)
    batch = lru_cache(1)(lambda n: problem.batch(Purpose.START, (0,), n))
    sample = lru_cache(1)(lambda n: problem.sample(Purpose.START, phases, n))
    costs = [math.inf] * 4
    for slots in (1, 2, 16, 256):
        whole = [_timed(batch, slots), _timed(batch(slots).observe, goal.surface(phases))]
        effective = [_timed(sample, slots)]
        prices = first_guess(sample(slots), goal.objective)
        effective.append(_timed(sample(slots).resized(slots * goal.turns).serve, prices))
        costs = np.minimum(costs, np.array(whole + effective) / slots).tolist()
        if slots > 1 and sum(whole + effective) > 0.1:  # the first call may have had to compile
            break
    return costs


def _timed(function: Callable[..., object], argument: object) -> float:
    began = time.perf_counter()
    function(argument)
    return time.perf_counter() - began
