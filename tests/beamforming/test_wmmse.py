import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from tests.learning.cases import normal, plain_power, plain_rates
from tts_irs.beamforming.wmmse import Unfolded, layer, regularised_start

shapes = pytest.mark.parametrize(("users", "antennas"), [(1, 1), (2, 4), (3, 3), (5, 2), (3, 1)])


def case(users, antennas, slots=20):
    h, w = 3 * normal(0, slots, users, antennas), normal(1, slots, users, antennas)
    return h, w, np.linspace(1, 2, users)


def textbook_layer(h, w, prices, peak):
    """One slot, by the M×M formula, with the peak's multiplier from a root finder."""
    mu, heard = prices / np.log(2), h.conj() @ w.T
    u = heard.diagonal() / ((abs(heard) ** 2).sum(1) + 1)
    q = 1 / (1 - u.conj() * heard.diagonal()).real
    load = sum(mu[j] * q[j] * abs(u[j]) ** 2 * np.outer(h[j], h[j].conj()) for j in range(len(h)))

    def beams(multiplier):
        inverse = np.linalg.inv((1 + multiplier) * np.eye(h.shape[1]) + load)
        return np.array([mu[k] * q[k] * u[k] * inverse @ h[k] for k in range(len(h))])

    if plain_power(beams(0)) <= peak:
        return beams(0)
    return beams(brentq(lambda multiplier: plain_power(beams(multiplier)) - peak, 0, 1e6))


@shapes
@pytest.mark.parametrize("peak", [np.inf, 0.7])
def test_a_layer_follows_the_formula(users, antennas, peak):
    h, w, prices = case(users, antennas)
    expected = [textbook_layer(*slot, prices, peak) for slot in zip(h, w, strict=True)]
    assert_allclose(layer(h, w, prices, peak), expected, atol=1e-8)
    assert_allclose(layer(*map(torch.from_numpy, (h, w, prices)), peak), expected, atol=1e-8)


@shapes
def test_the_start_follows_the_formula(users, antennas):
    h, _, prices = case(users, antennas, slots=1)
    rows, mu = h[0].conj(), prices / np.log(2)
    columns = rows.conj().T @ np.linalg.inv(np.eye(users) + np.diag(mu) @ rows @ rows.conj().T)
    expected = columns * np.sqrt(mu) / np.linalg.norm(columns, axis=0)
    assert_allclose(regularised_start(h, prices)[0], expected.T, atol=1e-12)


@shapes
@pytest.mark.parametrize("peak", [np.inf, 0.7])
def test_no_layer_raises_the_objective_or_passes_the_peak(users, antennas, peak):
    h, _, prices = case(users, antennas, slots=100)
    w, costs = regularised_start(h, prices, peak), []
    for _ in range(25):
        assert plain_power(w).max() <= peak
        costs.append(plain_power(w) - plain_rates(h, w) @ prices)
        w = layer(h, w, prices, peak)
    assert np.diff(costs, axis=0).max() < 1e-9
    assert np.mean(costs[-1]) < np.mean(costs[0])


@pytest.mark.parametrize("peak", [np.inf, 0.9])
def test_one_user_ends_at_water_filling(peak):
    gains = np.array([0.2, 2.0, 5.0, 20.0])
    h = np.sqrt(gains)[:, None, None] * np.array([0.6, 0.8j])
    w, _ = Unfolded(300, peak)(h, np.array([np.log(2)]))
    assert_allclose(plain_power(w), np.clip(1 - 1 / gains, 0, peak), atol=1e-8)


@pytest.mark.parametrize("peak", [np.inf, 0.7])
def test_a_zero_channel_gets_no_power(peak):
    h, _, prices = case(3, 2, slots=2)
    h[0], h[1, 1] = 0, 0
    w, rates = Unfolded(10, peak)(h, prices)
    assert not w[0].any()
    assert not w[1, 1].any()
    assert rates[1].sum() > 1


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_gains_prices_and_peak_together_only_scales_the_beams(scale):
    h, _, prices = case(3, 4)
    scaled, _ = Unfolded(10, 2 / scale**2)(h * scale, prices / scale**2)
    assert_allclose(scaled * scale, Unfolded(10, 2)(h, prices)[0], atol=1e-9)


def test_permuting_users_permutes_the_beams():
    (h, _, prices), order = case(4, 3), [2, 0, 3, 1]
    permuted, _ = Unfolded(10)(h[:, order], prices[order])
    assert_allclose(permuted, Unfolded(10)(h, prices)[0][:, order], atol=1e-9)


@pytest.mark.parametrize(("users", "antennas"), [(2, 3), (3, 2)])
def test_gradients_through_layers_from_a_fixed_start_with_a_user_off(users, antennas):
    h, start, prices = map(torch.from_numpy, case(users, antennas, slots=2))
    start[0, 0] = 0

    def two_layers(h, prices):
        return layer(h, layer(h, start, prices), prices)

    assert torch.autograd.gradcheck(two_layers, (h.requires_grad_(), prices.requires_grad_()))


def test_gradients_through_the_papers_start_and_layers():
    h, _, prices = (torch.from_numpy(part).requires_grad_() for part in case(2, 2, slots=1))
    assert torch.autograd.gradcheck(Unfolded(3).beamformers, (h, prices))
