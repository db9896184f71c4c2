"""Ways to give a policy memory, on tasks that hide something; and a start from a controller."""

import measuring  # isort: skip

import math
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import own_tasks
from measuring import Row
from torch import nn

import torchtpa

STEPS, EPISODES, FRAMES = 150_000, 100, 4
TASKS: dict[str, Callable[[], gym.Env]] = {
    "dock": own_tasks.dock,
    "blind pendulum": own_tasks.blind_pendulum,
    **{f"corridor of {n}": partial(own_tasks.corridor, n) for n in (30, 100, 300)},
}
WAYS: dict[str, dict[str, Any]] = {
    "`--memory`": {"memory": True},
    "stacked frames": {},
    "`--agent recurrent`": {"agent": "recurrent"},
    "none": {},
}
PEER = "RecurrentPPO"
# These are RL Baselines3 Zoo's tuned settings for Pendulum without its speed.
PEER_NETWORK = {"ortho_init": False, "activation_fn": nn.ReLU, "lstm_hidden_size": 64}
PEER_SETTINGS: dict[str, Any] = {
    "n_steps": 1024,
    "gamma": 0.9,
    "learning_rate": 1e-3,
    "use_sde": True,
    "sde_sample_freq": 4,
    "policy_kwargs": PEER_NETWORK | {"net_arch": [64]},
}


def trained(make: Any, seed: int, steps: int, **settings: Any) -> tuple[torchtpa.Policy, float]:
    with tempfile.TemporaryDirectory() as folder:
        settings |= {"max_steps": steps, "target": math.inf}
        began = time.process_time()
        result = torchtpa.train(make, seed=seed, out=folder, quiet=True, **settings)
        return result.policy, time.process_time() - began


def remembering(task: str, way: str, seed: int) -> Row:
    def make() -> gym.Env:
        env = TASKS[task]()
        return gym.wrappers.FrameStackObservation(env, FRAMES) if way == "stacked frames" else env

    if way == PEER:
        actor, seconds = recurrent_ppo(make, seed)
    else:
        actor, seconds = trained(make, seed, STEPS, **WAYS[way])
    return {"return": torchtpa.evaluate(actor, make, EPISODES, seed).mean, "seconds": seconds}


def recurrent_ppo(make: Any, seed: int) -> tuple[Any, float]:
    from sb3_contrib import RecurrentPPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    envs = VecNormalize(make_vec_env(make, 4, seed), gamma=PEER_SETTINGS["gamma"])
    began = time.process_time()
    model = RecurrentPPO("MlpLstmPolicy", envs, seed=seed, **PEER_SETTINGS).learn(STEPS)
    return RecurrentActor(model, envs), time.process_time() - began


@dataclass
class RecurrentActor:
    """A trained RecurrentPPO as a controller, so that it plays the same episodes as the others."""

    model: Any
    normalizer: Any
    state: Any = None

    def reset(self) -> None:
        self.state = None

    def act(self, observation: Any) -> Any:
        seen = self.normalizer.normalize_obs(observation)
        action, self.state = self.model.predict(seen, self.state, deterministic=True)
        return action


def from_controller(steps: int, seed: int) -> Row:
    """Start from the quadrotor's PD controller, and score both on the same fresh episodes."""
    make, controller = own_tasks.quadrotor, own_tasks.quadrotor_pd
    policy, seconds = trained(make, seed, steps, init=controller)
    ours, theirs = (torchtpa.evaluate(one, make, EPISODES, seed) for one in (policy, controller))
    return {"return": ours.mean, "controller": theirs.mean, "seconds": seconds}


if __name__ == "__main__":
    parser = measuring.jobs_parser(__doc__)
    parser.add_argument("table", choices=("remembering", "controller"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--ways", nargs="+", choices=[*WAYS, PEER], default=list(WAYS))
    flags = parser.parse_args()
    if flags.table == "controller":
        jobs = [{"steps": n, "seed": seed} for n in (60_000, 300_000) for seed in flags.seeds]
        measuring.run_jobs("controller", jobs, from_controller, flags.processes)
    else:
        cases = [{"task": task, "way": way} for task in flags.tasks for way in flags.ways]
        jobs = [case | {"seed": seed} for seed in flags.seeds for case in cases]
        measuring.run_jobs("remembering", jobs, remembering, flags.processes)
