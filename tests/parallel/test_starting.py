"""Workers that start late, or never, and their closing."""

import subprocess
import sys
from concurrent.futures import Future
from dataclasses import replace

import pytest
import toys
from helpers import make_runner, random_batch

from torchtpa import RolloutError
from torchtpa.parallel import pool, process
from torchtpa.utils.errors import OutOfTime

RUNNER, POLICY = make_runner(toys.drift)
BATCH = random_batch(POLICY, 8, [0])


class Fake:
    slow_start = "No CPU is free."

    def __init__(self, start="well"):
        self.started = self.submit(None) if start == "well" else Future()
        if start == "badly":
            self.started.set_exception(ImportError("no module named torch"))

    def submit(self, batch):
        future = Future()
        future.set_result(batch and RUNNER.run(replace(batch, deadline=float("inf"))))
        return future

    def stop(self, gently=False):
        pass


def test_a_failure_to_start_is_shown():
    with pytest.raises(RolloutError, match="cannot start.*no module named torch"):
        pool.WorkerPool(lambda: Fake("badly"), lambda: 2, 10, None).run(BATCH)


def test_workers_that_never_start_are_not_replaced_without_end():
    made = []

    def start():
        made.append(Fake("badly" if made else "well"))
        return made[-1]

    team = pool.WorkerPool(start, lambda: 2, 10, None)
    with pytest.warns(UserWarning, match="no more are tried.*no module named torch"):
        for _ in range(10):
            team.run(BATCH)
    assert len(made) == 1 + 2 * pool.ATTEMPTS


def test_waiting_for_a_cpu_is_said(monkeypatch):
    monkeypatch.setattr(pool, "SLOW_START_SECONDS", 0)
    monkeypatch.setattr(pool, "STARTUP_SECONDS", 0.3)
    monkeypatch.setattr(pool, "ATTEMPTS", 1)
    with (
        pytest.warns(UserWarning, match="No CPU is free"),
        pytest.raises(RolloutError, match="No CPU"),
    ):
        pool.WorkerPool(lambda: Fake("never"), lambda: 1, 10, None).run(BATCH)


def test_nodes_that_join_get_workers_and_a_dropped_batch_leaves_nothing_behind():
    cores = [1]
    team = pool.WorkerPool(Fake, lambda: cores[0], 10, None)
    expected = team.run(BATCH).returns.tolist()
    cores[0] = 3
    with pytest.raises(OutOfTime):
        team.run(replace(BATCH, deadline=0))
    assert team.run(BATCH).returns.tolist() == expected and len(team.idle) == 3


def test_on_windows_ctrl_c_does_not_reach_them(monkeypatch):
    def refuse(*arguments, creationflags, **options):
        raise OSError(creationflags)

    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 512, raising=False)
    monkeypatch.setattr(subprocess, "Popen", refuse)
    with pytest.raises(OSError, match="512"):
        process.ProcessWorker(None)


def test_they_close_their_environments(train, tmp_path):
    class Holds(toys.Drift):
        def __init__(self):
            import uuid

            super().__init__()
            self.file = tmp_path / f"{uuid.uuid4()}.held"
            self.file.touch()

        def close(self):
            self.file.rename(self.file.with_suffix(".freed"))

    train(lambda: toys.limited(Holds()), reuse_envs=True, workers=2, max_generations=1)
    assert not list(tmp_path.glob("*.held")) and len(list(tmp_path.glob("*.freed"))) > 8


def test_a_scripts_cached_functions_reach_its_workers():
    script = """
import functools, torchtpa

@functools.cache
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

print(torchtpa.minimize(lambda x: fibonacci(10), [0.0], 1, max_evals=3, workers=2).f)
"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) == 55
