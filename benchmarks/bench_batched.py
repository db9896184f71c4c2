"""Whole `train` calls with a linear policy, beside a bare `env.step` loop on the same actions."""

import measuring  # isort: skip

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.envs.mujoco.walker2d_v5 import Walker2dEnv
from measuring import Row

import torchtpa

STEPS = {  # for a few seconds of training each
    "HalfCheetah-v5": 100_000,
    "Hopper-v5": 50_000,
    "Swimmer-v5": 100_000,
    "Reacher-v5": 100_000,
    "Walker2d-v5": 50_000,
    "Ant-v5": 30_000,
    "Humanoid-v5": 20_000,
    "CartPole-v1": 300_000,
    "Pendulum-v1": 300_000,
    "Acrobot-v1": 100_000,
    "MountainCar-v0": 300_000,
    "MountainCarContinuous-v0": 300_000,
}
ROUNDS = 3
Episodes = list[tuple[int, list[Any]]]


def training_seconds(env: str, steps: int, **settings: Any) -> float:
    """Time a whole `train` call, with start-up, logging, checkpoints and one scored episode."""
    plain: Any = {"agent": "linear", "no_preset": True, "target": "inf", "eval_episodes": 1}
    plain["fitness"] = "episode"
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        torchtpa.train(env, max_steps=steps, out=out, quiet=True, **plain | settings)
        return time.perf_counter() - began


def episodes_of_a_run(env: str, steps: int, **settings: Any) -> Episodes:
    """Record each episode's seed and actions, by repeating the run inside a wrapper."""
    episodes: Episodes = []

    class Recorder(gym.Wrapper):
        def reset(self, **options: Any) -> Any:
            self.actions: list[Any] = []
            episodes.append((options["seed"], self.actions))
            return super().reset(**options)

        def step(self, action: Any) -> Any:
            self.actions.append(action)
            return super().step(action)

    training_seconds(env, steps, wrappers=[Recorder], reuse_envs=True, **settings)
    return episodes


def bare_seconds(env: str, episodes: Episodes) -> float:
    with gym.make(env) as bare:
        began = time.perf_counter()
        for seed, actions in episodes:
            bare.reset(seed=seed)
            for action in actions:
                bare.step(action)
    return time.perf_counter() - began


def race(ours: Callable[[], float], peer: Callable[[], float], rounds: int = ROUNDS) -> Row:
    times = measuring.in_turns({"ours": ours, "peer": peer}, rounds)
    ratios = [slow / quick for quick, slow in zip(*times.values(), strict=True)]
    medians = {name: statistics.median(seconds) for name, seconds in times.items()}
    return medians | {"ratio": statistics.median(ratios), "range": [min(ratios), max(ratios)]}


def against_bare() -> Iterator[Row]:
    for env, steps in STEPS.items():
        episodes = episodes_of_a_run(env, steps)
        row = race(partial(training_seconds, env, steps), partial(bare_seconds, env, episodes))
        yield {"env": env, "steps": sum(len(actions) for _, actions in episodes)} | row


def two_threads() -> Iterator[Row]:
    for env in ("Hopper-v5", "HalfCheetah-v5", "Ant-v5"):
        run = partial(training_seconds, env, 2 * STEPS[env])
        yield {"env": env} | race(partial(run, workers=2), partial(run, workers=1))


def segments() -> Iterator[Row]:
    """Time a step with 256 × 256 units against 64 × 64, and on two threads against one."""
    for env in ("HalfCheetah-v5", "Hopper-v5"):
        run = partial(seconds_a_step, env, fitness="segment")
        speeds = {
            "wide": race(run, partial(run, segment_hidden=[256, 256])),
            "threads": race(partial(run, workers=2), run),
        }
        yield {"env": env} | {name: row["ratio"] for name, row in speeds.items()}


class OwnWalker(Walker2dEnv):
    """A user's subclass with its own reward, for which no batched form exists."""

    def step(self, action: Any) -> Any:
        observation, reward, *rest = super().step(action)
        return observation, reward - 0.1 * abs(observation[1]), *rest


def own_simulator() -> Iterator[Row]:
    """Time a step of training against one of a bare loop over `env.step`."""
    gym.register("OwnWalker-v0", lambda **_: OwnWalker(), max_episode_steps=1000)
    for fitness in ("segment", "episode"):
        episodes = episodes_of_a_run(
            "OwnWalker-v0", STEPS["Walker2d-v5"], agent=None, fitness=fitness
        )
        steps = sum(len(actions) for _, actions in episodes)
        ours = partial(
            training_seconds, "OwnWalker-v0", STEPS["Walker2d-v5"], agent=None, fitness=fitness
        )
        row = race(ours, partial(bare_seconds, "OwnWalker-v0", episodes))
        yield {"fitness": fitness, "steps": steps} | row


def seconds_a_step(env: str, **settings: Any) -> float:
    """Time a training step of the default network, leaving out the first generation."""
    marks: list[tuple[float, int]] = []

    def note(progress: Any) -> bool:  # a budget alone could end the run after one generation
        marks.append((time.perf_counter(), progress.env_steps))
        return bool(marks[-1][1] - marks[0][1] >= STEPS[env] // 3)

    training_seconds(env, 100 * STEPS[env], agent=None, callback=note, **settings)
    return (marks[-1][0] - marks[0][0]) / (marks[-1][1] - marks[0][1])


if __name__ == "__main__":
    parts = {"batched": against_bare, "threads": two_threads, "segments": segments}
    parts["own_simulator"] = own_simulator
    measuring.run_timings(__doc__, parts, parts)
