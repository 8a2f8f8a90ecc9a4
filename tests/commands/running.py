"""Runs the commands, in this process or in one of their own."""

import io
import json
import os
import shlex
import subprocess
import sys
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import pytest

from tts_irs import checkpoint
from tts_irs.cli import run_command

ROOT = Path(__file__).parents[2]
SCENE = "--data.scenario.elements 8 --data.scenario.antennas 3 --data.scenario.users 2"
QUICK = "--model.rates 1 --data.batch_size 64 --data.report_slots 2000"
TINY = f"{SCENE} {QUICK} --model.starts 3"
BRIEF = f"{QUICK} --model.starts 1 --trainer.max_steps 10"
STEPS = 30
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
ENVIRONMENT = os.environ | LOOPBACK | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}


class Done(NamedTuple):
    status: int
    out: str
    err: str


def call(line):
    name, *words = shlex.split(line)
    out, err = io.StringIO(), io.StringIO()
    with (
        patch.object(sys, "argv", [name, *words]),
        redirect_stdout(out),
        redirect_stderr(err),
        warnings.catch_warnings(),
        pytest.raises(SystemExit) as caught,
    ):
        run_command(import_module(f"tts_irs.{name}").main)
    return Done(caught.value.code, out.getvalue(), err.getvalue())


def works(line):
    """So few report slots may miss a target by chance, which is status 3."""
    done = call(line)
    assert done.status in (0, 3), done.err
    return done


def refused(line, *words):
    done = call(line)
    assert (done.status, done.err.count("error: ")) == (2, 1), done
    assert all(word in done.err for word in words), done.err


def start(line, *options, **environment):
    name, *words = shlex.split(line)
    return subprocess.Popen(
        [sys.executable, *options, "-m", f"tts_irs.{name}", *words],
        env=ENVIRONMENT | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """Returns once every process that holds the pipes has ended, so an orphan fails here."""
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    return Done(process.returncode, out, err)


def wait_for(path, process):
    while not Path(path).exists():
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)


def result(run):
    return json.loads(Path(run, "result.json").read_text())


def state(run):
    """Every start's θ and training λ, and the finished design's θ and λ, exactly."""
    saved = checkpoint.read(run)
    design = saved[checkpoint.KEY]["design"]
    tensors = saved["state_dict"] | {key: design[key] for key in ("phases", "prices")}
    return {key: tensor.tolist() for key, tensor in tensors.items()}


def files(run):
    return {path.name: path.read_bytes() for path in Path(run).iterdir()}
