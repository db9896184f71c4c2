"""Decide where episodes are played, and set that up."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from torchtpa import user_code
from torchtpa.errors import InputError
from torchtpa.memory import require_memory, total_memory
from torchtpa.policies.policy import Policy
from torchtpa.rollouts import shipping
from torchtpa.rollouts.cluster import Cluster, RayWorker
from torchtpa.rollouts.interface import Rollouts, Shaping
from torchtpa.rollouts.player import Player
from torchtpa.rollouts.pool import Pool
from torchtpa.rollouts.process import ProcessWorker
from torchtpa.rollouts.task import Task, TaskFacts
from torchtpa.rollouts.tensor import TensorPlayer
from torchtpa.rollouts.tensor_envs import TENSOR_ENVS, TensorEnv
from torchtpa.training.settings import Settings

CPU = torch.device("cpu")
WORKER_BYTES = 250 * 10**6  # an interpreter with torch loaded


class Machine(contextlib.ExitStack):
    """`training` and `evaluation` differ only under the tensor backend."""

    training: Rollouts
    evaluation: Rollouts
    workers: int
    lazy = False  # whether local workers start only once they would pay

    def open(self, s: Settings, task: Task, facts: TaskFacts, policy: Policy) -> None:
        device, shaping = torch.device(s.device), Shaping(s.alive_bonus, s.reward_clip, s.patience)
        recipe = functools.partial(Player, task, policy, shaping, reuse_envs=bool(s.reuse_envs))
        if s.backend == "tensor":
            self.training = TensorPlayer(_tensor_env(s), facts.limit, policy, shaping, device)
            self.evaluation = self._real_rollouts(s, recipe, CPU, facts.limit)
        else:
            self.enter_context(one_thread())
            self.training = self.evaluation = self._real_rollouts(s, recipe, device, facts.limit)
        self.callback(self.evaluation.close)

    def _real_rollouts(
        self, s: Settings, recipe: Callable[..., Player], device: torch.device, limit: int
    ) -> Rollouts:
        assert s.popsize and s.episodes
        useful = s.popsize * s.episodes
        parcel = functools.cache(lambda: shipping.pack(functools.partial(recipe, CPU)))
        if s.ray is not None:
            parcel()
            cluster = self.enter_context(contextlib.closing(Cluster(s.ray)))
            automatic = s.workers in (None, "auto")
            self.workers = min(cluster.cores(), useful) if automatic else s.workers
            return Pool(lambda: RayWorker(cluster, parcel()), self.workers, limit, s.worker_timeout)

        self.workers = s.workers or 1
        if s.workers == "auto":
            room = max(1, total_memory(CPU) // (4 * WORKER_BYTES))
            self.workers = min(allowed_cores(), useful, room) if s.device == "cpu" else 1
            self.lazy = True
        if self.workers == 1:
            return recipe(device)
        require_memory(self.workers * WORKER_BYTES, CPU, f"{self.workers} workers", "Use fewer.")
        if not self.lazy:
            parcel()  # so that what cannot be sent is refused before the run folder is made
        stand_in = recipe(CPU) if self.lazy else None
        return Pool(
            lambda: ProcessWorker(parcel()), self.workers, limit, s.worker_timeout, stand_in
        )


def require_device(name: str) -> None:
    device = torch.device(name)
    backend = getattr(torch, device.type)
    if not backend.is_available():
        raise InputError(
            f"--device {name}: {device.type.upper()} is not available here. Use --device cpu."
        )
    if (device.index or 0) >= backend.device_count():
        raise InputError(
            f"--device {name}: the last one here is {device.type}:{backend.device_count() - 1}."
        )


def allowed_cores() -> int:
    """By the affinity mask and a container's quota, which `os.cpu_count` ignores."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Small operations are slower on several threads, and their last bits can differ."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _tensor_env(s: Settings) -> TensorEnv:
    if s.patience:
        raise InputError("--patience saves nothing under --backend tensor. Leave one of them out.")
    if s.tensor_env is None:
        if not isinstance(s.env, str) or s.env not in TENSOR_ENVS or s.env_kwargs or s.wrappers:
            raise InputError(
                f"--backend tensor has {', '.join(TENSOR_ENVS)}, without --env-kwargs or "
                "--wrappers. Bring your own with --tensor-env file.py:factory."
            )
        return TENSOR_ENVS[s.env]()
    factory = user_code.load(s.tensor_env) if isinstance(s.tensor_env, str) else s.tensor_env
    user_code.require_arguments(factory, "The tensor environment's factory", (), dict(s.env_kwargs))
    env = factory(**s.env_kwargs)
    missing = [name for name in ("reset", "observe", "step") if not hasattr(env, name)]
    if missing:
        raise InputError(
            f"A tensor environment needs {' and '.join(missing)}: see docs/scaling.md."
        )
    return env
