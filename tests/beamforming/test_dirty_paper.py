from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

from tts_irs.arrays import complex_normal
from tts_irs.beamforming import dirty_paper
from tts_irs.beamforming.dirty_paper import dirty_paper_bound


def channels(*shape):
    return complex_normal(np.random.default_rng(0), *shape)


def least_uplink_power(h, targets):
    """The primal problem: every set of users' targets fits in that set's mean sum capacity."""
    slots, users, antennas = h.shape
    q = cp.Variable((slots, users), nonneg=True)
    outer = h[..., :, None] * h[..., None, :].conj()
    outer = np.block([[outer.real, -outer.imag], [outer.imag, outer.real]])  # doubles ln det
    constraints = []
    for size in range(1, users + 1):
        for group in combinations(range(users), size):
            capacity = sum(
                cp.log_det(np.eye(2 * antennas) + sum(q[s, k] * outer[s, k] for k in group))
                for s in range(slots)
            )
            constraints.append(capacity >= 2 * slots * np.log(2) * targets[list(group)].sum())
    return cp.Problem(cp.Minimize(cp.sum(q) / slots), constraints).solve("CLARABEL")


def water_filling(gains, rate):
    level = np.exp(
        brentq(lambda x: np.log2(np.maximum(1, np.exp(x) * gains)).mean() - rate, -80, 80)
    )
    return np.maximum(0, level - 1 / gains).mean()


@pytest.mark.parametrize(
    ("slots", "antennas", "targets"),
    [(4, 2, [1, 2, 3]), (4, 3, [2, 2, 2]), (1, 2, [2, 2, 2]), (1, 3, [3, 1]), (5, 1, [1, 1, 1])],
)
def test_equals_the_primal_problem(slots, antennas, targets):
    h, targets = channels(slots, len(targets), antennas), np.array(targets)
    expected = least_uplink_power(h, targets)
    for prices in (np.arange(1.0, len(targets) + 1), np.arange(len(targets), 0.0, -1)):
        bound, values = dirty_paper_bound(h, targets, prices)
        assert expected * (1 - 1e-4) <= bound <= expected * (1 + 1e-6)
        assert values.shape == (slots,) and values.mean() == bound


@pytest.mark.parametrize("rate", [0.01, 10])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_one_user_is_water_filling_in_any_units_and_from_any_price(rate, scale):
    h = scale * channels(300, 1, 2)
    expected = water_filling((abs(h) ** 2).sum((1, 2)), rate)
    assert dirty_paper_bound(h, np.array([rate]), np.ones(1))[0] == pytest.approx(expected, 1e-5, 0)


@pytest.mark.parametrize(("users", "rate"), [(3, 10), (32, 0.2)])
def test_one_static_antenna_is_superposition_coding(users, rate):
    h = channels(1, users, 1)
    gains = np.sort(abs(h.ravel()) ** 2)  # the weakest user is decoded last
    expected = ((2**rate - 1) * 2 ** (rate * np.arange(users)) / gains).sum()
    bound, _ = dirty_paper_bound(h, np.full(users, rate), np.ones(users))
    assert expected * (1 - 1e-3) <= bound <= expected * (1 + 1e-9)


def test_users_with_one_channel_are_one_user():
    h = channels(50, 1, 4)
    expected = water_filling((abs(h) ** 2).sum((1, 2)), 6)
    bound, _ = dirty_paper_bound(h.repeat(3, 1), np.array([1, 2, 3]), np.array([3.0, 1, 2]))
    assert expected * (1 - 1e-3) <= bound <= expected * (1 + 1e-9)


def test_stays_a_bound_when_the_slots_are_not_converged(monkeypatch):
    h, targets = channels(40, 3, 2), np.array([1, 2, 3])
    converged, _ = dirty_paper_bound(h, targets, np.ones(3))
    solve = dirty_paper._solve_slots.py_func  # the compiled kernel has its constants frozen
    monkeypatch.setattr(dirty_paper, "_solve_slots", solve)
    monkeypatch.setattr(dirty_paper, "SLOT_TOLERANCE", 0.3)
    assert 0.5 * converged < dirty_paper_bound(h, targets, np.ones(3))[0] < converged


def test_users_without_a_target_or_a_channel():
    h = channels(30, 2, 3)
    h[:, 1] = 0
    alone = water_filling((abs(h) ** 2).sum((1, 2)), 2)
    assert dirty_paper_bound(h, np.array([2, 0]), np.array([1.0, 0]))[0] == pytest.approx(alone)
    assert dirty_paper_bound(h, np.zeros(2), np.zeros(2))[0] == 0
    assert dirty_paper_bound(h, np.ones(2), np.ones(2))[0] == np.inf
