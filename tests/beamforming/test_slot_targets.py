import cvxpy as cp
import numpy as np
import pytest

from tts_irs.arrays import complex_normal
from tts_irs.beamforming.rates import power, rates
from tts_irs.beamforming.slot_targets import meet_targets


def cone_program(h, targets):
    """The least power by Clarabel; infinite where it finds the slot infeasible."""
    w = cp.Variable(h.shape, complex=True)
    heard = h.conj() @ w.T
    constraints = []
    for k, rate in enumerate(targets):
        rest = cp.hstack([heard[k, j] for j in range(len(h)) if j != k] + [1])
        constraints.append(np.sqrt(2**rate - 1) * cp.norm(rest) <= cp.real(heard[k, k]))
    return (
        cp.Problem(cp.Minimize(cp.norm(cp.vec(w, order="C"))), constraints).solve("CLARABEL") ** 2
    )


def channels(*shape):
    return complex_normal(np.random.default_rng(0), *shape)


@pytest.mark.parametrize(
    ("antennas", "rank", "targets"),
    [
        (6, 6, [4, 4, 4]),
        (6, 6, [10, 0.01, 7]),
        (3, 3, [8, 8, 8]),
        (2, 2, [1, 0.5, 1.5, 0.4]),
        (6, 2, [1, 2, 1.2]),
        (6, 2, [2, 2, 2]),  # infeasible
        (4, 1, [3]),
    ],
)
def test_equals_the_cone_program(antennas, rank, targets):
    rng = np.random.default_rng(1)
    h = complex_normal(rng, 3, len(targets), rank) @ complex_normal(rng, 3, rank, antennas)
    w, feasible = meet_targets(h, np.array(targets))
    expected = [cone_program(slot, targets) for slot in h]
    np.testing.assert_allclose(np.where(feasible, power(w), np.inf), expected, rtol=1e-6)
    np.testing.assert_allclose(rates(h, w), feasible[:, None] * targets, atol=1e-9)


@pytest.mark.parametrize("users", [2, 32])
@pytest.mark.parametrize("margin", [0.5, 1e-3, 1e-6])
def test_one_antenna_has_a_closed_form_up_to_the_edge(users, margin):
    h = channels(20, users, 1)
    shares = np.arange(1, users + 1) * (1 - margin) / (users * (users + 1) / 2)  # γ / (1 + γ)
    w, feasible = meet_targets(h, -np.log2(1 - shares))
    assert feasible.all()
    np.testing.assert_allclose(power(w), abs(h[..., 0]) ** -2 @ shares / margin, rtol=1e-7)


@pytest.mark.parametrize(("users", "rank", "antennas"), [(3, 2, 6), (32, 8, 8), (32, 14, 40)])
def test_the_edge_of_feasibility_is_where_the_rank_puts_it(users, rank, antennas):
    rng = np.random.default_rng(2)
    h = complex_normal(rng, 20, users, rank) @ complex_normal(rng, 20, rank, antennas)
    for load in (1 - 1e-4, 1 + 1e-4):
        targets = np.full(users, -np.log2(1 - load * rank / users))
        w, feasible = meet_targets(h, targets)
        assert (feasible == (load < 1)).all()
        np.testing.assert_allclose(rates(h, w), feasible[:, None] * targets, atol=1e-7)


def test_infeasible_slots_leave_the_others_alone():
    h = channels(2000, 3, 6)
    expected, _ = meet_targets(h, np.full(3, 10))
    h[5, 1] = 0
    h[1500, 2] = 2j * h[1500, 0]
    expected[[5, 1500]] = 0
    w, feasible = meet_targets(h, np.full(3, 10))
    assert list(np.flatnonzero(~feasible)) == [5, 1500]
    np.testing.assert_allclose(w, expected, atol=1e-5)


def test_users_without_a_target_are_left_out():
    h = channels(10, 3, 2)
    h[:, 1] = 0
    w, feasible = meet_targets(h, np.array([3, 0, 5]))
    assert feasible.all() and not w[:, 1].any()
    np.testing.assert_allclose(w[:, ::2], meet_targets(h[:, ::2], np.array([3, 5]))[0])
    w, feasible = meet_targets(h, np.zeros(3))
    assert feasible.all() and not w.any()


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter(scale):
    h, targets = channels(50, 3, 4) * np.array([1e-3, 1, 1e3])[:, None], np.array([10, 1, 4])
    w, feasible = meet_targets(h * scale, targets)
    assert feasible.all()
    np.testing.assert_allclose(rates(h * scale, w), np.tile(targets, (50, 1)), atol=1e-7)
    np.testing.assert_allclose(power(w * scale), power(meet_targets(h, targets)[0]), rtol=1e-9)
