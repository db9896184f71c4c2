"""What default settings must get right: no leak, a true score, safe acting, any simulator."""

import math

import gymnasium as gym
import numpy as np
import pytest
import torch
import toys
from helpers import plain_episode
from torch import nn

import torchtpa
from torchtpa import InputError

BRIEF = {"max_generations": 1, "eval_episodes": 2}


def test_no_file_that_is_handed_on_holds_a_key_or_a_path(train, tmp_path):
    plant = tmp_path / "private" / "plant.py"
    plant.parent.mkdir()
    plant.write_text("import gymnasium\ndef make(key):\n    return gymnasium.make('CartPole-v1')")
    result = train(f"{plant}:make", env_kwargs={"key": "made-up-secret"}, **BRIEF)
    files = [result.policy.export(tmp_path / f"policy.{end}") for end in ("h", "onnx")]
    for file in (result.run_dir / "policy.pt", *files):
        assert not any(text in file.read_bytes() for text in (b"made-up-secret", b"private"))
    assert torchtpa.evaluate(result.run_dir, f"{plant}:make", 2).mean > 0


def test_empty_env_kwargs_mean_the_task_without_them(train):
    light = train("Pendulum-v1", env_kwargs={"g": 1.0}, **BRIEF)
    own, bare, usual = (
        torchtpa.evaluate(light.run_dir, episodes=2, **given).mean
        for given in ({}, {"env_kwargs": {}}, {"env_kwargs": {"g": 10.0}})
    )
    assert own != bare == usual


def test_episodes_that_end_in_nan_solve_nothing(train, monkeypatch):
    class Unstable(toys.Sign):
        def reward_for(self, action):
            return math.nan if self.time == 1 and self.x[1] > 0 else 1.0

    spec = gym.envs.registration.EnvSpec("Unstable-v0", Unstable, 10, max_episode_steps=20)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    with pytest.warns(UserWarning, match="NaN"):
        result = train(spec.id, max_generations=2)
    assert result.eval_return == 20 and result.solved is False


def test_a_start_competes_as_it_was_given_under_wider_bounds(train):
    def task(limit):
        return lambda: toys.cue(
            action_space=toys.box(-limit, limit), is_right=lambda a, cue: -abs(a[0] - 0.5)
        )

    first = train(task(1), max_generations=25, fitness="episode")
    with pytest.warns(UserWarning, match="Nothing beat"):
        second = train(task(100), init=first.policy, sigma=0.5, max_generations=1)
    assert second.eval_return == pytest.approx(first.eval_return, abs=1e-3)


class Gaussian(nn.Linear):
    def forward(self, x):
        return super().forward(x) + torch.randn(self.out_features)


@pytest.mark.parametrize("fitness", ["episode", "segment"])
def test_an_actor_that_samples_repeats_its_run(train, fitness):
    options = {"agent": Gaussian, "fitness": fitness, "popsize": 16, "max_generations": 3}
    first, second = (train(toys.drift, **options) for _ in "ab")
    assert first.eval_return == second.eval_return


def test_a_mask_counts_from_when_it_first_appears(train):
    class Late(toys.Masked):  # It asserts that each action is legal.
        def info(self):
            self.legal = np.ones(4)
            return super().info() if self.time > 15 else {}

    assert train(Late, **BRIEF).policy.masked


def test_a_simulator_that_opens_only_once_can_have_an_eval_env(train):
    holders = set()

    class Licensed(toys.Sign):
        def __init__(self):
            assert not holders
            holders.add(self)

        def close(self):
            holders.discard(self)

    assert train(Licensed, eval_env=lambda: Licensed(), copies=1, **BRIEF).eval_return > 0


def test_the_conv_agent_takes_a_stack_of_colour_frames(train):
    def make():
        pictures = toys.box(0, 255, (12, 12, 3), np.uint8), (toys.picture(0), toys.picture(8))
        return gym.wrappers.FrameStackObservation(toys.Cue(*pictures), 2)

    policy = train(make, agent="conv", fitness="segment", popsize=128, max_generations=8).policy
    assert policy.network.convolutions[0].in_channels == 6 and plain_episode(policy, make(), 0) == 8


def test_a_policy_may_begin_with_an_embedding(train):
    class Lookup(nn.Module):
        def __init__(self, inputs, outputs):
            super().__init__()
            self.table, self.head = nn.Embedding(inputs, 4), nn.Linear(4, outputs)

        def forward(self, x):
            return self.head(self.table(x.argmax(-1)))

    def make():
        return toys.cue(observation_space=gym.spaces.Discrete(2), observations=(1, 0))

    assert train(make, agent=Lookup, normalize="off", max_generations=8).eval_return == 8


def test_a_rare_sensor_glitch_does_not_stop_learning(train):
    def glitchy():
        def disturb(x):
            return np.float32([9999]) if env.np_random.random() < 0.002 else x

        env = toys.cue()
        return gym.wrappers.TransformObservation(env, disturb, toys.box(-np.inf, np.inf))

    policy = train(glitchy, max_generations=5).policy
    assert plain_episode(policy, toys.cue(), 0) == 8 and policy.normalizer.scale > 0.5


def test_an_absurdly_nested_space_is_refused(train):
    def make():
        env = toys.Cue()
        for _ in range(2000):
            env.observation_space = gym.spaces.Tuple([env.observation_space])
        return env

    with pytest.raises(InputError, match="nested more than 32 deep"):
        train(make)
