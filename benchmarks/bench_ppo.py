"""Stable-Baselines3's PPO with RL Baselines3 Zoo's tuned settings: return against minutes."""

import measuring  # isort: skip

import time
from typing import Any

import gymnasium as gym
import numpy as np
from bench_tasks import FIRST_SEED, episode
from measuring import Row
from torch import nn

WIDE = {"log_std_init": -2, "ortho_init": False, "activation_fn": nn.ReLU, "net_arch": [256, 256]}
# fmt: off
TUNED: dict[str, tuple[int, bool, dict[str, Any]]] = {  # environments, normalised?, and settings
    "HalfCheetah-v5": (1, True, {
        "n_steps": 512, "batch_size": 64, "n_epochs": 20, "gamma": 0.98, "gae_lambda": 0.92,
        "ent_coef": 0.000401762, "learning_rate": 2.0633e-5, "clip_range": 0.1,
        "max_grad_norm": 0.8, "vf_coef": 0.58096, "policy_kwargs": WIDE}),
    "Hopper-v5": (1, True, {
        "n_steps": 512, "batch_size": 32, "n_epochs": 5, "gamma": 0.999, "gae_lambda": 0.99,
        "ent_coef": 0.00229519, "learning_rate": 9.80828e-5, "clip_range": 0.2,
        "max_grad_norm": 0.7, "vf_coef": 0.835671, "policy_kwargs": WIDE}),
}
# fmt: on
POINTS, EPISODES = 12, 8  # of the curve, and for each; they are not timed


def ppo(env: str, seed: int, minutes: float) -> Row:
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    copies, normalised, settings = TUNED[env]
    envs = VecNormalize(
        make_vec_env(env, copies, seed), True, normalised, normalised, gamma=settings["gamma"]
    )
    model, seconds, curve = PPO("MlpPolicy", envs, seed=seed, **settings), 0.0, []

    def act(observation: Any) -> Any:
        return model.predict(envs.normalize_obs(observation), deterministic=True)[0]

    for point in range(1, POINTS + 1):
        while seconds < 60 * minutes * point / POINTS:
            began = time.process_time()
            model.learn(1, reset_num_timesteps=False)
            seconds += time.process_time() - began
        returns = [episode(act, gym.make(env), 10**6 + number) for number in range(EPISODES)]
        curve.append([seconds / 60, model.num_timesteps, float(np.mean(returns))])
    return {"curve": curve}


if __name__ == "__main__":
    parser = measuring.jobs_parser(__doc__)
    parser.add_argument("envs", nargs="*", default=TUNED)
    parser.add_argument("--minutes", type=float, default=2.0, help="for each run")
    parser.add_argument("--seeds", type=int, default=3)
    flags = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + flags.seeds)
    jobs = [
        {"env": env, "seed": seed, "minutes": flags.minutes} for seed in seeds for env in flags.envs
    ]
    measuring.run_jobs("ppo", jobs, ppo, flags.processes)
