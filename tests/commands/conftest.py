import shutil
from pathlib import Path

import pytest

from tests.commands.running import SCENE, STEPS, TINY, works


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """A finished run, not to be changed."""
    folder = tmp_path_factory.mktemp("unbroken")
    works(f"train {TINY} --trainer.max_steps {STEPS} --out '{folder}'")
    return folder


@pytest.fixture
def run(unbroken, in_scratch_folder):
    return Path(shutil.copytree(unbroken, "run"))


@pytest.fixture
def channels(in_scratch_folder):
    import numpy as np

    works(f"sample {SCENE} --slots 2500 --out channels.npz")
    return dict(np.load("channels.npz"))
