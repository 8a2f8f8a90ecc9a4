"""How a whole slot is served: under which pattern, on all its subcarriers, and within the peak."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tts_irs.arrays import Array, abs2
from tts_irs.beamforming.kernel.optimum import SlotOptimum
from tts_irs.beamforming.precoders import Precoder, Wmmse
from tts_irs.beamforming.rates import LN2
from tts_irs.beamforming.score import slot_power, slot_rates
from tts_irs.beamforming.wmmse import onto_peak
from tts_irs.channels.csi import Estimator
from tts_irs.channels.types import Axes

AT_PEAK = 0.999  # of the peak; a slot above this is taken to be held by it
NEAR_PEAK = 0.02  # a miss this small is made up by scaling the beams, at a second-order loss
MOST_TRIES = 10
AMPLE = 100.0  # times the price at which one user alone would reach the peak


class Served(NamedTuple):
    w: np.ndarray  # (S,F,K,U,M), √W
    power: np.ndarray  # (S,), W
    rates: np.ndarray  # (S,K), expected from the channel seen
    scale: np.ndarray  # (S,), by which the peak changed the prices that the precoder got
    pattern: np.ndarray  # (S,)


def folded(h: Array) -> Array:
    """(S,F,K,U,M) as a precoder takes it: subcarriers as slots, and no U for one antenna."""
    return h.reshape(-1, *h.shape[2:]) if h.shape[3] > 1 else h.reshape(-1, h.shape[2], h.shape[4])


def repeated(prices: Array, times: int) -> Array:
    """Prices (K,) or (S,K), for slots that each became `times` slots."""
    if times == 1 or prices.ndim == 1:
        return prices
    return prices[np.arange(len(prices) * times) // times]


@dataclass(frozen=True)
class Rule:
    precoder: Precoder
    peak: float = math.inf  # W, of a slot's mean over its subcarriers
    fills_peak: bool = False  # every slot spends it, so only the prices' ratios count
    estimator: Estimator | None = None  # where the channel seen is not the true one

    def __call__(self, seen: np.ndarray, prices: np.ndarray) -> Served:
        """Serve channels (S,L,F,K,U,M) at prices (K,) or (S,K), each under its best pattern."""
        slots, patterns = seen.shape[:2]
        h, prices = self.estimate(seen.reshape(-1, *seen.shape[2:])), repeated(prices, patterns)
        served = self._solve(h, prices) if self.is_plain else self._within_peak(h, prices)
        if patterns == 1:
            return served
        cost = served.power - (prices * served.rates).sum(1)
        best = cost.reshape(slots, patterns).argmin(1)
        chosen = np.arange(slots) * patterns + best
        return Served(*(part[chosen] for part in served))._replace(pattern=best)

    @property
    def is_plain(self) -> bool:
        """Whether the precoder's answer stands as it is, with no peak left to see to."""
        return self.precoder.peak == self.peak and not self.fills_peak

    def is_optimal(self, shape: tuple[int, ...]) -> bool:
        """Whether the beams for channels of shape (S,L,F,K,U,…) are each slot's very optimum."""
        return self._search(shape) is not None and self.precoder.peak == self.peak

    def optimum(self, shape: tuple[int, ...]) -> SlotOptimum | None:
        """The slot kernel, if it alone serves the estimates of channels of that shape."""
        return self._search(shape) if self.is_plain and shape[1] == shape[2] == 1 else None

    def _search(self, shape: tuple[int, ...]) -> SlotOptimum | None:
        precoder = self.precoder
        solver = precoder.solver(shape[3]) if isinstance(precoder, Wmmse) else None
        return solver if isinstance(solver, SlotOptimum) and shape[4] == 1 else None

    def with_estimator(self, estimator: Estimator | None) -> "Rule":
        """None is for channels that are known exactly. The built-in precoder allows for errors."""
        precoder = self.precoder
        if isinstance(precoder, Wmmse):
            precoder = replace(precoder, error=estimator.error if estimator else None)
        return replace(self, precoder=precoder, estimator=estimator)

    def estimate(self, seen: Array) -> Array:
        """The best guess at the true channels (...,K,U,M)."""
        return seen if self.estimator is None else self.estimator(seen[..., 0, :])[..., None, :]

    def with_peak(self, peak: float, axes: Axes) -> "Rule":
        """The built-in precoder keeps a peak itself, on flat channels to single antennas."""
        precoder, in_precoder = self.precoder, axes.subcarriers is None and axes.counts[1] == 1
        if isinstance(precoder, Wmmse):
            precoder = replace(precoder, peak=peak if in_precoder else math.inf)
        return replace(self, precoder=precoder, peak=peak)

    def _solve(self, h: np.ndarray, prices: np.ndarray) -> Served:
        slots, subcarriers, users = h.shape[:3]
        w, rates = self.precoder(folded(h), repeated(prices, subcarriers))
        if subcarriers > 1:
            rates = rates.reshape(slots, subcarriers, users).mean(1)
        w = w.reshape(h.shape)
        return Served(w, slot_power(w), rates, np.ones(slots), np.zeros(slots, int))

    def _within_peak(self, h: np.ndarray, prices: np.ndarray) -> Served:
        """Scale each slot's prices until it asks for the peak, which is to find its multiplier."""
        prices = np.broadcast_to(prices, (len(h), h.shape[2]))
        scale = self._ample_scale(h, prices) if self.fills_peak else np.ones(len(h))
        best = self._solve(h, prices * scale[:, None])._replace(scale=scale.copy())
        binds = best.power > (0 if self.fills_peak else self.peak)

        slots, w, power = np.arange(len(h)), best.w, best.power
        low, high = np.zeros(len(h)), np.full(len(h), np.inf)
        going = binds
        for _ in range(MOST_TRIES):
            going = going & (abs(power / self.peak - 1) > NEAR_PEAK) & (low < 0.9999 * high)
            if not going.any():
                break
            slots, w, power, scale, low, high = (
                part[going] for part in (slots, w, power, scale, low, high)
            )
            low, high = np.where(power > self.peak, (low, scale), (scale, high))
            # Newton's step: under water-filling, each stream that is on takes μ more per unit.
            streams = (abs2(w).sum(-1) > 1e-6 * power[:, None, None, None]).sum(-1).mean(1)
            step = (self.peak - power) / ((streams * prices[slots]).sum(1) / LN2 + 1e-300)
            inside = (low < scale + step) & (scale + step < high) & (power > 0)
            scale = np.where(inside, scale + step, np.minimum((low + high) / 2, 4 * scale))
            trial = self._solve(h[slots], prices[slots] * scale[:, None])._replace(scale=scale)
            w, power, going = trial.w, trial.power, np.ones(len(slots), bool)
            closer = _apart(power, self.peak) < _apart(best.power[slots], self.peak)
            for kept, new in zip(best, trial, strict=True):
                kept[slots[closer]] = new[closer]

        if (off := binds & (abs(best.power / self.peak - 1) > 1e-6)).any():
            best.rates[off] = slot_rates(h[off], self.scaled_to_peak(best.w[off], binds[off]))
        w = self.scaled_to_peak(best.w, binds)
        return best._replace(w=w, power=slot_power(w))

    def scaled_to_peak(self, w: Array, binds: Array) -> Array:
        """w (S,F,K,U,M), with the slots where `binds` (S,) brought to the peak."""
        rows = w.reshape(len(w), math.prod(w.shape[1:4]), w.shape[4])
        return onto_peak(rows, self.peak * w.shape[1], binds).reshape(w.shape)

    def _ample_scale(self, h: np.ndarray, prices: np.ndarray) -> np.ndarray:
        gains = abs2(h).sum(-1).mean((1, 3))
        reach = (prices / LN2 * gains / (1 + self.peak * gains)).max(1)
        return AMPLE / np.where(reach > 0, reach, 1.0)


def _apart(power: np.ndarray, peak: float) -> np.ndarray:
    return abs(power - peak) / np.maximum(np.minimum(power, peak), 1e-100 * peak)
