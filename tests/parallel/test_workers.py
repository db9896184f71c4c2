import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import gymnasium as gym
import psutil
import pytest
import torch
import toys
from helpers import (
    ROOT,
    TOYS,
    child_processes,
    final_state,
    start_command,
    wait_until,
)
from hypothesis import given
from hypothesis import strategies as st

from torchtpa import InputError, RolloutError
from torchtpa.parallel import spread

SHORT = {"max_generations": 6, "popsize": 8, "agent": toys.Lstm}


@given(st.integers(1, 300), st.integers(1, 40), st.booleans())
def test_a_plan_has_each_episode_once_and_work_for_everyone(episodes, workers, uneven):
    parts = [range(episodes)[part] for part in spread.plan(episodes, workers, uneven)]
    assert [episode for part in parts for episode in part] == list(range(episodes))
    assert len(parts) >= min(episodes, workers)
    assert len(parts[-1]) == 1 if uneven else len(parts[0]) - len(parts[-1]) <= 1


def test_a_killed_worker_changes_nothing_and_nor_does_auto(train, tmp_path, monkeypatch):
    gym.register(
        "Registered-v0", lambda **kwargs: toys.drift(**kwargs)
    )  # known to this process only
    parent, fuse = os.getpid(), tmp_path / "fuse"

    def die_once(env):
        print("chatter on stdout", end="")
        if os.getpid() != parent and toys.in_training(env) and env.time == 3 and not fuse.exists():
            fuse.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    with pytest.warns(UserWarning, match="A worker died"):
        shaken = train(lambda: gym.make("Registered-v0", on_step=die_once), workers=2, **SHORT)
    del gym.registry["Registered-v0"]
    assert not child_processes()

    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    calm = train(toys.drift, workers="auto", **SHORT)  # too short to start any
    assert torch.equal(final_state(shaken.run_dir), final_state(calm.run_dir))

    resumed = train(toys.drift, resume=calm.run_dir, agent=toys.Lstm, workers=1, max_generations=9)
    alone = train(toys.drift, workers=1, **SHORT | {"max_generations": 9})
    assert resumed.env_steps == alone.env_steps
    torch.testing.assert_close(final_state(resumed.run_dir), final_state(alone.run_dir))


def test_auto_starts_workers_only_once_they_are_worth_it(train, tmp_path, monkeypatch):
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    pids = tmp_path / "pids"
    pids.mkdir()
    train(toys.reporting_pids, env_kwargs={"folder": str(pids)}, workers="auto", **SHORT)
    assert len(os.listdir(pids)) == 1

    def stop_once_helped(env):
        if len(os.listdir(pids)) > 1 and os.getpid() != parent and toys.in_training(env):
            raise RuntimeError("a worker took over")
        (pids / str(os.getpid())).touch()

    parent = os.getpid()
    monkeypatch.setattr(spread, "WORTH_WORKERS_AFTER", 0.1)
    with pytest.raises(RolloutError, match="episode seed .* a worker took over") as raised:
        train(
            lambda: toys.drift(delay=0.002, on_reset=stop_once_helped),
            workers="auto",
            max_seconds=120,
        )
    assert "in stop_once_helped" in str(raised.value.__cause__)


@pytest.mark.parametrize(
    ("fault", "message"), [(lambda: os._exit(1), "died"), (lambda: time.sleep(99), "hung")]
)
@pytest.mark.filterwarnings("ignore:A worker")
def test_workers_that_keep_failing_end_the_run(train, tmp_path, fault, message, monkeypatch):
    monkeypatch.setattr(spread, "ATTEMPTS", 2)
    with pytest.raises(RolloutError, match=f"2 workers in a row.*{message}"):
        train(
            lambda: toys.drift(on_step=lambda env: toys.in_training(env) and fault()),
            workers=2,
            worker_timeout=1,
            out=tmp_path,
            **SHORT,
        )
    assert not child_processes()
    assert train(toys.drift, resume=tmp_path, agent=toys.Lstm, workers=1).generations == 6


def test_what_cannot_be_sent_is_explained(train, tmp_path):
    lock = threading.Lock()
    with pytest.raises(InputError, match="--workers 1"):
        train(lambda: toys.drift(on_reset=lambda env: lock), workers=2, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_no_worker_outlives_a_killed_parent(tmp_path):
    pids = tmp_path / "pids"
    pids.mkdir()
    kwargs = json.dumps({"folder": str(pids), "delay": 600})  # they are stuck in a step
    with start_command(
        "--env",
        f"{TOYS}:reporting_pids",
        "--env-kwargs",
        kwargs,
        "--workers",
        2,
        "--popsize",
        8,
        "--out",
        tmp_path / "run",
    ) as parent:
        wait_until(lambda: len(os.listdir(pids)) == 2)
        workers = [psutil.Process(int(pid)) for pid in os.listdir(pids)]
        parent.kill()
    wait_until(lambda: all(not w.is_running() or w.status() == "zombie" for w in workers), 10)


def test_losing_a_ray_node_costs_time_but_not_results(tmp_path):
    """Ray looks up outside addresses when it starts, so it gets a network of loopback alone."""
    pytest.importorskip("ray")
    isolated = [
        "unshare",
        "--net",
        *([] if getattr(os, "geteuid", int)() == 0 else ["--map-root-user"]),
    ]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"], check=False).returncode:
        pytest.skip("a network namespace cannot be made here")
    script = ROOT / "tests" / "parallel" / "ray_scenario.py"
    environment = os.environ | {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_worker_niceness": "0",  # At their usual low priority, other tests would starve them.
        "PYTHONPATH": str(ROOT / "benchmarks"),
    }
    done = subprocess.run(
        [*isolated, sys.executable, script, tmp_path],
        env=environment,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    # On a busy machine Ray may be slow to report the death, and the timeout then finds it.
    assert "Its episodes are played again" in done.stderr
    assert torch.equal(final_state(tmp_path / "cluster"), final_state(tmp_path / "processes"))
    for way in ("episode", "segment"):
        torch.testing.assert_close(*(final_state(tmp_path / n) for n in (f"{way} on Ray", way)))
