"""A goal on given channels, and samples of its slots at fixed phases."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tts_irs.beamforming.kernel.compiled import thread_map
from tts_irs.beamforming.precoders import Wmmse
from tts_irs.beamforming.rule import Rule, Served
from tts_irs.beamforming.score import Score
from tts_irs.channels.csi import Estimator
from tts_irs.channels.draws import Batch, Chunk, Draws, Observation
from tts_irs.channels.pools import Purpose, Subset
from tts_irs.errors import InputError
from tts_irs.pricing.goal import Goal, OwnParts
from tts_irs.pricing.least_power import LeastPower
from tts_irs.pricing.utilities import Utility
from tts_irs.settings.run import ModelSettings

LEAST_FOR_CONFIDENCE = 30  # slots; fewer say too little of their own spread

MOST_TOGETHER = 16  # patterns under which one draw is observed at once


@dataclass(frozen=True)
class Sample:
    """Slots at fixed phases, with the rule that serves them."""

    true: np.ndarray  # (S,L,F,K,U,M)
    seen: np.ndarray  # likewise
    rule: Rule

    def __len__(self) -> int:
        return len(self.true)

    def resized(self, slots: int) -> "Sample":
        """The first `slots`; or, if there are fewer, whole repeats that make at least as many."""
        repeats = -(-slots // len(self))
        index = slice(slots) if repeats == 1 else np.tile(np.arange(len(self)), repeats)
        true = self.true[index]
        return Sample(true, true if self.seen is self.true else self.seen[index], self.rule)

    def serve(self, prices: np.ndarray) -> tuple[Served, Score]:
        """At prices (K,) or (S,K). For fitting: reports score the beamformers themselves."""
        served = self.rule(self.seen, prices)
        if self.seen is self.true:
            return served, Score(served.power, served.rates, served.pattern)
        return served, self.scored(served.w, served.pattern)

    def score(self, prices: np.ndarray) -> Score:
        return self.serve(prices)[1]

    def scored(self, w: np.ndarray, patterns: np.ndarray) -> Score:
        """What w (S,F,K,U,M) achieves on the true channels, under these patterns (S,)."""
        return Score.of(self.true[np.arange(len(self)), patterns], w, patterns)


@dataclass(frozen=True)
class Problem:
    goal: Goal
    draws: Draws

    @classmethod
    def of(cls, model: ModelSettings, draws: Draws, own: OwnParts | None = None) -> "Problem":
        """Refuses settings that these channels cannot serve."""
        if model.element.group[0] > 1 and draws.grids is None:
            raise InputError(
                "model.element.group needs to know which elements are neighbours: give data.grid "
                "as [rows, columns]"
            )
        problem = cls(Goal.of(model, draws.sizes, draws.axes, draws.grids, own), draws)
        problem.check_reachable()
        if model.confidence:
            problem.check_confidence()
        return problem

    def check_confidence(self) -> None:
        if not isinstance(self.goal.objective, LeastPower | Utility):
            raise InputError("model.confidence does not know what your own objective promises")
        if self.draws.settings.estimate:
            raise InputError(
                "model.confidence can promise nothing under data.estimate, since the error of an "
                "estimated model is not known: drop one of the two"
            )
        if (slots := self.draws.pools.fitted_slots) and slots < LEAST_FOR_CONFIDENCE:
            raise InputError(
                f"model.confidence: so few slots allow no promise. It needs {LEAST_FOR_CONFIDENCE} "
                f"to fit on, and there are {slots}"
            )

    def check_reachable(self) -> None:
        key = "a target of 0 in model.rates"
        if self.goal.objective.name != "power":
            key = "a weight of 0 in model.weights, and no floor,"
        for user in set(getattr(self.draws.source, "silent_users", ())) & set(self.goal.users):
            raise InputError(
                f"user {user + 1} has no channel at all, so no power can serve it; "
                f"give it {key} to leave it out"
            )

    @cached_property
    def narrow(self) -> "Problem":
        """With subcarriers as the slots, which is all one unless a peak or a choice ties them."""
        goal = self.goal
        is_tied = goal.rule.peak < math.inf or (goal.patterns > 1 and not goal.cycles)
        if is_tied or self.draws.axes.subcarriers is None:
            return self
        return Problem(goal, self.draws.narrow())

    def slots(self, for_three_users: int) -> int:
        """A sample size. With more streams or subcarriers a slot costs more, and says more."""
        subcarriers, user_antennas = self.draws.axes.counts
        share = min(1.0, max(3 / (len(self.goal.users) * user_antennas), 1 / 8))
        return max(1, round(for_three_users * share / min(subcarriers, 8)))

    def batch(self, purpose: Purpose, key: tuple[int, ...], slots: int) -> Batch:
        """A mini-batch, with all users."""
        return self.draws.random_batch(purpose, key, slots, self.goal.patterns)

    def observe(self, chunks: list[Chunk], phases: np.ndarray) -> Observation:
        goal, reflection = self.goal, self.goal.surface(phases)
        parts = thread_map(lambda c: goal.observed(self.draws.observe(c, reflection)), chunks)
        return Observation.join(parts)

    def sample_of(self, observation: Observation) -> Sample:
        """With the rule for channels like these: it allows for what is not known of them."""
        rule, (true, old, seen) = self.goal.rule, observation
        precoder = rule.precoder
        if self.draws.perfect or (isinstance(precoder, Wmmse) and precoder.is_paper):
            return Sample(true, seen, rule)
        # A few recorded slots span too little to say where the channel cannot lie.
        pool, antennas = self.draws.pools.calibrate, self.draws.sizes.antennas
        unseen = (antennas / (antennas + len(pool))) ** 2 if isinstance(pool, Subset) else 0.0
        # One estimator for all patterns, since a policy is not told which one it serves under.
        now, then = (h.reshape(-1, len(self.goal.users), antennas) for h in (true, old))
        estimator = Estimator.fit(now, then, self.draws.error_ratio, unseen)
        return Sample(true, seen, rule.with_estimator(estimator))

    def sample(self, purpose: Purpose, phases: np.ndarray, slots: int) -> Sample:
        chunks = self.draws.chunks(purpose, slots)
        if not self.draws.perfect:  # a short recording is seen again and again, with new errors
            repeats = range(1, slots // self.draws.available(purpose, slots))
            chunks += [c for n in repeats for c in self.draws.chunks(purpose, slots, n)]
        return self.sample_of(self.observe(chunks, phases))

    def samples(
        self, purpose: Purpose, many: Sequence[np.ndarray], slots: int
    ) -> Iterator[list[Sample]]:
        """`sample` for each of `many` phases, in groups that share one draw of the slots."""
        goal, draws = self.goal, self.draws
        if not draws.perfect:  # a shared draw would give each its own errors
            yield [self.sample(purpose, phases, slots) for phases in many]
            return
        values = slots * math.prod((*draws.axes.counts, *draws.sizes[1:]))
        size = max(1, min(MOST_TOGETHER, 2**23 // values) // goal.patterns)
        for first in range(0, len(many), size):
            group = many[first : first + size]
            observe = partial(draws.observe, reflection=goal.surface(np.array(group)))
            h = Observation.join(thread_map(observe, draws.chunks(purpose, slots))).true
            parts = map(np.ascontiguousarray, np.split(h, len(group), 1))
            yield [self.sample_of(goal.observed(Observation(own, own, own))) for own in parts]
