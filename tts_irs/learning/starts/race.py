"""Which starts go on, and when training has settled."""

import math
from dataclasses import dataclass, field

from tts_irs.pricing.objective import Objective

# Step: the share of starts that goes on. The steps are fixed, so that a longer run passes through
# the states of a shorter one.
CUTS = {10: 3 / 8, 25: 1 / 2, 50: 0.0}
EARLY_CUT = 2  # step
EARLY_LEAST = 3  # starts that pass it in any case
HOPE = 5  # a start may yet gain this many times what its first steps gained
CLEAR_LEAD = 20  # in the objective's resolution: 0.2 dB of power
SMALL_SAMPLE_UNTIL = min(CUTS)  # step; the first field is large, so it is compared on fewer slots
CHECK_EVERY = 50  # steps
LEAST_STEPS = 100
MOST_STEPS = 1000


@dataclass
class Race:
    """Successive halving, on each start's validation loss: for the least power, that in dBm."""

    alive: list[int]  # the best first
    # (step, start, loss) for every comparison so far.
    scores: list[tuple[int, int, float]] = field(default_factory=list)

    @property
    def leader(self) -> int:
        return self.alive[0]

    def is_due(self, step: int) -> bool:
        if step == EARLY_CUT:
            return bool(self._at(0))
        return step % CHECK_EVERY == 0 or (step in CUTS and len(self.alive) > 1)

    def record(self, step: int, scores: dict[int, float], objective: Objective) -> None:
        self.scores += [(step, start, score) for start, score in scores.items()]
        self.alive = ranked = sorted(scores, key=scores.__getitem__)
        if step == EARLY_CUT:
            self.alive = self._worth_training(scores, objective)
        if step in CUTS:
            self.alive = ranked[: max(1, math.ceil(CUTS[step] * len(ranked)))]

    def _worth_training(self, now: dict[int, float], objective: Objective) -> list[int]:
        """Often the best scouts are at rest in their optimum, and more of them would add nothing.

        The first, long steps may throw a good start off, so each counts at its better score.
        """
        first, best = self._at(0), now[self.leader]
        lead = CLEAR_LEAD * objective.resolution(best)
        if best < min(first.values()) - lead:  # not at rest, so the order says little yet
            return self.alive
        seen = {i: min(first[i], now[i]) for i in self.alive}
        kept = sorted(seen, key=seen.__getitem__)[:EARLY_LEAST]
        kept += [i for i in seen if seen[i] - HOPE * (first[i] - seen[i]) < best - lead]
        return [i for i in self.alive if i in kept]

    def _at(self, step: int) -> dict[int, float]:
        return {start: score for at, start, score in self.scores if at == step}

    def has_settled(self, step: int, objective: Objective) -> bool:
        """Whether the leader gained almost nothing since the last check, or only came back."""
        own = {at: score for at, start, score in self.scores if start == self.leader}
        if step < LEAST_STEPS or step not in own:
            return False
        now, small = own[step], objective.resolution(own[step])
        best = min(score for at, score in own.items() if SMALL_SAMPLE_UNTIL < at < step)
        return own[step - CHECK_EVERY] - now < small or abs(best - now) < small


def as_reported(loss: float, objective: Objective) -> tuple[str, float]:
    """A score's name and value in results and logs."""
    if objective.name == "power":
        return "power_dbm", loss
    return "objective_value", objective.value_of(loss)


def reported_scores(
    scores: list[tuple[int, int, float]], objective: Objective
) -> list[dict[str, float]]:
    return [
        dict([("step", step), ("start", start + 1), as_reported(loss, objective)])
        for step, start, loss in scores
    ]
