from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import CPU, devices_required, make_player, random_batch
from numpy.testing import assert_allclose, assert_array_equal
from torch.overrides import TorchFunctionMode

from torchtpa import InputError
from torchtpa.policies.agents import Agent
from torchtpa.rollouts import tensor
from torchtpa.rollouts.interface import Shaping
from torchtpa.rollouts.tensor import TensorPlayer
from torchtpa.tasks.classic import TENSOR_ENVS, CartPole, Pendulum


@pytest.mark.parametrize("name", TENSOR_ENVS)
def test_each_step_agrees_with_gymnasium(name):
    ours, theirs = TENSOR_ENVS[name](), gym.make(name).unwrapped
    assert_allclose(ours.observe(ours.reset([5], CPU))[0], theirs.reset(seed=5)[0], atol=1e-6)
    reach = {"CartPole": [2.5, 3, 0.25, 3], "Pendulum": [9, 8], "Acrobot": [3.14, 3.14, 12, 28]}
    high = np.array(reach.get(name.split("-")[0], [0.6, 0.07]))
    low = -high if len(high) > 2 or name.startswith("P") else np.array([-1.2, -0.07])
    states = np.random.default_rng(0).uniform(low, high, (600, len(low)))
    theirs.action_space.seed(0)
    actions = np.array([theirs.action_space.sample() for _ in states])
    after, rewards, ended = ours.step(torch.tensor(states), torch.tensor(actions))
    for i, state in enumerate(states):
        theirs.reset()
        theirs.state = state.copy()
        observation, reward, terminated, _, _ = theirs.step(actions[i])
        assert_allclose(ours.observe(after)[i], observation, atol=1e-5, rtol=1e-5)
        assert (float(rewards[i]), bool(ended[i])) == (pytest.approx(reward, abs=1e-5), terminated)
    assert ended.any() != (name == "Pendulum-v1")


@pytest.mark.parametrize(
    "agent", [Agent("mlp", [3]), Agent("recurrent", [2]), Agent(torch.nn.Linear)]
)
@pytest.mark.parametrize(("horizon", "longest"), [(None, 15), (13, 13), (99, 15)])
def test_outcomes_agree_with_the_gymnasium_player(agent, horizon, longest, monkeypatch):
    monkeypatch.setattr(tensor, "STRETCH", 4)
    shaping = Shaping(alive_bonus=0.1, reward_clip=0.5)
    player, policy = make_player(lambda: gym.make("CartPole-v1", 15), agent, shaping)
    tensors = TensorPlayer(CartPole(), 15, policy, shaping, CPU)
    batch = replace(random_batch(policy, 30, [4, 2]), horizon=horizon)
    with devices_required():
        found = tensors.run(batch)
    expected = player.run(batch)
    assert_array_equal(found.lengths, expected.lengths)
    assert found.lengths.min() < found.lengths.max() == longest
    assert_allclose([found.returns, found.shaped], [expected.returns, expected.shaped])
    assert_allclose(found.moments.squares, expected.moments.squares, rtol=1e-3)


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

    _, policy = make_player("Pendulum-v1")
    player, batch = (
        TensorPlayer(Pendulum(), 200, policy, Shaping(), CPU),
        random_batch(policy, 4, [0]),
    )
    with CountReads() as counter:
        assert player.run(batch).lengths.tolist() == [200] * 4
    assert 0 < counter.reads < 40


def test_nan_spoils_its_own_episode_and_not_the_statistics():
    class Spoilt(Pendulum):
        def step(self, state, action):
            state, reward, ended = super().step(state, action)
            state[0], reward[1] = torch.nan, torch.inf
            return state, reward, ended

    _, policy = make_player("Pendulum-v1")
    outcome = TensorPlayer(Spoilt(), 60, policy, Shaping(), CPU).run(random_batch(policy, 3, [0]))
    assert np.isnan(outcome.shaped).tolist() == [True, True, False]
    assert np.isfinite(outcome.moments.squares).all()


def test_the_score_comes_from_the_real_environment(train):
    class Flattering(CartPole):
        def step(self, state, action):
            state, reward, ended = super().step(state, action)
            return state, 1000 * reward, ended

    result = train(
        "CartPole-v1", tensor_env=Flattering, popsize=64, max_generations=8, target="inf"
    )
    assert 475 <= result.eval_return <= 500


def test_a_task_without_equations_is_refused(train):
    for settings in ({"env": "FrozenLake-v1"}, {"env": "Pendulum-v1", "env_kwargs": {"g": 2}}):
        with pytest.raises(InputError, match="--tensor-env"):
            train(backend="tensor", **settings)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("backend", ["gymnasium", "tensor"])
def test_on_cuda(train, backend):
    assert train("CartPole-v1", backend=backend, device="cuda").solved
