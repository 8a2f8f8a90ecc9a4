import numpy as np
import pytest
from numpy.testing import assert_allclose

from tts_irs.beamforming.score import Score, ci95, targets_met


def test_means_weigh_every_slot_alike_across_parts():
    w = np.sqrt([1.0, 3.0, 7.0]).reshape(3, 1, 1) + 0j
    score = Score.join([Score.of(np.ones_like(part), part) for part in (w[:1], w[1:])])
    assert score.power == pytest.approx(11 / 3)
    assert_allclose(score.rates, [2])


def test_power_at_target_charges_a_shortfall_and_credits_a_surplus():
    score = Score(np.array([1.0, 3.0]), np.array([[1.0, 4.0], [2.0, 5.0]]))
    at_target = score.power_at_target(np.array([2.0, 0.4]), np.array([2.0, 4.0]))
    assert at_target == pytest.approx(2 + 2 * 0.5 - 0.4 * 0.5)


def test_the_interval_covers_the_mean_95_times_in_100_even_on_five_samples():
    samples = np.random.default_rng(0).standard_normal((5, 40_000))
    assert np.mean(abs(samples.mean(0)) <= ci95(samples)) == pytest.approx(0.95, abs=0.004)


def test_one_sample_has_no_interval():
    assert ci95(np.ones((1, 3))).tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("rate", "interval", "met"),
    [
        (3.975, 0, True),
        (3.965, 0, False),
        (3.92, 0.1, True),
        (3.88, 0.1, False),
        (np.nan, 0, False),
    ],
)
def test_targets_are_met_within_the_larger_of_tolerance_and_interval(rate, interval, met):
    assert targets_met(np.array([9.0, rate]), np.array([0, interval]), np.full(2, 4.0)) is met
