from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import toys
from helpers import devices_required, make_runner, plain_episode, random_batch
from numpy.testing import assert_allclose, assert_array_equal

from torchtpa.policies.agents import Agent
from torchtpa.rollouts.actor import Actor
from torchtpa.rollouts.interface import EpisodeError, Shaping
from torchtpa.tasks.single_envs import SLOTS
from torchtpa.utils.parameters import Layout

AGENTS = [
    Agent("linear", bias=False),
    Agent("mlp", [3, 2], "relu"),
    Agent("mlp", [3]),
    Agent("mlp", [100, 100]),  # too large for the NumPy path
    Agent("recurrent", [3]),
    *map(Agent, (toys.Lstm, toys.Elman, toys.regularised)),
]


@pytest.mark.parametrize("agent", AGENTS, ids=lambda a: getattr(a.source, "__name__", a.source))
def test_each_return_is_that_of_a_plain_loop(agent):
    runner, policy = make_runner(toys.drift, agent)
    batch = random_batch(policy, 15, [3, 4, 5])
    assert len(batch.seeds) > SLOTS  # so slots are taken over
    with devices_required():
        outcome = runner.run(batch)
    assert len(set(outcome.lengths)) > 1
    assert getattr(runner.actors.made[()].forward, "batched", True) == (
        agent.source is not toys.Lstm
    )
    for row, seed, found in zip(batch.rows, batch.seeds, outcome.returns, strict=True):
        Layout.of(policy.network).write(batch.parameters[row])
        assert found == pytest.approx(plain_episode(policy, toys.drift(), seed), rel=1e-3)


def test_one_forward_pass_serves_all_live_episodes(monkeypatch):
    runner, policy = make_runner(toys.cue)
    sizes, outputs = [], Actor.outputs
    monkeypatch.setattr(Actor, "outputs", lambda own, x: sizes.append(len(x)) or outputs(own, x))
    runner.run(random_batch(policy, SLOTS + 3, [0]))
    assert sizes == [SLOTS] * 8 + [3] * 8


def test_statistics_cover_exactly_the_observations_acted_on():
    seen = []

    class Recording(gym.Wrapper):
        def step(self, action):
            seen.append(self.unwrapped.x)
            return super().step(action)

    runner, policy = make_runner(lambda: Recording(toys.drift()))
    outcome = runner.run(random_batch(policy, 40, [1, 2]))
    assert outcome.moments.count == len(seen) == outcome.lengths.sum()
    assert_allclose(outcome.moments.mean, np.mean(seen, 0), atol=1e-6)
    assert_allclose(outcome.moments.squares / len(seen), np.var(seen, 0), atol=1e-6)
    assert sorted(info["time"] for info in outcome.infos) == sorted(outcome.lengths)
    assert runner.run(random_batch(policy, 2, [1], training=False)).moments.count == 0


class Remembering(toys.Drift):
    episodes = 0

    def reset(self, **kwargs):
        self.episodes += 1
        observation, info = super().reset(**kwargs)
        self.x += self.episodes
        return observation, info


@pytest.mark.parametrize(
    "env",
    [
        lambda: toys.limited(Remembering()),
        "BipedalWalker-v3",
        "LunarLander-v3",
        "Hopper-v5",
        "CartPole-v1",
    ],
)
def test_a_return_does_not_depend_on_earlier_episodes(env):
    runner, policy = make_runner(env)
    batch = random_batch(policy, 2, [0, 1])
    first = runner.run(batch).returns
    runner.run(random_batch(policy, 2, [7]))
    assert_array_equal(runner.run(batch).returns, first)


def test_shaping_changes_the_fitness_and_patience_follows_that():
    runner, policy = make_runner(toys.drift)
    batch = random_batch(policy, 4, [0])
    outcome = runner.run(replace(batch, shaping=Shaping(alive_bonus=2, reward_clip=1e-3)))
    assert_array_equal(outcome.returns, runner.run(batch).returns)
    assert_allclose(outcome.fitness, -2.001 * outcome.lengths)
    assert runner.run(replace(batch, shaping=Shaping(patience=3))).lengths.tolist() == [3] * 4

    runner, policy = make_runner(lambda: toys.cue(is_right=lambda action, cue: 1))
    for bonus, steps in ((0.9, 8), (1.1, 3)):
        batch = random_batch(policy, 2, [0], shaping=Shaping(bonus, patience=3))
        assert runner.run(batch).lengths.tolist() == [steps] * 2


@pytest.mark.parametrize("horizon", [1, 7, 10, 50])
def test_a_horizon_is_a_shorter_time_limit(horizon):
    # More episodes than slots, of uneven lengths, so that they begin at different times.
    runner, policy = make_runner(toys.drift)
    limited, _ = make_runner(lambda: toys.limited(toys.Drift(), min(horizon, 10)))
    batch = random_batch(policy, 30, [0, 1, 2])
    found, expected = runner.run(replace(batch, horizon=horizon)), limited.run(batch)
    assert_array_equal(found.lengths, expected.lengths)
    assert_array_equal(found.returns, expected.returns)
    assert found.moments.count == found.lengths.sum()


@pytest.mark.parametrize("when", [0, 2, 10])
@pytest.mark.parametrize("what", ["x", "reward"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nan_spoils_its_own_episode_and_nothing_else(value, what, when):
    def spoil(env):
        if env.seed == 1:
            env.x = np.array([-9.0, 0])  # so that it lasts all ten steps
            if env.time == max(when, what == "reward"):
                setattr(env, what, np.full(2, value) if what == "x" else value)

    runner, policy = make_runner(lambda: toys.drift(on_reset=spoil, on_step=spoil))
    clean, _ = make_runner(toys.drift)
    batch = random_batch(policy, 20, [0, 1])
    outcome = runner.run(batch)
    assert np.isnan(outcome.fitness[1::2]).all() and np.isfinite(outcome.moments.squares).all()
    assert_allclose(outcome.returns[::2], clean.run(batch).returns[::2], rtol=1e-5)


def test_an_environment_with_the_old_step_is_told_the_contract():
    class Old(gym.Wrapper):
        def step(self, action):
            return self.env.step(action)[:4]

    runner, policy = make_runner(lambda: Old(toys.drift()))
    with pytest.raises(EpisodeError, match="terminated, truncated"):
        runner.run(random_batch(policy, 2, [0]))
