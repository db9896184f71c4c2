"""PettingZoo's parallel environments."""

import gymnasium as gym
import numpy as np
import pytest
import torch
import toys
from helpers import final_state
from mpe2 import simple_adversary_v3, simple_spread_v4
from pettingzoo import ParallelEnv

import torchtpa
from torchtpa import InputError
from torchtpa.rollouts.seeds import Purpose, episode_seeds


class Shifts(ParallelEnv):
    """Agent k works in moves k to k + 3, and earns 1 for naming the sign that it sees."""

    possible_agents = [0, 1, 2]

    def __init__(self, endless=False):
        self.endless = endless

    def observation_space(self, agent):
        return toys.box(-1, 1)

    def action_space(self, agent):
        return gym.spaces.Discrete(3)

    def reset(self, seed=None, options=None):
        self.random, self.time, self.agents = np.random.default_rng(seed), 0, [0]
        return self.show(self.agents)

    def show(self, agents):
        self.seen = {agent: self.random.choice(np.float32([-1, 1]), 1) for agent in agents}
        return self.seen, {agent: {"action_mask": np.int8([1, 1, 0])} for agent in agents}

    def step(self, actions):
        assert list(actions) == self.agents and 2 not in actions.values()
        rewards = {k: float(action == (self.seen[k][0] > 0)) for k, action in actions.items()}
        self.time += 1
        self.agents = [
            k for k in range(3) if k <= self.time and (self.endless or self.time < k + 4)
        ]
        observations, infos = self.show(sorted({*actions, *self.agents}))
        left = {agent: agent not in self.agents for agent in observations}
        return observations, rewards, left, dict.fromkeys(left, False), infos


@pytest.mark.parametrize("fitness", ["episode", "segment"])
def test_agents_that_come_and_go_share_a_policy_on_workers_and_resumed(train, fitness):
    whole, part = (train(Shifts, fitness=fitness, max_generations=count) for count in (8, 4))
    assert whole.eval_return == 12 and whole.policy.masked
    train(Shifts, resume=part.run_dir, max_generations=8, workers=2)
    torch.testing.assert_close(final_state(part.run_dir), final_state(whole.run_dir))


def test_a_time_limit_counts_the_teams_moves(train):
    task = {"env_kwargs": {"endless": True}, "max_episode_steps": 10}
    score = torchtpa.evaluate(train(Shifts, max_generations=6, **task), Shifts, episodes=3)
    assert (score.mean, score.cut_episodes) == (10 + 9 + 8, 3)


def test_the_return_is_that_of_a_plain_pettingzoo_loop(train):
    policy = train(simple_spread_v4.parallel_env, max_generations=1, episodes=1).policy
    env, total = simple_spread_v4.parallel_env(), 0.0
    observations, _ = env.reset(seed=int(episode_seeds(0, Purpose.LATER, 0, 1)[0]))
    while env.agents:
        observations, rewards, *_ = env.step({a: policy.act(observations[a]) for a in env.agents})
        total += sum(rewards.values())
    assert torchtpa.evaluate(policy, simple_spread_v4.parallel_env, 1).mean == pytest.approx(total)


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        (simple_spread_v4.env, {}, "take turns"),
        (simple_adversary_v3.parallel_env, {}, "Pad"),
        (Shifts, {"agent": "recurrent"}, "recurrent policy's state"),
        (Shifts, {"wrappers": [gym.wrappers.FlattenObservation]}, "--wrappers"),
    ],
)
def test_what_one_policy_cannot_play_is_refused(train, env, settings, message):
    with pytest.raises(InputError, match=message):
        train(env, **settings)
