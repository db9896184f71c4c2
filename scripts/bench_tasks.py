"""Returns on the standard tasks, with their presets and with the defaults.

Stop it at any time: finished runs are on file, and unfinished ones resume from runs/benchmark.
"""

import measuring  # isort: skip

import shutil
import zlib
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from measuring import Row

import torchtpa
from torchtpa.runs.curves import read_curves
from torchtpa.settings.defaults import MOST_DEFAULT_EPISODES, SMALLEST_DEFAULT_POPSIZE
from torchtpa.settings.layers import explicit_layers, new_run_settings

GOALS = {  # a return, within so many training steps, as the median of so many seeds
    "CartPole-v1": (475, 10_000, 5),
    "Acrobot-v1": (-82, 300_000, 5),
    "Pendulum-v1": (-170, 2_000_000, 5),
    "MountainCar-v0": (-110, 500_000, 5),
    "MountainCarContinuous-v0": (95, 300_000, 5),
    "LunarLander-v3": (265, 500_000, 5),
    "Swimmer-v5": (355, 500_000, 5),
    "HalfCheetah-v5": (4800, 3_000_000, 5),
    "Hopper-v5": (3000, 2_000_000, 5),
    "Walker2d-v5": (3000, 3_000_000, 5),
    "BipedalWalker-v3": (280, 3_000_000, 5),
    "Ant-v5": (3000, 10_000_000, 3),
    "Humanoid-v5": (1000, 10_000_000, 3),
}
WITHOUT_PRESETS = {  # budgets, and seeds; these runs stop at the task's threshold
    "CartPole-v1": (1_000_000, 5),
    "Acrobot-v1": (1_000_000, 5),
    "LunarLander-v3": (1_000_000, 5),
    "Swimmer-v5": (300_000, 3),
    "HalfCheetah-v5": (500_000, 3),
}
RUNS = Path("runs", "benchmark")


def fingerprint(env: str) -> str:
    """Of the task's preset, so that a change to it outdates its results."""
    lines = (measuring.DOCS.parent / "envs" / f"{env}.toml").read_text().splitlines()
    settings = sorted(line.partition("#")[0].strip() for line in lines)
    return f"{zlib.crc32(''.join(settings).encode()):08x}"


def whole_budget(env: str, seed: int, preset: str) -> Row:
    """A run ends with the generation that crosses its budget; these must end within it."""
    name, budget = f"{env}-{seed}-{preset}", GOALS[env][1]
    settings: dict[str, Any] = {"env": env, "seed": seed, "target": "inf"}
    s = new_run_settings(explicit_layers(settings))
    policies = ((s.popsize or 2 * SMALLEST_DEFAULT_POPSIZE) << s.restarts) + 2
    episodes = s.max_episodes or s.episodes or MOST_DEFAULT_EPISODES
    safe = budget - policies * episodes * (gym.spec(env).max_episode_steps or 0)
    if safe > 0.95 * budget:
        return train(name, **settings, max_steps=safe)

    # Leaving room for the longest generation would waste too much. Runs repeat, so a copy can
    # find out which generation is the one too many.
    folder, scout = RUNS / name, RUNS / f"{name}-scout"
    for stale in (folder, scout):
        shutil.rmtree(stale, ignore_errors=True)
    brief: dict[str, Any] = {"eval_episodes": 1, "quiet": True}
    torchtpa.train(**settings, **brief, max_steps=max(1, safe), out=folder)
    shutil.copytree(folder, scout)
    too_many = torchtpa.train(**brief, resume=scout, max_steps=budget + 1).generations
    shutil.rmtree(scout)
    return train(
        name, **settings, max_steps=budget, max_generations=too_many - 1, eval_episodes=100
    )


def with_defaults(env: str, seed: int) -> Row:
    return train(
        f"{env}-{seed}-defaults",
        env=env,
        seed=seed,
        no_preset=True,
        max_steps=WITHOUT_PRESETS[env][0],
    )


def as_shipped(env: str, seed: int, preset: str) -> Row:
    """`--env NAME` alone. The saved policy is scored again, in a plain Gymnasium loop."""
    row = train(f"{env}-{seed}-shipped", rescore=True, env=env, seed=seed)
    return {name: value for name, value in row.items() if name != "curve"}


def train(name: str, rescore: bool = False, **settings: object) -> Row:
    folder = RUNS / name
    place = "resume" if (folder / "checkpoint.pt").exists() else "out"
    result = torchtpa.train(quiet=True, **settings, **{place: folder})
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    steps, returns = read_curves(folder)["return/eval"]
    curve = np.interp(np.linspace(0, result.env_steps, 21), steps, returns).round(1).tolist()
    row = {"return": result.eval_return, "steps": result.env_steps, "solved": result.solved}
    if rescore:
        policy, env = torchtpa.load_policy(folder), gym.make(str(settings["env"]))
        row["plain_loop"] = float(np.mean([episode(policy, env, seed) for seed in range(100)]))
    shutil.rmtree(folder)
    return row | {"curve": curve}


def episode(policy: torchtpa.Policy, env: gym.Env, seed: int) -> float:
    observation, _ = env.reset(seed=seed)
    total, terminated, truncated = 0.0, False, False
    while not (terminated or truncated):
        observation, reward, terminated, truncated, _ = env.step(policy.act(observation))
        total += float(reward)
    return total


if __name__ == "__main__":
    parser = measuring.jobs_parser(__doc__)
    parser.add_argument("table", choices=("tasks", "defaults", "cartpole"))
    parser.add_argument("envs", nargs="*", help="only these tasks")
    flags = parser.parse_args()
    # Presets were tuned on seeds from 100 up.
    if flags.table == "tasks":
        cases = [(env, seed) for env in flags.envs or GOALS for seed in range(GOALS[env][2])]
        jobs = [{"env": env, "seed": seed, "preset": fingerprint(env)} for env, seed in cases]
        measuring.run_jobs("tasks", jobs, whole_budget, flags.processes)
    elif flags.table == "defaults":
        envs = flags.envs or WITHOUT_PRESETS
        jobs = [
            {"env": env, "seed": seed} for env in envs for seed in range(WITHOUT_PRESETS[env][1])
        ]
        measuring.run_jobs("defaults", jobs, with_defaults, flags.processes)
    else:
        env = "CartPole-v1"
        jobs = [{"env": env, "seed": seed, "preset": fingerprint(env)} for seed in range(20)]
        measuring.run_jobs("cartpole", jobs, as_shipped, flags.processes)
