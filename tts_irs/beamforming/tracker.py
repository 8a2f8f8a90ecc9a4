"""Prices that follow each user's running deficit.

One mechanism shares time on static channels and follows statistics that drift:

    λ_k ← λ_k · exp(η_k (R_k − r_k))      after every slot

Over S slots user k then falls short by ln(λ_k now / λ_k at first) / (η_k S), which goes to 0.
"""

import math
from dataclasses import dataclass

import numpy as np

from tts_irs.beamforming.rule import Rule
from tts_irs.units import db_to_ratio

MAX_BOOST_DB = 20.0
LEAST_BOOST = math.log(1e-4)


def step_sizes(slot_rates: np.ndarray) -> np.ndarray:
    """η (K,) such that a typical slot, among `slot_rates` (S,K), moves a price by under 1%."""
    return 0.008 / np.maximum(np.sqrt((slot_rates**2).mean(0)), 0.4)


@dataclass
class Tracker:
    targets: np.ndarray  # (K,), R in bit/s/Hz
    steps: np.ndarray  # (K,), η per bit/s/Hz
    # (K,), credited on top of the rate expected: the mean effect of a channel error, and the part
    # of a target that too low a peak puts out of reach.
    bias: np.ndarray
    boost: np.ndarray  # (K,), the state: ln(λ now / λ at first)
    max_boost_db: float = MAX_BOOST_DB

    @property
    def capped(self) -> np.ndarray:
        """Whose price (K,) is at its cap, or within a few slots of it."""
        return self.boost >= self._ceiling - 0.05

    @property
    def _ceiling(self) -> float:
        return math.log(db_to_ratio(self.max_boost_db))

    def move(self, deficit: np.ndarray) -> None:
        """Account for a deficit (K,) in bit/s/Hz."""
        moved = self.boost + self.steps * deficit
        self.boost = np.minimum(np.maximum(moved, LEAST_BOOST), self._ceiling)

    def serve(
        self, rule: Rule, seen: np.ndarray, prices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Serve slots (S,K,M) in turn. Returns w and the rates (S,K) credited to the users."""
        w, credited = np.empty(seen.shape, complex), np.empty(seen.shape[:2])
        for slot in range(len(seen)):
            w[slot], expected = rule(seen[slot : slot + 1], prices * np.exp(self.boost))
            credited[slot] = expected[0] + self.bias
            self.move(self.targets - credited[slot])
        return w, credited
