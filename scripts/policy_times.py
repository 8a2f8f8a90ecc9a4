"""The part of `speed.py kernel` that runs in each checkout: policy_times.py JOB FOLDER

The job `prepare` runs in the first release, and leaves policies and channels in the folder. Any
other job times those policies, and leaves its figures under its own name.
"""

import sys
import timeit
from pathlib import Path
from typing import Any

import numpy as np

from tts_irs import Policy


def prepare(folder: Path) -> None:
    from cases import build, rician, scattered, train

    from tts_irs.channels.pools import Purpose

    cases: dict[str, Any] = {"3 users, the paper's scenario": ({"model": {"starts": 2}}, 100_000)}
    for users, slots in ((8, 4000), (16, 1000)):
        settings = rician(0.5, 2, antennas=users, elements=256, users=scattered(users, 10))
        settings["model"] |= {"starts": 1, "calibrate": False}
        cases[f"K = M = {users}, Rician"] = (settings, slots)
    crowd = {
        "data": {"scenario": {"antennas": 16, "users": scattered(16, 10)}},
        "model": {"rates": 1, "starts": 1, "calibrate": False},
    }
    cases["K = M = 16, the paper's CDL"] = (crowd, 1000)
    for name, (settings, slots) in cases.items():
        module, data = build(settings, 0)
        policy = train(module, data, steps=20).module.policy
        draws: Any = data.draws
        chunks = draws.chunks(Purpose.REPORT, slots)
        h = np.concatenate([draws.observe(chunk, policy.theta).true for chunk in chunks])
        policy.save(folder / f"{name}.pt")
        np.savez(folder / f"{name}.npz", h=h, noise=draws.noise, prices=policy.prices)


def seconds_a_slot(policy: Policy, calls: np.ndarray) -> float:
    """For calls (C,K,M) or (C,S,K,M). The least of several tries, so compilation is left out."""
    tries = timeit.repeat(lambda: [policy(h) for h in calls], number=1, repeat=5)
    return min(tries) / calls[..., 0, 0].size


def measure(path: Path, job: str) -> None:
    policy, case = Policy.load(path), np.load(path.with_suffix(".npz"))
    h = case["h"] * np.sqrt(case["noise"])[:, None]
    figures: dict[str, Any] = {
        "a batch": seconds_a_slot(policy, h[None]),
        "a batch with tracking": seconds_a_slot(policy.tracking(), h[None, : len(h) // 10]),
        "one slot": seconds_a_slot(policy, h[: len(h) // 20]),
        "one slot with tracking": seconds_a_slot(policy.tracking(), h[: len(h) // 20]),
    }
    if (out := path.with_suffix(f".{job}.npz")).exists():  # keep the best of all rounds
        with np.load(out) as earlier:
            figures = {name: min(took, earlier[name]) for name, took in figures.items()}
    np.savez(out, w=policy(h), **figures)


if __name__ == "__main__":
    job, folder = sys.argv[1], Path(sys.argv[2])
    if job == "prepare":
        prepare(folder)
    else:
        for path in folder.glob("*.pt"):
            measure(path, job)
