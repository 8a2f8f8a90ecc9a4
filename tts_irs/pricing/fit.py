"""Finds the prices at which a sample's mean rates are those that the objective wants.

For fixed targets the dual function D(λ) = E[P − λ·r] + λ·R is concave with gradient R − E r, and
Newton's method climbs it in ln λ. Other objectives only make R depend on the prices. Where channels
hardly fade, D has kinks; a random dither of each slot's prices rounds them off, as fading would.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tts_irs.beamforming.kernel.compiled import thread_map
from tts_irs.beamforming.rule import Served
from tts_irs.beamforming.score import Score
from tts_irs.channels.csi import mean_gain
from tts_irs.channels.pools import Purpose
from tts_irs.pricing.objective import RUNAWAY, Objective
from tts_irs.pricing.problem import Problem, Sample
from tts_irs.pricing.slopes import dither_pattern, rate_slopes

LOST = 0.3  # an error at which a fit has failed


@dataclass(frozen=True)
class Fit:
    """What some prices do on a sample."""

    prices: np.ndarray  # (K,), W per bit/s/Hz
    served: Served
    score: Score
    wanted: np.ndarray  # (K,), bit/s/Hz
    gap: np.ndarray  # (K,), wanted less achieved
    sizes: np.ndarray  # (K,), bit/s/Hz: the scale of each rate

    @cached_property
    def error(self) -> float:
        """The largest gap, relative for rates below 1; or what the gaps are worth, over P."""
        worth = abs(self.prices @ self.gap) / (self.score.power + 1e-300)
        return max(float(np.max(abs(self.gap) / np.minimum(self.sizes, 1))), min(worth, 1.0))


class Offset(NamedTuple):
    """By how much a sample overstates the means of many more slots."""

    power: float = 1.0  # a ratio
    rates: np.ndarray | float = 0.0  # (K,), bit/s/Hz


@dataclass(frozen=True)
class Pricing:
    sample: Sample
    objective: Objective
    dither: float  # standard deviation of each slot's ln λ
    offset: Offset = Offset()  # noqa: RUF009

    def slot_prices(self, prices: np.ndarray) -> np.ndarray:
        """(S,K), or (K,) with no dither."""
        if not self.dither:
            return prices
        return prices * np.exp(self.dither * dither_pattern(len(self.sample), len(prices)))

    def at(self, prices: np.ndarray) -> Fit:
        served, score = self.sample.serve(self.slot_prices(prices))
        rates = score.rates
        wanted = self._wanted(prices, score.power, rates)
        return Fit(prices, served, score, wanted, wanted - rates, self.objective.sizes(wanted))

    def _wanted(self, prices: np.ndarray, power: float, rates: np.ndarray) -> np.ndarray:
        ratio, excess = self.offset
        wanted = self.objective.wanted(prices, power / ratio, rates - excess)
        return np.maximum(wanted + excess, wanted - abs(wanted) / 2)

    def slopes(self, fit: Fit) -> np.ndarray:
        """How quickly the gap closes as ln λ rises (K,K): rates rise, and less may be wanted."""
        prices, power, rates = fit.prices, fit.score.power, fit.score.rates
        supply = rate_slopes(self.sample, prices, self.dither, fit.score)
        # A user whom nobody serves shows no slope, yet its price must rise by a finite step.
        rise = np.where(rates > 0, 2.0, max(2 * self.dither, 0.1))
        least = np.maximum(fit.gap, 0) / rise + 1e-3 * fit.sizes
        supply = supply + np.diag(np.maximum(least - supply.diagonal(), 0) + 1e-3 * least)

        demand, step = np.empty_like(supply), 1e-4
        for user, unit in enumerate(np.eye(len(prices))):
            more = step * supply[:, user]
            moved = self._wanted(prices * np.exp(step * unit), power + prices @ more, rates + more)
            demand[:, user] = (moved - fit.wanted) / step
        if self.objective.fills_peak:  # the prices' common scale does nothing: hold it still
            demand -= np.outer(fit.sizes, prices / prices.sum())
        return supply - demand

    def solve(self, prices: np.ndarray, tolerance: float) -> Fit:
        """The closest fit found from `prices`, whether or not its error is within `tolerance`."""
        return self.improve(self.at(prices), None, tolerance, rounds=40)

    def improve(self, fit: Fit, slopes: np.ndarray | None, tolerance: float, rounds: int) -> Fit:
        best, radius, travelled, stalled = fit, 1.0, 0.0, 0
        for _ in range(rounds):
            if best.error <= tolerance or stalled > 8:
                break
            if slopes is None or travelled > 0.15 + self.dither:
                slopes, travelled = self.slopes(fit), 0.0
            newton = np.linalg.solve(slopes, fit.gap)
            if (fit.gap * fit.prices) @ newton <= 0:  # far off, the slopes can lead downhill
                newton = fit.gap / np.maximum(abs(slopes.diagonal()), fit.sizes)
            if not newton.any():
                break
            reach = min(radius, abs(newton).max())
            trial, step = self._search_line(fit, newton * reach / abs(newton).max())
            length = abs(step).max()
            radius = max(1.0, 2 * length) if length > 0.9 * reach else 1.0

            # Broyden: make the slopes agree with what the step did, if they stay a slope uphill.
            corrected = slopes + np.outer(fit.gap - trial.gap - slopes @ step, step) / (step @ step)
            if np.linalg.eigvals(np.linalg.solve(slopes, corrected)).real.min() > 0.1:
                slopes = corrected
            fit, travelled = trial, travelled + length
            stalled = 0 if fit.error < 0.98 * best.error or length > 0.1 else stalled + 1
            best = fit if fit.error <= best.error or length > 0.5 else best
        return best

    def _search_line(self, fit: Fit, step: np.ndarray) -> tuple[Fit, np.ndarray]:
        """The safeguard: shorten a step in ln λ that ends well down the far side of D."""
        climb, trial = abs((fit.gap * fit.prices) @ step), self.at(fit.prices * np.exp(step))
        shorter = step
        for _ in range(8):
            descent = -(trial.gap * trial.prices) @ step
            if descent <= 0.7 * climb:
                break
            shorter = shorter * np.clip(climb / (climb + descent), 0.2, 0.6)
            trial = self.at(fit.prices * np.exp(shorter))
        return trial, shorter


def first_guess(sample: Sample, objective: Objective) -> np.ndarray:
    *_, users, user_antennas, antennas = sample.true.shape
    gains = antennas * mean_gain(sample.true)
    gains = np.where(gains > 0, gains, gains.max() or 1.0)  # a few slots may all be blank
    prices = objective.first_prices(gains, min(users * user_antennas, antennas))
    if objective.fills_peak:  # any scale will do; at this one λ·r is the size of the power
        score = sample.score(prices)
        return prices * score.power / (prices @ score.rates)
    if objective.budget is None:
        return prices
    pricing, low, high = Pricing(sample, objective, 0.2), -np.inf, np.inf
    level, stride = np.log(objective.budget / prices.sum() + 1 / (prices * gains).max()), 0.5
    while high - low > 0.05 and stride < 1000:  # bracket the budget, then bisect
        score = sample.score(pricing.slot_prices(prices * np.exp(level)))
        spent = max(score.power, np.exp(level) * prices @ score.rates / RUNAWAY)
        low, high = (low, level) if spent > objective.budget else (level, high)
        level, stride = np.clip((low + high) / 2, level - stride, level + stride), 1.5 * stride
    return prices * np.exp(level)


def rough_fit(sample: Sample, objective: Objective, prices: np.ndarray | None = None) -> Fit:
    """A quick fit on any kind of channel, good enough to compare phases."""
    sample = sample.resized(max(len(sample), 256 // min(sample.true.shape[2], 8)))

    def through(dithers: tuple[float, ...], prices: np.ndarray) -> Fit:
        for dither in dithers:
            prices = Pricing(sample, objective, dither).solve(prices, 0.1).prices
        return Pricing(sample, objective, 0.04).solve(prices, 0.05)

    fit = through((0.2,), first_guess(sample, objective)) if prices is None else through((), prices)
    if fit.error < LOST:
        return fit
    # Where many users take turns at high rates, a price that is a little low earns nothing, and
    # shows no slope. Begin with a dither so wide that everyone is served.
    patient = through((2.0, 1.0, 0.5, 0.25, 0.12, 0.07), first_guess(sample, objective))
    return min(fit, patient, key=lambda each: each.error)


class Judgement(NamedTuple):
    loss: float  # lower is better; for the least power, dBm at the targets
    prices: np.ndarray


def judge(
    problem: Problem, purpose: Purpose, phases: np.ndarray, prices: np.ndarray | None, slots: int
) -> Judgement:
    """How good these phases are, on the same slots for any phases."""
    return judge_all(problem, purpose, [(phases, prices)], slots)[0]


def judge_all(
    problem: Problem,
    purpose: Purpose,
    points: Sequence[tuple[np.ndarray, np.ndarray | None]],
    slots: int,
) -> list[Judgement]:
    """The same for several θ, each with prices to fit from."""
    objective, verdicts = problem.goal.objective, list[Judgement]()

    def verdict(job: tuple[Sample, tuple[np.ndarray, np.ndarray | None]]) -> Judgement:
        fit = rough_fit(job[0], objective, job[1][1])
        return Judgement(objective.loss(fit.prices, fit.score), fit.prices)

    for group in problem.samples(purpose, [phases for phases, _ in points], problem.slots(slots)):
        verdicts += thread_map(verdict, zip(group, points[len(verdicts) :], strict=False))
    return verdicts
