"""`train` and its result as a program uses them."""

import inspect
import json
import math
import os
import shutil
import signal
import subprocess
import sys
from functools import partial

import gymnasium as gym
import imageio.v2 as imageio
import numpy as np
import pytest
import torch
import toys
from helpers import (
    ROOT,
    TOYS,
    checkpoint,
    final_state,
    saved_search,
    start_command,
    wait_until,
)
from torch import nn

import torchtpa
from torchtpa import InputError
from torchtpa.cli import main
from torchtpa.runs.result import TrainResults
from torchtpa.settings.schema import FIELDS
from torchtpa.utils import storage

FEW = {"max_generations": 3, "eval_episodes": 4}


def test_a_callback_sees_each_generation_and_stops_the_run_cleanly(train):
    seen = []
    result = train(toys.drift, callback=lambda progress: seen.append(progress) or len(seen) == 4)
    assert (result.stop_reason, result.generations) == ("callback", 4) and result.eval_return < 0
    for name, column in {
        "env_steps": "env_steps",
        "mean_return": "return/mean",
        "sigma": "search/sigma",
    }.items():
        assert [getattr(progress, name) for progress in seen] == result.history[column]
    assert seen[0].eval_return == result.history["return/eval"][0]
    mean = saved_search(result.run_dir)["average"]
    first, last = (nn.utils.parameters_to_vector(p.policy.parameters()) for p in seen[::3])
    assert torch.equal(last, mean) and not torch.equal(first, mean)

    resumed = train(toys.drift, resume=result.run_dir, max_generations=7).history
    unbroken = train(toys.drift, max_generations=7).history
    assert resumed.keys() == unbroken.keys() and resumed["generation"] == list(range(1, 8))
    for name in resumed.keys() - {"time/steps_per_second"}:
        np.testing.assert_allclose(resumed[name], unbroken[name], rtol=1e-6)


def test_ctrl_c_ends_one_run_and_not_the_next(train):
    def interrupt(progress):
        os.kill(os.getpid(), signal.SIGINT)

    assert train(toys.drift, callback=interrupt).stop_reason == "interrupted"
    assert train(toys.drift, **FEW).stop_reason == "budget"


def test_a_policy_is_scored_saved_and_exported_as_by_the_commands(train, tmp_path, capsys):
    result = train(lambda: gym.make("CartPole-v1"), **FEW)
    file = result.policy.save(tmp_path / "new" / "mine.pt")
    assert main(["eval", str(file), "--episodes", "5", "--seed", "3", "--json"]) == 0
    told = json.loads(capsys.readouterr().out)
    for source in (result, result.policy, result.run_dir):
        score = torchtpa.evaluate(source, episodes=5, seed=3)
        assert [score.mean, score.std, list(score.interval), score.returns] == [
            told[key] for key in ("mean", "std", "ci95", "returns")
        ]
    import onnx

    assert (
        onnx.load(result.policy.export(tmp_path / "a.onnx", opset=18)).opset_import[0].version == 18
    )
    with pytest.raises(InputError, match="opset"):
        result.policy.export(tmp_path / "a.onnx", opset=99)
    with pytest.raises(InputError, match="Did you mean env_kwargs"):
        torchtpa.evaluate(result, env_kwarg={})


def test_a_run_from_a_lambda_is_scored_and_filmed_afterwards(train, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "offscreen")
    make = lambda: gym.make("Pendulum-v1", g=3.0, max_episode_steps=5)  # noqa: E731
    folder = train(make, **FEW).run_dir
    assert main(["eval", str(folder)]) == 2
    advice = capsys.readouterr().err
    assert "torchtpa.evaluate" in advice and "--config" not in advice
    ((total, steps),) = torchtpa.play(folder, make, video=tmp_path / "film.gif")
    assert steps == 5 and total == pytest.approx(torchtpa.evaluate(folder, make, 1).mean)
    assert imageio.imread(tmp_path / "film.gif").std() > 0


@pytest.mark.parametrize("agent", ["mlp", "recurrent", toys.Lstm])
def test_act_takes_a_vector_environments_batch(train, agent):
    space, observations = toys.OBSERVATIONS["nested"]
    make = partial(
        toys.cue,
        observation_space=space,
        observations=observations,
        action_space=toys.box(-9, 9),
        is_right=lambda a, cue: a[0] * cue,
    )
    policy = train(make, agent=agent, sigma=0.5, **FEW).policy
    envs = gym.vector.SyncVectorEnv([make] * 4)
    batch, info = envs.reset(seed=0)
    policy.act(batch)
    policy.reset([True, False, False, False])
    actions = policy.act(batch)
    assert envs.action_space.contains(actions)
    for row, one in enumerate(gym.vector.utils.iterate(envs.observation_space, batch)):
        policy.reset()
        alone = [policy.act(one) for _ in range(1 + bool(row))][-1]
        np.testing.assert_allclose(actions[row], alone, atol=1e-5)
    with pytest.raises(InputError, match="reset returns"):
        policy.act((batch, info))


def balancer():
    network = nn.Linear(4, 2, bias=False)
    network.weight.data = torch.tensor([[0, 0, 0, 0], [0.03, 0.1, 1.0, 0.15]])
    return network


def test_the_start_competes_as_it_was_given(train):
    wild = {"sigma": 30, "popsize": 4, "target": "inf", **FEW}
    with pytest.warns(UserWarning, match="Nothing beat.*--normalize off"):
        first = train("CartPole-v1", agent=balancer(), **wild)
    with pytest.warns(UserWarning, match="Nothing beat"):
        second = train("CartPole-v1", agent=balancer(), init=first.run_dir, **wild)
    assert first.eval_return == second.eval_return == 500
    assert checkpoint(second.run_dir)["settings"]["normalize"] == "off"


def test_normalize(train):
    def statistics(mode):
        result = train(toys.drift, normalize=mode, **FEW)
        return saved_search(result.run_dir)["moments"]["count"], result

    count, result = statistics("frozen")
    assert count == result.history["env_steps"][0]
    with pytest.raises(InputError, match="--normalize frozen"):
        train(toys.drift, init=result.run_dir, normalize="off")
    count, result = statistics("off")
    far = torch.tensor([[500.0, -40.0]])
    assert count == 0 and torch.equal(torchtpa.load_policy(result.run_dir).normalizer(far), far)


def test_lazy_and_pruned_networks(train):
    def lazy(inputs, outputs):
        return nn.Sequential(nn.LazyLinear(3), nn.Tanh(), nn.LazyLinear(outputs))

    def pruned(inputs, outputs):
        from torch.nn.utils import prune

        return prune.custom_from_mask(nn.Linear(inputs, outputs), "weight", torch.eye(2))

    assert torch.equal(*(final_state(train(toys.drift, agent=lazy, **FEW).run_dir) for _ in "ab"))
    result = train(toys.drift, agent=pruned, max_generations=30, eval_episodes=30)
    assert result.eval_return > -8
    assert result.policy.act(np.array([0.1, 0]))[0] == result.policy.act(np.array([0.1, 1]))[0]


def test_autocast_half_precision_parametrisations_and_sparse_buffers(train):
    torch.manual_seed(0)
    network = nn.Sequential(
        nn.utils.parametrizations.weight_norm(nn.Linear(2, 2)), nn.Linear(2, 2).half()
    )
    network.register_buffer("graph", torch.eye(2).to_sparse())
    plain = train(toys.drift, agent=network, max_generations=8)
    with torch.autocast("cpu", torch.bfloat16):
        assert train(toys.drift, agent=network, max_generations=8).eval_return == plain.eval_return
    saved = torchtpa.evaluate(plain.run_dir, toys.drift, 3, agent=network)
    assert saved.returns == torchtpa.evaluate(plain, toys.drift, 3).returns


def test_a_folder_that_is_deleted_ends_the_run(train, tmp_path):
    def delete(progress):
        if progress.generation == 2:
            shutil.rmtree(tmp_path / "a")

    with pytest.raises(torchtpa.InputError, match="has been deleted or moved"):
        train(toys.drift, out=tmp_path / "a", callback=delete, **FEW)
    assert not (tmp_path / "a").exists()


def test_a_reader_that_holds_a_file_as_on_windows_does_not_end_the_run(train, monkeypatch):
    replace, held = os.replace, []

    def refuse(source, target):
        if held:
            held.pop()
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr(storage, "PAUSES", (0, 0, 0))
    with pytest.warns(UserWarning, match="cannot be replaced.*goes on") as said:
        result = train(
            toys.drift,
            checkpoint_seconds=0,
            callback=lambda p: held.extend([0] * {1: 2, 2: 3}.get(p.generation, 0)),
            **FEW,
        )
    assert len(said) == 1 and saved_search(result.run_dir)["generation"] == 3


def test_a_stream_that_can_only_write_as_under_ray_tune(train, monkeypatch):
    written = []
    monkeypatch.setattr(sys, "stdout", type("Tee", (), {"write": written.append, "flush": int})())
    train(toys.drift, quiet=False, **FEW)
    assert "Return:" in "".join(written)


def test_a_pipe_that_has_no_sigma():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    code = "import torchtpa.cli as c; c.plot.run = lambda **_: print('σ'); c.main(['plot', 'x'])"
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, cwd=ROOT
    )
    assert done.stdout.strip() == b"\\u03c3"


def test_editors_see_every_keyword(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    import write_keywords

    assert write_keywords.FILE.read_text("utf-8") == write_keywords.source(), "run `make generated`"
    assert set(FIELDS) < set(inspect.signature(torchtpa.train).parameters)
    for function in (torchtpa.minimize, torchtpa.optimize_module, torchtpa.Optimizer):
        assert {"bounds", "popsize"} < set(inspect.signature(function).parameters)


def test_several_seeds_side_by_side_are_the_runs_that_train_makes(train, tmp_path):
    results = torchtpa.train_many(
        lambda: toys.drift(),
        3,
        agent=toys.Elman,
        seed=4,
        workers=2,
        out=tmp_path / "set",
        quiet=True,
        **FEW,
    )
    assert [result.run_dir.name for result in results] == ["seed-4", "seed-5", "seed-6"]
    alone = train(toys.drift, agent=toys.Elman, seed=5, **FEW)
    assert torch.equal(final_state(results[1].run_dir), final_state(alone.run_dir))
    assert results[1].policy.act(np.ones(2)).tolist() == alone.policy.act(np.ones(2)).tolist()
    low, median, high = sorted(result.eval_return for result in results)
    assert (results.median, results.interval) == (median, (low, high))
    assert imageio.imread(tmp_path / "set" / "plot.png").std() > 0
    with pytest.raises(InputError, match="has the seeds"):
        torchtpa.train_many(toys.drift, [1, 2], resume=tmp_path / "set")


@pytest.mark.parametrize(
    ("runs", "interval", "confidence"), [(5, (0, 4), 0.9375), (10, (1, 8), 0.9785)]
)
def test_the_interval_for_the_median(runs, interval, confidence):
    made = [torchtpa.TrainResult(None, None, value, 0, 0, 0, None, None) for value in range(runs)]
    results = TrainResults(None, tuple(range(runs)), tuple(made))
    assert results.interval == interval and math.isclose(
        results.confidence, confidence, abs_tol=1e-4
    )


def test_ctrl_c_saves_a_set_and_it_resumes_as_one(train, tmp_path, capsys):
    folder, env = tmp_path / "set", f"{TOYS}:drift"
    flags = [
        "--env",
        env,
        "--max-steps",
        "1e9",
        "--eval-episodes",
        "4",
        "--checkpoint-seconds",
        "99",
    ]
    with start_command(*flags, "--seeds", 3, "--workers", 2, "--out", folder) as process:
        try:
            wait_until(
                lambda: sum(file.stat().st_size > 9000 for file in folder.glob("*/events*")) == 2
            )
            process.send_signal(signal.SIGINT)
            out, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, errors) == (130, "") and "--resume" in out
    reached = [saved_search(folder / f"seed-{seed}")["generation"] for seed in range(3)]
    assert reached[0] and reached[1] and not reached[2]
    until = str(max(reached) + 2)
    assert (
        main(
            [
                "train",
                "--resume",
                str(folder),
                "--env",
                env,
                "--max-generations",
                until,
                "--workers",
                "1",
            ]
        )
        == 0
    )
    assert "Median:" in capsys.readouterr().out
    assert torch.equal(
        final_state(folder / "seed-1"),
        final_state(train(env, seed=1, max_generations=until).run_dir),
    )
