"""Worker processes and Dask give what this process gives, also when a worker is lost."""

import multiprocessing
import sys
import threading
from contextlib import closing

import pytest

from tts_irs.errors import InputError
from tts_irs.studies.sweep import work
from tts_irs.studies.sweep.plan import plan
from tts_irs.studies.sweep.running import run_studies
from tts_irs.studies.sweep.spec import read_sweep
from tts_irs.studies.sweep.workers import InProcess, Processes, open_workers

SWEEP = """
base:
  model: {rates: 1, starts: 1, calibrate: false}
  data: {report_slots: 100, scenario: {elements: 4, antennas: 2, users: 2}}
  trainer.max_steps: 2
schemes: [default, random]
seeds: [0, 1]
"""


@pytest.fixture
def study(tmp_path):
    (path := tmp_path / "study.yaml").write_text(SWEEP)
    return plan(read_sweep(path), path)


def test_a_process_that_dies_costs_only_its_job(study, monkeypatch):
    lost, kept = (point.job for point in study.points if point.scheme == "random")
    others, start = set(multiprocessing.active_children()), Processes._start

    def start_and_die(self):
        monkeypatch.undo()
        pipe = start(self)
        self._processes[pipe].kill()
        return pipe

    monkeypatch.setattr(Processes, "_start", start_and_die)
    with closing(open_workers(2, None)) as workers:
        workers.submit(lost, {})
        workers.submit(kept, {})
        outcomes = {job.key: found for job, found in (workers.next_finished() for _ in range(2))}
    assert "process ended" in outcomes[lost.key]["error"]
    assert outcomes[kept.key] == work.execute(kept, {})
    assert set(multiprocessing.active_children()) == others


def test_dask_repeats_the_job_of_a_lost_worker(study, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    assert run_studies([study], tmp_path / "here", InProcess()) == 0
    execute, turn, ran, lost = work.execute, threading.Lock(), [], []

    def lose_one(job, needed):
        with turn:  # these workers are threads of one process, and Lightning expects to be alone
            ran.append(job.key)
            if len(ran) != 3:
                return execute(job, needed)
            lost.append(worker := distributed.get_worker())
        closed = threading.Event()
        worker.loop.add_callback(close, worker, closed)
        closed.wait(60)
        return {"error": "this answer must never arrive"}

    async def close(worker, closed):
        await worker.close(executor_wait=False)
        closed.set()

    monkeypatch.setattr(work, "execute", lose_one)
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    options |= {"n_workers": 2, "threads_per_worker": 1, "processes": False}
    with distributed.LocalCluster(**options) as cluster:
        assert len(cluster.workers) == 2  # with none left, a sweep waits for another
        workers = open_workers(None, cluster.scheduler_address)
        assert run_studies([study], tmp_path / "there", workers) == 0
        assert lost[0].address not in cluster.scheduler.workers
    assert ran.count(ran[2]) == 2
    here, there = ((tmp_path / place / "study.csv").read_text() for place in ("here", "there"))
    assert there == here


def test_without_dask_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"tts_irs\[dask\]"):
        open_workers(None, "tcp://127.0.0.1:0")
