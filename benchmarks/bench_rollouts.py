"""Rollout speed beside EvoTorch and Stable-Baselines3: a linear policy and a population of 16.

The `ray` part runs only when named, and only under `unshare --net`.
"""

import measuring  # isort: skip

import logging
import pickle
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from evotorch.algorithms import CMAES as EvoCMAES
from evotorch.neuroevolution import GymNE
from loopback import use_loopback_alone
from measuring import Row
from sb3_contrib import ARS
from searching import advance as ours
from searching import open_search
from stable_baselines3 import PPO

from torchtpa.rollouts.interface import Batch
from torchtpa.training.build import Setup

TASKS = ("CartPole-v1", "Pendulum-v1", "LunarLander-v3", "HalfCheetah-v5", "Hopper-v5")
ROUNDS = 7
SAME_GENERATIONS = {"rounds": 21, "seconds": 0}  # one a round, so both sides play the same episodes
trainer = partial(open_search, popsize=16, episodes=1, agent="linear")
ordinary = partial(trainer, backend="gymnasium")
Advance = Callable[[], int]  # trains for one generation, and returns the steps so far


def evo(env: str) -> Advance:
    problem = GymNE(env, "Linear(obs_length, act_length)", observation_normalization=True)
    searcher = EvoCMAES(problem, stdev_init=0.1, popsize=16)

    def advance() -> int:
        searcher.step()
        return int(problem.interaction_count)

    return advance


def baseline(model: Any) -> int:
    model.learn(1, reset_num_timesteps=False)
    return int(model.num_timesteps)


def speedometer(advance: Advance, seconds: float) -> Callable[[], float]:
    """Return a function that trains on for a while, and gives the steps a second."""
    steps = advance()  # start-up is not counted

    def measure() -> float:
        nonlocal steps
        before, began = steps, time.perf_counter()
        while steps == before or time.perf_counter() - began < seconds:
            steps = advance()
        return (steps - before) / (time.perf_counter() - began)

    return measure


def compare(
    contenders: dict[str, Advance], against: list[str], rounds: int = ROUNDS, seconds: float = 0.4
) -> Row:
    """Return the median speeds, and the first contender's ratio to the best of `against`."""
    speeds = measuring.in_turns(
        {name: speedometer(a, seconds) for name, a in contenders.items()}, rounds
    )
    ratios = np.array(next(iter(speeds.values()))) / np.max([speeds[name] for name in against], 0)
    return {name: statistics.median(s) for name, s in speeds.items()} | _spread(ratios.tolist())


def _spread(ratios: list[float]) -> Row:
    return {"ratio": statistics.median(ratios), "range": [min(ratios), max(ratios)]}


def peers(env: str) -> dict[str, Advance]:
    return {
        "EvoTorch": evo(env),
        "ARS": partial(baseline, ARS("LinearPolicy", env, n_delta=8, seed=0)),
    }


def one_core() -> Iterator[Row]:
    for env in TASKS:
        with trainer(env) as setup:
            contenders = {"torchtpa": partial(ours, setup)} | peers(env)
            yield {"env": env} | compare(
                contenders, ["EvoTorch", "ARS"], 3 if "Half" in env else ROUNDS
            )


def two_workers() -> Iterator[Row]:
    for env in TASKS[3:]:
        with ordinary(env, workers=2) as two, ordinary(env, workers=1) as one:
            while one.portfolio.run.env_steps < 30_000:
                ours(one), ours(two)
            yield {"env": env} | compare(
                {"two": partial(ours, two), "one": partial(ours, one)}, ["one"], **SAME_GENERATIONS
            )


def on_ray() -> Iterator[Row]:
    use_loopback_alone()
    env = "HalfCheetah-v5"
    with ordinary(env, ray="local", workers=2) as ray, ordinary(env, workers=2) as local:
        row = compare(
            {"ray": partial(ours, ray), "local": partial(ours, local)},
            ["local"],
            **SAME_GENERATIONS,
        )
        search = local.portfolio.search
        batch = Batch.of(
            search.space.start.repeat(16, 1), np.zeros((16, 1), int), search.moments, training=True
        )
        part = batch.part(slice(1))
        row |= {
            "sent": len(pickle.dumps(part)),
            "returned": len(pickle.dumps(local.backend.training.run(part))),
        }

        def milliseconds(setup: Setup) -> float:
            began = time.perf_counter()
            setup.backend.training.run(part)
            return 1000 * (time.perf_counter() - began)

        row["episode_ms"] = statistics.median(milliseconds(local) for _ in range(15))
    with ordinary(env, ray="local", workers=1, max_episode_steps=1) as brief:
        row["round_trip_ms"] = statistics.median(milliseconds(brief) for _ in range(200))
    yield {"env": env} | row


def tensor_backend() -> Iterator[Row]:
    env = "Pendulum-v1"
    for rule, popsize in (("tpa-level", 254), ("tpa", 256)):
        with trainer(env, backend="tensor", step_size=rule, popsize=popsize, episodes=4) as setup:
            yield {"rule": rule} | compare(
                {"torchtpa": partial(ours, setup)} | peers(env), ["EvoTorch", "ARS"]
            )


def time_to_solve() -> Iterator[Row]:
    """Time the training until the policy averages 475 over 100 episodes, which are not timed."""
    envs = [gym.make("CartPole-v1") for _ in range(100)]

    def solves(act: Callable[[np.ndarray], Any]) -> bool:
        live = {env: env.reset(seed=10**6 + i)[0] for i, env in enumerate(envs)}
        lost = 0
        for step in range(1, 501):
            for env, action in zip(list(live), act(np.array(list(live.values()))), strict=True):
                live[env], _, fell, _, _ = env.step(int(action))
                if fell:
                    lost += 500 - step
                    del live[env]
            if lost > 25 * len(envs) or not live:
                break
        return lost <= 25 * len(envs)

    def race(advance: Advance, act: Callable[[np.ndarray], Any]) -> tuple[float, int]:
        seconds = 0.0
        while True:
            began = time.perf_counter()
            steps = advance()
            seconds += time.perf_counter() - began
            if solves(act) or steps > 300_000:
                return seconds, steps

    def our_act(setup: Setup, observations: np.ndarray) -> Any:
        return setup.portfolio.snapshot.as_policy(setup.policy).act(observations)

    def their_act(model: Any, observations: np.ndarray) -> Any:
        return model.predict(observations, deterministic=True)[0]

    for seed in range(3):
        with open_search("CartPole-v1", seed=seed, no_preset=False) as setup:
            results = {"torchtpa": race(partial(ours, setup), partial(our_act, setup))}
        for name, make in (
            ("ARS", partial(ARS, "LinearPolicy", n_delta=8)),
            ("PPO", partial(PPO, "MlpPolicy")),
        ):
            model = make("CartPole-v1", seed=seed)
            results[name] = race(partial(baseline, model), partial(their_act, model))
        yield from (
            {"solver": name, "seed": seed, "seconds": s, "steps": n}
            for name, (s, n) in results.items()
        )


if __name__ == "__main__":
    logging.getLogger("evotorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    parts = {"one_core": one_core, "workers": two_workers}
    parts |= {"tensor": tensor_backend, "solve": time_to_solve}
    measuring.run_timings(__doc__, parts | {"ray": on_ray}, parts)
