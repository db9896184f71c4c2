import json
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
import toys
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from helpers import (
    TOYS,
    final_state,
    make_runner,
    plain_episode,
    random_batch,
    runner_on,
)
from numpy.testing import assert_allclose, assert_array_equal

from torchtpa import InputError
from torchtpa.cli import main
from torchtpa.tasks.vector import VectorAdapter, VectorTask

pytestmark = pytest.mark.filterwarnings("ignore:.*has no time limit")


def cartpoles(mode):
    return lambda rows: gym.make_vec("CartPole-v1", rows, mode)


def assert_balances(policy):
    assert np.mean([plain_episode(policy, gym.make("CartPole-v1"), s) for s in range(5)]) > 300


@pytest.mark.parametrize("rows", [5, 40])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_each_row_scores_its_first_episode(mode, rows):
    runner, policy = make_runner(toys.drift)
    task = VectorTask.named(
        lambda n: SyncVectorEnv([toys.drift] * n, False, autoreset_mode=mode), {}
    )
    vector = runner_on(VectorAdapter(task, rows, False), 99, policy)
    batch = random_batch(policy, 9, [3, 4])
    found, expected = vector.run(batch), runner.run(batch)
    assert len(set(expected.lengths)) > 1
    assert_array_equal(found.lengths, expected.lengths)
    assert_allclose(found.returns, expected.returns, 1e-6)
    assert_allclose(found.moments.mean, expected.moments.mean, 1e-6)
    assert sorted(info["time"] for info in found.infos) == sorted(expected.lengths)


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of forking beside threads
def test_with_a_seed_for_each_row_it_is_the_run_of_the_single_environment(train, mode):
    settings = {"popsize": 4, "max_generations": 4, "no_preset": True, "target": "inf"}
    with warnings.catch_warnings(action="error", category=UserWarning):
        vector = train(vector_env=cartpoles(mode), max_episode_steps=500, **settings)
    single = train("CartPole-v1", **settings)
    torch.testing.assert_close(final_state(vector.run_dir), final_state(single.run_dir))
    assert vector.eval_return == single.eval_return


def test_a_native_one_learns_and_says_once_that_seeds_differ(train):
    with pytest.warns(UserWarning, match="one seed for all its rows") as said:
        result = train(vector_env=cartpoles("vector_entry_point"), target=475, max_steps=1e5)
    assert len(said) == 1 and result.stop_reason == "target"
    assert_balances(result.policy)


def test_envpool(train):
    import envpool

    with pytest.warns(UserWarning, match="takes no seed") as said:
        result = train(
            vector_env=lambda n: envpool.make_gymnasium("CartPole-v1", num_envs=n),
            target=475,
            max_steps=1e5,
        )
    assert (
        sum("takes no seed" in str(w.message) for w in said) == 1 and result.stop_reason == "target"
    )
    assert_balances(result.policy)


class InTorch:
    """As the GPU simulators are: no Gymnasium class, tensors, and buffers that it writes again."""

    single_observation_space = gym.spaces.Dict(policy=toys.box(-1, 1))
    single_action_space, max_episode_steps = toys.box(-1, 1), 8

    def __init__(self, num_envs):
        self.num_envs = num_envs
        self.cue, self.reward = torch.zeros(num_envs, 1), torch.zeros(num_envs)

    def reset(self, seed):
        self.generator = torch.Generator().manual_seed(seed)
        return self.show(), {}

    def show(self):
        return {"policy": self.cue.uniform_(-1, 1, generator=self.generator)}

    def step(self, action):
        assert isinstance(action, torch.Tensor) and action.shape == (self.num_envs, 1)
        self.reward.copy_((action * self.cue)[:, 0] > 0)
        never = torch.zeros(self.num_envs, dtype=torch.bool)
        return self.show(), self.reward, never, never, {}


@pytest.mark.filterwarnings("ignore:.*one seed for all")
def test_tensors_and_nested_observations(train):
    assert train(vector_env=InTorch, max_generations=15).eval_return > 7


@pytest.mark.parametrize("name", toys.ACTIONS)
def test_every_kind_of_action(train, name):
    space, is_right = toys.ACTIONS[name]
    one = partial(toys.cue, action_space=space, is_right=is_right)
    result = train(vector_env=lambda n: SyncVectorEnv([one] * n), target=7.5, max_generations=60)
    assert result.stop_reason == "target"


def test_from_the_command_line_with_resuming_and_scoring(tmp_path, capsys):
    named, run = ["--vector-env", f"{TOYS}:drifts"], str(tmp_path / "run")
    assert main(["train", *named, "--out", run, "--max-generations", "2"]) == 0
    assert "played on the vector environment" in capsys.readouterr().out
    assert (
        main(["train", "--resume", run])
        == main(["play", run, *named, "--video", f"{run}.gif"])
        == 2
    )
    assert main(["train", "--resume", run, *named, "--max-generations", "4"]) == 0
    capsys.readouterr()
    scores = []
    for task in (named, ["--env", f"{TOYS}:drift"]):
        assert main(["eval", run, *task, "--json"]) == 0
        scores.append(json.loads(capsys.readouterr().out)["returns"])
    assert_allclose(*scores, rtol=1e-5)


def test_a_real_environment_beside_it_gives_the_score(train):
    def flattering(rows):
        return gym.wrappers.vector.TransformReward(toys.drifts(rows), lambda reward: reward + 100)

    assert train(toys.drift, vector_env=flattering, max_generations=2).eval_return < 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"vector_env": lambda rows: toys.drift()}, "must return a vector environment"),
        ({"vector_env": lambda rows: toys.drifts(3)}, "copies and made 3"),
        ({"vector_env": lambda: toys.drifts(3)}, "cannot be called"),
        ({"vector_env": toys.drifts, "env": toys.cue}, "Make them the same task"),
        ({"vector_env": toys.drifts, "wrappers": [toys.limited]}, "in its own factory"),
        ({"vector_env": toys.drifts, "backend": "tensor"}, "contradicts"),
        ({"env": toys.drift, "backend": "vector"}, "needs --vector-env"),
    ],
)
def test_mistakes_are_explained(train, settings, message):
    with pytest.raises(InputError, match=message):
        train(**settings)
