"""Swing a pole up in mjlab, a simulator that steps many copies at once. Needs `pip install mjlab`.

mjlab is made for a GPU, and also runs on the CPU. Give --device cuda and more --rows if you can.
"""

import argparse
from typing import Any

import mjlab.tasks  # noqa: F401  (The import registers the tasks.)
from mjlab.envs import ManagerBasedRlEnv
from mjlab.tasks.registry import load_env_cfg

import torchtpa


def make(rows: int, device: str) -> Any:
    config = load_env_cfg("Mjlab-Cartpole-Swingup")
    config.scene.num_envs, config.episode_length_s = rows, 10.0
    return ManagerBasedRlEnv(config, device)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rows", type=int, default=256)
    parser.add_argument("--steps", type=float, default=1e6)
    flags = parser.parse_args()
    torchtpa.train(
        vector_env=make,
        env_kwargs={"device": flags.device},
        device=flags.device,
        copies=flags.rows,
        max_steps=flags.steps,
    )
