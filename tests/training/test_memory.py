"""Policies with traces: they learn what the observation hides, and act alike everywhere."""

import shutil

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
import toys
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from helpers import (
    compiled,
    final_state,
    flat,
    make_runner,
    plain_episode,
    random_batch,
    random_policy,
    runner_on,
)
from mpe2 import simple_spread_v4
from numpy.testing import assert_allclose

import torchtpa
from torchtpa import InputError
from torchtpa.policies.agents import Agent
from torchtpa.policies.traces import TIME_CONSTANTS, Traces
from torchtpa.rollouts.seeds import Purpose, episode_seeds
from torchtpa.tasks.vector import VectorAdapter, VectorTask
from torchtpa.training.hidden_speeds import would_memory_help

MLP, BOX = Agent("mlp", (5,), memory=True), toys.box(-3, 3, (3,))
SPACES = {
    **{f"sees {name}": (entry[0], BOX) for name, entry in toys.OBSERVATIONS.items()},
    **{f"does {name}": (BOX, entry[0]) for name, entry in toys.ACTIONS.items()},
}


def reported_seeds(count=10):
    return episode_seeds(0, Purpose.REPORTING, 0, count)


def test_the_inputs_follow_the_formula():
    traces, (observations, actions) = Traces(2, 1), torch.randn(6, 3).split([2, 1], 1)
    state = traces.first_state(1, observations)
    kept = [torch.cat([observations[0], torch.zeros(1)]) for _ in TIME_CONSTANTS]
    for observation, action in zip(observations, actions, strict=True):
        inputs = traces.read(observation[None], state)
        expected = [observation, *(t[:2] - observation for t in kept), *(t[2:] for t in kept)]
        torch.testing.assert_close(inputs[0], torch.cat(expected))
        state, now = traces.after(inputs, action[None]), torch.cat([observation, action])
        kept = [t + (now - t) / tau for t, tau in zip(kept, TIME_CONSTANTS, strict=True)]


@pytest.mark.parametrize("fitness", ["segment", "episode"])
def test_a_cue_is_remembered_on_workers_and_after_resuming(train, fitness):
    settings = {"memory": True, "fitness": fitness}
    whole, part = (train(toys.recall, max_generations=count, **settings) for count in (8, 4))
    policy = torchtpa.load_policy(whole.run_dir)
    assert all(plain_episode(policy, toys.recall(), seed) == 1 for seed in range(20))
    train(toys.recall, resume=part.run_dir, max_generations=8, workers=2)
    torch.testing.assert_close(final_state(part.run_dir), final_state(whole.run_dir))


@pytest.mark.parametrize("case", SPACES)
def test_rollouts_and_act_keep_the_same_traces(case):
    sees, does = SPACES[case]
    policy, observations = random_policy(MLP, sees, does)

    class Echo(toys.Cue):
        def step(self, action):
            observation, _, *rest = super().step(action)
            return observation, float(flat(does, action).sum()), *rest

    def make():
        return toys.limited(Echo(sees, observations, does, lambda action, cue: 0))

    seeds = episode_seeds(0, Purpose.LATER, 0, 3)
    expected = [plain_episode(policy, make(), seed) for seed in seeds]
    assert_allclose(torchtpa.evaluate(policy, make, 3).returns, expected, 1e-4, 1e-4)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_vector_environment_clears_a_row_when_its_episode_ends(train, mode):
    def vector(rows):
        return SyncVectorEnv([toys.recall] * rows, False, autoreset_mode=mode)

    runner, policy = make_runner(toys.recall, MLP)
    adapted = runner_on(VectorAdapter(VectorTask.named(vector, {}), 5, False), 99, policy)
    batch = random_batch(policy, 9, [3, 4])
    assert_allclose(adapted.run(batch).moments.mean, runner.run(batch).moments.mean, 1e-6, 1e-6)
    policy = train(vector_env=vector, memory=True, max_generations=8, max_episode_steps=9).policy
    assert all(plain_episode(policy, toys.recall(), seed) == 1 for seed in range(20))


@pytest.mark.parametrize("backend", ["batched", "tensor"])
@pytest.mark.parametrize("fitness", ["segment", "episode"])
def test_the_fast_backends_report_a_plain_loops_return(train, backend, fitness):
    settings = {"backend": backend, "fitness": fitness, "max_generations": 6, "target": "inf"}
    result = train("CartPole-v1", memory=True, no_preset=True, **settings)
    plain = [plain_episode(result.policy, gym.make("CartPole-v1"), s) for s in reported_seeds()]
    assert result.eval_return == pytest.approx(np.mean(plain)) and result.eval_return > 50


def test_masks_hold(train):
    assert train(toys.Masked, memory=True, max_generations=8, max_episode_steps=20).eval_return > 17


def test_each_agent_of_a_team_has_traces_of_its_own(train):
    policy = train(simple_spread_v4.parallel_env, memory=True, max_generations=2).policy
    env, total = simple_spread_v4.parallel_env(), 0.0
    observations, _ = env.reset(seed=int(episode_seeds(0, Purpose.LATER, 0, 1)[0]))
    policy.reset()
    while env.agents:
        actions = policy.act(np.stack([observations[agent] for agent in env.agents]))
        observations, rewards, *_ = env.step(dict(zip(env.agents, actions, strict=True)))
        total += sum(rewards.values())
    assert torchtpa.evaluate(policy, simple_spread_v4.parallel_env, 1).mean == pytest.approx(total)


def test_a_policy_without_memory_loses_nothing_when_it_gets_one(train):
    plain = train(toys.drift, max_generations=4)
    widened = train(toys.drift, init=plain, memory=True, max_generations=1)
    assert widened.policy.traces is not None
    assert widened.eval_return == pytest.approx(plain.eval_return, rel=0.02)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.parametrize("case", ["sees nested", "does nested", "does bounded box"])
def test_c_carries_the_traces_as_state(case, tmp_path):
    policy, observations = random_policy(MLP, *SPACES[case])
    library = compiled(policy.export(tmp_path / "policy.h"))
    state = np.zeros(sum(policy.traces.sizes), np.float32)
    policy.reset()
    for observation in observations:
        expected = flat(policy.action_space, policy.act(observation))
        given, found = flat(policy.observation_space, observation), np.full_like(expected, np.nan)
        library.policy_act(given.ctypes, state.ctypes, found.ctypes)
        assert_allclose(found, expected, 1e-4, 1e-4)


def test_onnx_carries_the_traces_as_state(tmp_path):
    policy, observations = random_policy(MLP, BOX, BOX)
    session = onnxruntime.InferenceSession(policy.export(tmp_path / "policy.onnx"))
    state = np.zeros((1, session.get_inputs()[1].shape[1]), np.float32)
    policy.reset()
    for observation in observations:
        action, state = session.run(None, {"observation": observation[None], "state": state})
        assert_allclose(action[0], policy.act(observation), 1e-4, 1e-4)


@pytest.mark.parametrize("settings", [{"agent": "recurrent"}, {"first_inputs": 1}])
def test_what_cannot_have_traces_is_refused(train, settings):
    with pytest.raises(InputError, match="--memory"):
        train(toys.drift, memory=True, **settings)


@pytest.mark.parametrize("shows_speed", [False, True])
def test_memory_is_suggested_only_where_the_past_predicts_rewards(shows_speed):
    generator = torch.Generator().manual_seed(0)
    phases = 6.3 * torch.rand(16, 1, generator=generator) + 0.1 * torch.arange(128)
    observations = torch.stack([phases.sin(), phases.cos() * shows_speed], 2)
    ended = torch.zeros(16, 128, dtype=torch.bool)
    assert would_memory_help(observations, (phases - 0.8).cos(), ended) is not shows_speed


def test_memory_is_not_suggested_for_knowing_when_an_episode_ends():
    observations = torch.randn(16, 128, 1, generator=torch.Generator().manual_seed(0))
    ended = (torch.arange(128) % 8 == 7).expand(16, -1)
    assert not would_memory_help(observations, torch.ones(16, 128), ended)
