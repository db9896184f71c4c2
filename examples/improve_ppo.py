"""Improve a policy from Stable-Baselines3's PPO on a reward that PPO never saw.

PPO learns to balance CartPole. The new reward also wants the cart one metre to the right.
"""

import argparse
import tempfile
from typing import Any

import gymnasium as gym
from stable_baselines3 import PPO
from torch import nn

import torchtpa


class ParkRight(gym.Wrapper):
    def step(self, action: Any) -> Any:
        observation, _, *rest = super().step(action)
        return observation, 1 - abs(observation[0] - 1) / 2, *rest


def parking() -> gym.Env:
    return ParkRight(gym.make("CartPole-v1"))


def improve(seed: int, ppo_steps: int = 20_000, steps: int = 300_000) -> tuple[float, float]:
    """The new return before and after, on the same fresh episodes."""
    ppo = PPO("MlpPolicy", "CartPole-v1", seed=seed).learn(ppo_steps)
    network = nn.Sequential(ppo.policy.mlp_extractor.policy_net, ppo.policy.action_net)
    network[0].requires_grad_(False)  # the last layer's 130 weights are enough to search

    with tempfile.TemporaryDirectory() as out:
        result = torchtpa.train(
            parking,
            agent=network,
            normalize="off",
            sigma=0.02,
            max_steps=steps,
            seed=seed,
            out=out,
            quiet=True,
        )
    after = torchtpa.evaluate(result, parking, 30).mean
    result.policy.network.load_state_dict(network.state_dict())
    return torchtpa.evaluate(result, parking, 30).mean, after


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=[0])
    for seed in parser.parse_args().seeds:
        before, after = improve(seed)
        print(f"seed {seed}: PPO's policy earns {before:.0f}, and {after:.0f} after the search")
