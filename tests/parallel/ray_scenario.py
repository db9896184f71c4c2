"""Run by test_workers.py in a network namespace: one run on two nodes, of which one is killed."""

import os
import sys
import threading
import time
from pathlib import Path

from loopback import use_loopback_alone

use_loopback_alone()

import ray  # noqa: E402
from ray.cluster_utils import Cluster  # noqa: E402
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy  # noqa: E402

import torchtpa  # noqa: E402

ENV = """
import os, pathlib, time
import gymnasium as gym
from beside import NAME

class Witness(gym.Wrapper):
    def reset(self, **kwargs):
        if "RAY_JOB_ID" in os.environ and kwargs["seed"] > 1000:  # past the checks
            node = os.getppid()
            pathlib.Path({nodes!r}, str(node)).touch()
            # A worker outlives its node for a moment, and must not finish the run in that time.
            while not os.path.exists({go!r}) or os.getppid() != node:
                time.sleep(0.05)
        return super().reset(**kwargs)

def make():
    return Witness(gym.make(NAME, max_episode_steps=20))
"""

root = Path(sys.argv[1])
code, nodes, go = root / "code", root / "nodes", root / "go"
code.mkdir()
nodes.mkdir()
(code / "env.py").write_text(ENV.format(nodes=str(nodes), go=str(go)))
(code / "beside.py").write_text("NAME = 'Pendulum-v1'")
settings = {"env": f"{code}/env.py:make", "workers": 2, "max_generations": 5, "eval_episodes": 4}
torchtpa.train(**settings, out=root / "processes")

cluster = Cluster(initialize_head=True, head_node_args={"num_cpus": 1, "include_dashboard": False})
doomed = cluster.add_node(num_cpus=1)


def kill_a_node_in_mid_episode():
    while len(os.listdir(nodes)) < 2:
        time.sleep(0.05)
    cluster.remove_node(doomed, allow_graceful=False)
    go.touch()


# Other machines would not have the user's files, so take them away once they are packed.
def hide_the_code():
    while not (root / "cluster" / "checkpoint.pt").exists():
        time.sleep(0.001)
    code.rename(root / "hidden")


for job in (kill_a_node_in_mid_episode, hide_the_code):
    threading.Thread(target=job, daemon=True).start()
try:
    torchtpa.train(**settings, ray=cluster.address, worker_timeout=90, out=root / "cluster")
finally:
    cluster.shutdown()
hopper = {"env": "Hopper-v5", "max_generations": 3, "eval_episodes": 2, "backend": "batched"}


@ray.remote(num_cpus=1)
def trial():
    for way in ("episode", "segment"):
        torchtpa.train(**hopper, fitness=way, ray="local", out=root / f"{way} on Ray")


# As Tune does it: the trial's placement group holds every CPU, so workers must start inside it.
ray.init(num_cpus=3, include_dashboard=False)
group = ray.util.placement_group([{"CPU": 1}] * 3)
ray.get(trial.options(scheduling_strategy=PlacementGroupSchedulingStrategy(group, 0)).remote())
ray.shutdown()
for way in ("episode", "segment"):
    torchtpa.train(**hopper, fitness=way, out=root / way)
