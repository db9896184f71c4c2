"""What a step of training costs, beside a bare `env.step` loop; and what a trained policy costs."""

import measuring  # isort: skip

import statistics
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import onnxruntime
from gymnasium.envs.mujoco.walker2d_v5 import Walker2dEnv
from measuring import Row

import torchtpa

OWN = "OwnWalker-v0"
STEPS = {  # for a few seconds of training each
    "Pendulum-v1": 100_000,
    "HalfCheetah-v5": 100_000,
    "Hopper-v5": 50_000,
    "LunarLander-v3": 50_000,
    OWN: 40_000,
}
ROUNDS, ACTIONS = 3, 10_000
Episodes = list[tuple[int, list[Any]]]


class OwnWalker(Walker2dEnv):
    """A user's subclass with its own reward, for which no batched form exists."""

    def step(self, action: Any) -> Any:
        observation, reward, *rest = super().step(action)
        return observation, reward - 0.1 * abs(observation[1]), *rest


gym.register(OWN, lambda **_: OwnWalker(), max_episode_steps=1000)


def trained(env: str, **settings: Any) -> torchtpa.TrainResult:
    plain: Any = {"no_preset": True, "target": "inf", "eval_episodes": 1, "max_steps": STEPS[env]}
    with tempfile.TemporaryDirectory() as out:
        return torchtpa.train(env, out=out, quiet=True, **plain | settings)


def training_step(env: str, **settings: Any) -> float:
    """Time a whole `train` call, with start-up, evaluation and checkpoints, for each step."""
    began = time.perf_counter()
    steps = trained(env, **settings).env_steps
    return (time.perf_counter() - began) / steps


def episodes_of_a_run(env: str, **settings: Any) -> Episodes:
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

    trained(env, wrappers=[Recorder], **settings)
    return episodes


def bare_step(env: str, episodes: Episodes) -> float:
    with gym.make(env) as bare:
        began = time.perf_counter()
        for seed, actions in episodes:
            bare.reset(seed=seed)
            for action in actions:
                bare.step(action)
    return (time.perf_counter() - began) / sum(len(actions) for _, actions in episodes)


def race(first: Callable[[], float], second: Callable[[], float]) -> Row:
    """Return the median times of both, and the second's time over the first's."""
    times = measuring.in_turns({"first": first, "second": second}, ROUNDS)
    ratios = [b / a for a, b in zip(*times.values(), strict=True)]
    medians = {name: statistics.median(seconds) for name, seconds in times.items()}
    return medians | {"ratio": statistics.median(ratios), "range": [min(ratios), max(ratios)]}


def against_bare() -> Iterator[Row]:
    for env in STEPS:
        bare = partial(bare_step, env, episodes_of_a_run(env))
        yield {"env": env} | race(partial(training_step, env), bare)


def costs() -> Iterator[Row]:
    for env in ("HalfCheetah-v5", "Hopper-v5"):
        step = partial(training_step, env)
        yield {"of": f"one core against two, {env}"} | race(partial(step, workers=2), step)
    env = "HalfCheetah-v5"
    step = partial(training_step, env)
    yield {"of": f"`--memory` against none, {env}"} | race(step, partial(step, memory=True))
    yield {"of": f"`policy.act` against ONNX Runtime, {env}"} | acting(env)


def acting(env: str) -> Row:
    policy = trained(env, max_generations=3).policy
    observation = gym.make(env).reset(seed=0)[0]
    with tempfile.TemporaryDirectory() as folder:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(policy.export(Path(folder, "policy.onnx")), options)
    inputs = {"observation": observation[None]}

    def seconds_of(call: Callable[[], Any]) -> Callable[[], float]:
        return lambda: timeit.timeit(call, number=ACTIONS) / ACTIONS

    exported, own = partial(session.run, None, inputs), partial(policy.act, observation)
    return race(seconds_of(exported), seconds_of(own))


if __name__ == "__main__":
    parts = {"batched": against_bare, "costs": costs}
    measuring.run_timings(__doc__, parts, parts)
