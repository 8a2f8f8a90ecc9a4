"""TTS-WSRMax: the fixed phases that maximise the mean sum rate under a power budget per slot.

Stochastic SCA: each step solves a fresh batch of slots by WMMSE, folds the sum rate's gradient
into a running mean g, and moves part of the way to the maximum of the surrogate g·d − τ‖d‖².
"""

from collections.abc import Callable

import numpy as np

from tts_irs.arrays import abs2
from tts_irs.beamforming import stacks
from tts_irs.channels.types import Channels
from tts_irs.studies.phase_gradient import phase_gradient, reflection_gradient

STEPS = 500
MAX_TURN = 1.0  # rad, of any element in one step
WMMSE_STEPS = 300
WMMSE_TOLERANCE = 1e-5  # on one step's relative gain in the batch's sum rate
TINY = 1e-300  # keeps a slot with no channel at w = 0


def sum_rate_phases(
    draw: Callable[[int], Channels],
    budget: float,
    targets: np.ndarray,
    rng: np.random.Generator,
    *,
    steps: int = STEPS,
) -> np.ndarray:
    """Phases (N,) in [0, 2π) for `budget` watts a slot; `draw(step)` gives a fresh batch.

    The sum counts the users whose target is above 0; the targets play no other part.
    """
    counted = np.asarray(targets) > 0
    channels = draw(0)
    phases = rng.uniform(0, 2 * np.pi, channels.sizes.elements)
    if budget <= 0 or not counted.any():
        return phases
    gradient, curvature = np.zeros_like(phases), 0.0
    for step in range(steps):
        channels = draw(step) if step else channels
        reflection = np.exp(1j * phases)
        h = channels.effective(reflection)
        w = np.zeros_like(h)
        w[:, counted] = sum_rate_beamformers(h[:, counted], budget)
        # w is stationary, so the gradient at fixed w is the whole gradient.
        z = reflection_gradient(channels, h, w, _rate_weights(h, w)).mean(0)

        averaging = min(1.0, 2 / (2 + step) ** 0.6)
        gradient += averaging * (phase_gradient(z, reflection) - gradient)
        # Re(z exp(jθ)) bends by |z| at its peak, which gives 2τ in the problem's own units.
        curvature += averaging * (np.abs(z).mean() - curvature)
        share = 1 - step / steps  # long steps cross flat ridges; short ones average out the noise
        phases += np.clip(share * gradient / (curvature + TINY), -MAX_TURN, MAX_TURN)
    return phases % (2 * np.pi)


def _rate_weights(h: np.ndarray, w: np.ndarray) -> np.ndarray:
    """∂(sum rate in nats) / ∂|h[k]^H w_j|², (S,K,K)."""
    heard = abs2(h.conj() @ w.mT)
    others = 1 - np.eye(h.shape[1])
    total = 1 + heard.sum(2, keepdims=True)
    return 1 / total - others / (1 + (heard * others).sum(2, keepdims=True))


def sum_rate_beamformers(h: np.ndarray, budget: float) -> np.ndarray:
    """WMMSE's w (S,K,M) for the largest sum rate on h (S,K,M) with `budget` watts in each slot.

    The budget is always spent, so the noise can be written ‖w‖²/budget. That makes the rates
    blind to the scale of w and gives the power multiplier in closed form, with no bisection.
    """
    coordinates, basis = stacks.span(h * np.sqrt(budget))  # so that the budget is 1
    users, _, slots = coordinates.shape
    own = np.arange(users)
    w = _unit_power(stacks.mmse_receivers(coordinates, np.full((users, slots), 1 / users)))
    ahead, sum_rates, streak = w, np.zeros(slots), np.zeros(slots)
    for _ in range(WMMSE_STEPS):
        amplitudes = stacks.inner_products(coordinates, ahead)
        signal = amplitudes[own, own]
        amplitudes[own, own] = 0
        disturbance = 1 + stacks.squared_norms(amplitudes)
        sinr = abs2(signal) / disturbance
        # With receive gain u and weight 1 + SINR: uplink ∝ (1 + SINR)|u|², w ∝ (1 + SINR) u.
        uplink = sinr / (disturbance * (1 + sinr))
        directions = stacks.mmse_receivers(coordinates, uplink / (uplink.sum(0) + TINY))
        last, w = w, _unit_power(directions * (signal / disturbance)[:, None])

        gains = np.log1p(sinr).sum(0) - sum_rates
        sum_rates += gains
        if np.abs(gains).sum() <= WMMSE_TOLERANCE * sum_rates.sum():
            break
        # At a high SNR WMMSE shifts power slowly. Momentum helps; a slot that loses rate drops it.
        streak = np.where(gains > 0, streak + 1, 0)
        ahead = _unit_power(w + streak / (streak + 2) * (w - last))
    return np.sqrt(budget) * stacks.expand(w, basis)


def _unit_power(w: np.ndarray) -> np.ndarray:
    return w * (stacks.squared_norms(w).sum(0) + TINY) ** -0.5
