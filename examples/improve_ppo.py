"""Improve a policy from Stable-Baselines3's PPO on a goal that PPO cannot take.

PPO maximises the mean return. The search goes on from its policy, and maximises the mean of the
worst quarter of the episodes, on a CartPole whose pole is pushed at random.
"""

import tempfile
from typing import Any

import gymnasium as gym
from stable_baselines3 import PPO

import torchtpa


class Gusts(gym.Wrapper):
    def step(self, action: Any) -> Any:
        self.unwrapped.state[3] += self.np_random.normal(0, 0.2)  # type: ignore[attr-defined]
        return super().step(action)


def windy() -> gym.Env:
    return Gusts(gym.make("CartPole-v1", max_episode_steps=200))


def improve(ppo_steps: int = 20_000, steps: int = 1_000_000) -> tuple[float, float]:
    """Return the mean of the worst tenth of 300 fresh episodes, before and after."""
    ppo = PPO("MlpPolicy", windy(), policy_kwargs={"net_arch": [16]}, seed=0).learn(ppo_steps)
    policy = torchtpa.from_sb3(ppo)
    with tempfile.TemporaryDirectory() as out:
        result = torchtpa.train(
            windy, init=policy, cvar=0.25, sigma=0.05, max_steps=steps, out=out, quiet=True
        )
    before, after = (torchtpa.evaluate(p, windy, 300).worst_tenth for p in (policy, result))
    return before, after


if __name__ == "__main__":
    print("The worst tenth of the episodes earned {:.0f}, and now earns {:.0f}.".format(*improve()))
