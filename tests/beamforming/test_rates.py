import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tts_irs.beamforming.rates import power, rates, sinr

both_libraries = pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy])


@both_libraries
def test_two_users_worked_by_hand(convert):
    h = convert(np.array([[1, 0], [1, 2]], complex))
    w = convert(np.array([[3, 0], [1, 1]], complex))
    # User 1 hears 3 of its own beam and 1 of the other. User 2 hears 3 of each.
    assert_allclose(sinr(h, w), [9 / 2, 9 / 10])
    assert_allclose(rates(h, w), np.log2([5.5, 1.9]))
    assert float(power(w)) == 11


@both_libraries
def test_a_user_hears_the_conjugate_of_its_channel(convert):
    h = convert(np.array([[1, 1j]]))
    assert_allclose(sinr(h, h), [4])
    assert_allclose(sinr(h, convert(np.array([[1, -1j]]))), [0])


def test_weak_interference_is_not_lost_beside_a_strong_signal():
    w = np.array([[1e10, 0], [1, 0]], complex)
    assert_allclose(sinr(np.eye(2, dtype=complex), w), [1e20 / 2, 0])


def test_a_tiny_rate_keeps_its_precision():
    assert_allclose(rates(np.array([[1e-10 + 0j]]), np.array([[1 + 0j]])), [1e-20 / np.log(2)])


def test_leading_axes_are_slots():
    w = np.sqrt([0, 1, 3, 7, 15, 31]).reshape(2, 3, 1, 1) + 0j
    assert_allclose(rates(np.ones_like(w), w), np.arange(6).reshape(2, 3, 1))
    assert_allclose(power(w), [[0, 1, 3], [7, 15, 31]])
