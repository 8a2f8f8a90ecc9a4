"""Runs stored by each checkpoint format must open in every later release. Never remake them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.commands.running import result, works
from tts_irs import Policy, checkpoint

STORED = Path(__file__).parents[1] / "stored"
every_format = pytest.mark.parametrize("version", range(1, checkpoint.FORMAT + 1))


@every_format
def test_its_policy_is_the_one_it_reported(version):
    folder = STORED / f"format_{version}"
    policy, reported = Policy.load(folder), result(folder)
    assert policy.theta.tolist() == reported["theta"]
    assert policy.prices.tolist() == reported["lambda"]

    # User 1 alone, with a gain of 1e-8 over 1e-11 W of noise, gets water-filling.
    h = np.zeros((3, 2))
    h[0, 0] = 1e-4
    assert (abs(policy(h)) ** 2).sum() == pytest.approx(reported["lambda"][0] / np.log(2) - 1e-3)


@every_format
def test_it_resumes(version):
    shutil.copytree(STORED / f"format_{version}", "run")
    before = result("run")
    works("train --out run --resume --trainer.max_steps 8")
    after = result("run")
    assert after["training"]["steps"] == 8
    assert after["history"][: len(before["history"])] == before["history"]
    assert after["power_at_target_dbm"] == pytest.approx(before["power_at_target_dbm"], abs=0.3)
