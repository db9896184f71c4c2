from dataclasses import replace

import numpy as np
import pytest
import torch
import toys
from helpers import CPU, devices_required, make_runner, random_batch, runner_on
from numpy.testing import assert_allclose, assert_array_equal
from torch.overrides import TorchFunctionMode

from torchtpa.policies.agents import Agent
from torchtpa.rollouts.interface import Shaping
from torchtpa.tasks.batched import open_batched


def both_runners(env, limit, agent=None, device=None):
    runner, policy = make_runner(env, agent, limit)
    envs = open_batched(runner.envs.task, device=device)
    return runner, runner_on(envs, limit, policy), policy


def assert_same_outcome(found, expected):
    assert_array_equal(found.lengths, expected.lengths)
    assert_allclose(
        [found.returns, found.fitness], [expected.returns, expected.fitness], 1e-5, 1e-5
    )
    assert found.moments.count == expected.moments.count
    assert_allclose(found.moments.squares, expected.moments.squares, rtol=1e-3)


@pytest.mark.parametrize("device", [None, CPU])
@pytest.mark.parametrize("agent", [Agent("mlp", [3]), Agent("recurrent", [2]), Agent(toys.Lstm)])
@pytest.mark.parametrize(("horizon", "longest"), [(None, 15), (13, 13), (99, 15)])
def test_outcomes_agree_with_the_ordinary_way(agent, horizon, longest, device, monkeypatch):
    for name in ("STRETCH_ON_HOST", "STRETCH_ON_DEVICE"):
        monkeypatch.setattr(f"torchtpa.rollouts.runner.{name}", 4)
    shaping = Shaping(alive_bonus=0.1, reward_clip=0.5)
    runner, batched, policy = both_runners("CartPole-v1", 15, agent, device)
    batch = replace(random_batch(policy, 30, [4, 2], shaping=shaping), horizon=horizon)
    with devices_required():
        found = batched.run(batch)
    assert found.lengths.min() < found.lengths.max() == longest
    assert_same_outcome(found, runner.run(batch))


@pytest.mark.parametrize("shaping", [Shaping(), Shaping(1, 0.7, 6), Shaping(patience=2)])
@pytest.mark.parametrize("env", ["Hopper-v5", "HalfCheetah-v5"])
def test_so_do_shaping_and_info(env, shaping):
    runner, batched, policy = both_runners(env, 40)
    batch = random_batch(policy, 6, [0, 1], shaping=shaping)
    found, expected = batched.run(batch), runner.run(batch)
    assert_same_outcome(found, expected)
    ends = [sorted(info["x_position"] for info in outcome.infos) for outcome in (found, expected)]
    assert ends[0] == ends[1] and len(ends[0]) == 12


def test_the_host_is_not_asked_at_each_step():
    class CountReads(TorchFunctionMode):
        reads = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            self.reads += func.__name__ in (
                "item",
                "tolist",
                "cpu",
                "__bool__",
                "__int__",
                "__float__",
            )
            return func(*args, **(kwargs or {}))

    _, batched, policy = both_runners("Pendulum-v1", 200, device=CPU)
    batch = random_batch(policy, 4, [0])
    batched.run(batch)  # which builds its forward pass
    with CountReads() as counter:
        assert batched.run(batch).lengths.tolist() == [200] * 4
    assert 0 < counter.reads < 50


@pytest.mark.parametrize("device", [None, CPU])
def test_nan_spoils_its_own_episode_and_not_the_statistics(device):
    _, batched, policy = both_runners("Pendulum-v1", 20, device=device)
    step = batched.envs.step

    def spoilt(actions):
        observations, rewards, ended = step(actions)
        observations[0], rewards[1] = torch.nan, torch.inf
        return observations, rewards, ended

    batched.envs.step = spoilt
    outcome = batched.run(random_batch(policy, 3, [0]))
    assert np.isnan(outcome.fitness).tolist() == [True, True, False]
    assert np.isfinite(outcome.moments.squares).all()
