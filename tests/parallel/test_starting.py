"""Workers that start late, or never, and their closing."""

import contextlib
import subprocess
import sys
from concurrent.futures import Future

import pytest
import toys
from helpers import wait_until

from torchtpa import RolloutError
from torchtpa.parallel import pool, process

pytestmark = pytest.mark.fresh_workers


class Fake:
    """A worker in this process, which replies with the request itself."""

    slow_start, alive = "No CPU is free.", True

    def __init__(self, start="well"):
        self.started = self.submit(None) if start == "well" else Future()
        if start == "badly":
            self.started.set_exception(ImportError("no module named torch"))

    def submit(self, request):
        future = Future()
        if self.alive:
            future.set_result(request)
        else:
            future.set_exception(EOFError())
        return future

    def stop(self, gently=False):
        pass


@contextlib.contextmanager
def opened(new_worker, size):
    with contextlib.closing(pool.Pool(new_worker)) as team:
        team.grow(size)
        yield team


def echo(team, place=None):
    return team.send(lambda worker: pool.ask(worker, "hello"), place).result(10)


def test_a_failure_to_start_is_shown():
    with (
        opened(lambda: Fake("badly"), 2) as team,
        pytest.raises(RolloutError, match="cannot start.*no module named torch"),
    ):
        echo(team)


def test_workers_that_never_start_are_not_replaced_without_end():
    made = []

    def start():
        made.append(Fake("badly" if made else "well"))
        return made[-1]

    with opened(start, 1) as team, pytest.warns(UserWarning, match="go on without one"):
        assert echo(team) == "hello"
        team.grow(2)
        team.threads[1].join(10)
        assert echo(team, place=1) == "hello"
    assert len(made) == 1 + pool.ATTEMPTS


def test_waiting_for_a_cpu_is_said(monkeypatch):
    monkeypatch.setattr(pool, "SLOW_START_SECONDS", 0)
    monkeypatch.setattr(pool, "STARTUP_SECONDS", 0.3)
    monkeypatch.setattr(pool, "ATTEMPTS", 1)
    with (
        pytest.warns(UserWarning, match="No CPU is free"),
        opened(lambda: Fake("never"), 1) as team,
        pytest.raises(RolloutError, match="No CPU"),
    ):
        echo(team)


def test_idle_workers_of_a_lost_node_cost_no_job():
    with opened(Fake, 4) as team:
        wait_until(lambda: len(team.ready_places()) == 4)
        for worker in team.workers.values():
            worker.alive = False
        with pytest.raises(pool.WorkerLost):
            echo(team, place=0)
        assert [echo(team, place) for place in range(4)] == ["hello"] * 4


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
