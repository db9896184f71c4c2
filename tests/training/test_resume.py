import errno
import json
import os
import random
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
import toys
from helpers import (
    ROOT,
    TOYS,
    checkpoint,
    final_state,
    read_curves,
    saved_search,
    start_command,
    wait_until,
)

from torchtpa import InputError

ENV = f"{TOYS}:drift"


def assert_same_run(folder, unbroken):
    assert torch.equal(final_state(folder), final_state(unbroken))
    found, expected = read_curves(folder), read_curves(unbroken)
    assert found.keys() == expected.keys()
    for tag in expected.keys() - {"time/steps_per_second"}:
        np.testing.assert_array_equal(found[tag], expected[tag])
    results = [
        json.loads((path / "result.json").read_text()) | {"seconds": 0}
        for path in (folder, unbroken)
    ]
    assert results[0] == results[1]


def test_a_growing_number_of_episodes_resumes_too(train):
    def gamble():
        return toys.cue(is_right=lambda action, cue: cue, steps=2)

    settings = {"popsize": 3, "step_size": "tpa-lagged", "max_episodes": 16}
    short = train(gamble, max_generations=20, **settings)
    train(gamble, resume=short.run_dir, max_generations=100)
    assert saved_search(short.run_dir)["episodes"] > 1
    assert_same_run(short.run_dir, train(gamble, max_generations=100, **settings).run_dir)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"step_size": "tpa-lagged", "agent": "recurrent"},
        {"step_size": "csa", "covariance": "diagonal"},
        {"horizon": 2, "horizon_doubling": 400},
        {"first_inputs": 1, "hidden": [3]},
    ],
)
def test_a_finished_run_goes_on_as_if_it_had_never_stopped(train, settings):
    short = train(ENV, max_generations=3, **settings)
    train(ENV, resume=short.run_dir, max_generations=7)
    assert_same_run(short.run_dir, train(ENV, max_generations=7, **settings).run_dir)


# Forked from one warm interpreter, since 20 imports of torch would take a minute.
KILLER = """
import os, signal, sys, time
import torchtpa.training.api
root, env, *shares = sys.argv[1:]
settings = {"max_generations": 12, "checkpoint_seconds": 0.02, "eval_episodes": 10}
settings |= {"fitness": "segment", "popsize": 32, "segment_hidden": [8]}
torchtpa.train(env, out=f"{root}/first", quiet=True, **settings)  # It makes the later imports.

def start(name):
    if not (pid := os.fork()):
        torchtpa.train(env, out=f"{root}/{name}", quiet=True, **settings)
        os._exit(0)
    while not os.path.exists(f"{root}/{name}/checkpoint.pt"):
        time.sleep(0.001)
    return pid, time.monotonic()

pid, began = start("unbroken")
os.waitpid(pid, 0)
duration = time.monotonic() - began
for number, share in enumerate(shares):
    pid, _ = start(number)
    time.sleep(float(share) * duration)
    os.kill(pid, signal.SIGKILL)
    os.waitpid(pid, 0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_runs_killed_at_20_random_moments_resume_to_the_same_weights(train, tmp_path):
    generator = random.Random(0)
    shares = [str(generator.random()) for _ in range(20)]
    subprocess.run(
        [sys.executable, "-c", KILLER, tmp_path, ENV, *shares], check=True, cwd=ROOT, timeout=300
    )
    stopped_at = set()
    for number in range(20):
        stopped_at.add(saved_search(tmp_path / str(number))["generation"])
        train(ENV, resume=tmp_path / str(number))
        assert_same_run(tmp_path / str(number), tmp_path / "unbroken")
    assert len(stopped_at) > 3


@pytest.mark.parametrize("failing_call", [2, 3, 6, 11, 12])
def test_a_full_disk_loses_nothing(train, tmp_path, monkeypatch, failing_call):
    settings, calls = {"max_generations": 8, "checkpoint_seconds": 0, "popsize": 8}, []

    def fill_up(descriptor):
        calls.append(None)
        if len(calls) >= failing_call:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="--resume"):
        patch.setattr(os, "fsync", fill_up)
        train(ENV, out=tmp_path / "a", **settings)
    train(ENV, resume=tmp_path / "a")
    assert_same_run(tmp_path / "a", train(ENV, **settings).run_dir)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_exits_and_the_folder_is_locked_until_then(train, tmp_path, number):
    folder = tmp_path / "a"
    with start_command(
        "--env", ENV, "--out", folder, "--max-steps", "1e9", "--eval-episodes", 10, "--workers", 1
    ) as process:
        try:
            wait_until(lambda: folder.exists() and "return/eval" in read_curves(folder))
            with pytest.raises(InputError, match="Another process"):
                train(ENV, resume=folder)
            process.send_signal(number)
            out, errors = process.communicate(timeout=20)
        finally:
            process.kill()
    assert (process.returncode, errors) == (128 + number, "") and "--resume" in out
    result = json.loads((folder / "result.json").read_text())
    assert result["stop_reason"] == "interrupted"
    train(ENV, resume=folder, max_generations=result["generations"] + 3)
    assert_same_run(folder, train(ENV, max_generations=result["generations"] + 3).run_dir)


def test_ctrl_c_breaks_into_a_step_that_would_never_end(train):
    def hang(env):
        if toys.in_training(env):
            os.kill(os.getpid(), signal.SIGINT)
            wait_until(lambda: False, 30)

    assert train(lambda: toys.drift(on_step=hang)).stop_reason == "interrupted"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_what_contradicts_the_checkpoint_is_refused_by_name(train):
    folder = train(ENV, sigma=0.2, max_generations=2).run_dir
    before = {file.name: file.read_bytes() for file in folder.iterdir()}
    for name, value in {
        "sigma": 0.3,
        "seed": 1,
        "agent": "mlp",
        "env": f"{TOYS}:cue",
        "backend": "tensor",
    }.items():
        with pytest.raises(InputError, match=f"^{name} .* but the checkpoint has"):
            train(**{"env": ENV, "resume": folder, name: value})
    with pytest.raises(InputError, match="never imports by itself. Give --env"):
        train(resume=folder)
    with pytest.raises(InputError, match="already holds a run"):
        train(ENV, out=folder)
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == before
    assert (
        train(
            resume=folder, config=folder / "config.toml", sigma=0.2, max_generations=3
        ).generations
        == 3
    )


def test_objects_in_env_kwargs_arrive_as_they_are_and_must_be_given_again(train):
    seen = []
    kwargs = {"on_reset": seen.append, "delay": np.float64(0)}
    folder = train(ENV, env_kwargs=kwargs, covariance="auto", max_generations=1).run_dir
    assert seen and checkpoint(folder)["settings"]["env_kwargs"]["delay"] == 0
    with pytest.raises(InputError, match="Give --env-kwargs"):
        train(resume=folder, config=folder / "config.toml")
    with pytest.raises(InputError, match="Give --env-kwargs"):
        train(config=folder / "config.toml")
    again = train(ENV, env_kwargs=kwargs, covariance="auto", resume=folder, max_generations=2)
    assert again.generations == 2
