"""Objectives, and ways to look at a run, that several test files share."""

import contextlib
import copy
import ctypes
import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import torch
from gymnasium import spaces
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchtpa.policies.agents import Agent
from torchtpa.policies.observations import Moments
from torchtpa.policies.policy import Policy
from torchtpa.policies.spaces import take_apart
from torchtpa.rollouts.interface import Batch, Shaping
from torchtpa.rollouts.recipe import Recipe
from torchtpa.rollouts.runner import Runner
from torchtpa.tasks.opening import open_task
from torchtpa.tasks.task import EnvInfo
from torchtpa.utils.errors import quiet_logging
from torchtpa.utils.parameters import Layout

ROOT = Path(__file__).resolve().parents[1]
TOYS = ROOT / "tests" / "toys.py"
CPU = torch.device("cpu")
RULES = ["tpa", "tpa-lagged", "tpa-rank", "tpa-robust", "tpa-level", "salomon", "csa", "fixed"]
PLAIN_MODELS = [{}, {"decomposition": "cholesky"}, {"covariance": "diagonal"}]
MODELS = [*PLAIN_MODELS, {"covariance": "low-rank"}, {"diagonal_decoding": True}]
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Wvla", "-nostdlib"]
COMMAND = [sys.executable, str(ROOT / "scripts" / "train.py")]


def ones(n, dtype=torch.float64):
    return torch.ones(n, dtype=dtype)


def sphere(x):
    return (x * x).sum(-1)


def ellipsoid(x):
    return (x * x * torch.logspace(0, 6, x.shape[-1], dtype=x.dtype, device=x.device)).sum(-1)


def rosenbrock(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def drive(es, f, batches=None):
    """Ask and tell this many times, or until the optimizer advises stopping."""
    points = []
    while len(points) < batches if batches else es.stop_reason is None:
        points.append(es.ask())
        es.tell(f(points[-1].clone()))
        assert len(points) < 20_000, "the search does not stop"
    return points


class RejectMeta(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for value in tree_leaves((args, kwargs, result)):
            assert not (isinstance(value, torch.Tensor) and value.is_meta), f"{func} has no device"
        return result


@contextlib.contextmanager
def devices_required():
    """Any tensor made without naming its device lands on `meta`, and is rejected."""
    torch.set_default_device("meta")
    try:
        with RejectMeta():
            yield
    finally:
        torch.set_default_device(None)


def make_runner(env, agent=None, limit=None, **kwargs):
    task, info = open_task(env, kwargs, (), limit)
    policy = Policy(agent or Agent("linear"), info.observation_space, info.action_space)
    return Recipe(task, policy, info, info.forgetful, None).real(CPU), policy


def runner_on(envs, limit, policy):
    info = EnvInfo(policy.observation_space, policy.action_space, None, limit, forgetful=True)
    return Runner(envs, info, policy, CPU)


def random_batch(policy, policies, seeds, training=True, shaping=None):
    size = Layout.of(policy.network).size
    parameters = torch.randn(policies, size, generator=torch.Generator().manual_seed(0))
    moments = Moments.empty(len(policy.normalizer.shift))
    return Batch.of(
        parameters,
        np.tile(seeds, (policies, 1)),
        moments,
        training=training,
        shaping=shaping or Shaping(),
    )


def plain_episode(policy, env, seed):
    """The loop that a user would write."""
    policy.reset()
    observation, _ = env.reset(seed=int(seed))
    total, done = 0.0, False
    while not done:
        observation, reward, terminated, truncated, _ = env.step(policy.act(observation))
        total, done = total + float(reward), terminated or truncated
    return total


def checkpoint(folder):
    return torch.load(Path(folder) / "checkpoint.pt", weights_only=True)


def saved_search(folder):
    """The state of the search that was in progress, with the run's counters."""
    portfolio = checkpoint(folder)["search"]
    return portfolio["searches"][0] | portfolio["run"]


def read_curves(folder):
    """Each tag's steps and values, as TensorBoard reads them."""
    with quiet_logging():
        reader = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    points = {tag: reader.Scalars(tag) for tag in reader.Tags()["scalars"]}
    return {
        tag: (np.array([p.step for p in series]), np.array([p.value for p in series]))
        for tag, series in points.items()
    }


def final_state(folder):
    """The handed-over weights and the search's mean, C and statistics, as one vector."""
    search = saved_search(folder)
    weights = torch.load(Path(folder) / "policy.pt", weights_only=True)["weights"].values()
    if "optimizer" in search:
        parts = [search["optimizer"]["mean"], search["optimizer"]["model"]["C"]]
    else:
        parts = [search["mean"], search["noise"]["deviations"], search["baseline"]["weights"]]
    parts.append(search["moments"]["mean"])
    return torch.cat([part.double().flatten() for part in (*weights, *parts)])


def start_command(*flags, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    return subprocess.Popen([*COMMAND, *map(str, flags)], env=environment, **pipes, **options)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return found


def child_processes():
    """All processes below this one, except the servers of `multiprocessing` and not their forks."""
    here = psutil.Process()
    servers = [p for p in here.children() if "from multiprocessing." in " ".join(p.cmdline())]
    return [p for p in here.children(recursive=True) if p not in servers]


class Killed(BaseException):
    pass


def in_pieces(search, every):
    """`search(tick)` is killed at every so many ticks.

    Returns its result, and the ticks passed, without the one by which each resumption checks f.
    """
    ticks = itertools.count(1)
    passed = []

    def tick():
        if next(ticks) % every == 0:
            raise Killed
        passed.append(None)

    for resumptions in range(1000):
        with contextlib.suppress(Killed):
            return search(tick), len(passed) - resumptions
    raise AssertionError("the search does not end")


def random_policy(agent, sees, does):
    policy, sees = Policy(agent, sees, does), copy.deepcopy(sees)
    sees.seed(0)
    observations = [sees.sample() for _ in range(40)]
    rows = np.array([spaces.flatten(sees, one) for one in observations[:4]], float)
    moments = Moments.of(rows)  # of so few that others get clipped
    policy.normalizer.set_moments(policy.traces.widened(moments) if agent.memory else moments)
    generator = torch.Generator().manual_seed(0)
    for parameter in policy.network.parameters():
        parameter.data.normal_(0, 0.4, generator=generator)
    return policy, observations


def flat(space, value):
    return np.hstack([np.ravel(part) for part in take_apart(space, value)]).astype(np.float32)


def compiled(header):
    source, library = header.with_suffix(".c"), header.with_suffix(".so")
    source.write_text(f'#include "{header.name}"\n' * 2)
    subprocess.run(["cc", *STRICT, "-shared", "-fPIC", source, "-o", library], check=True)
    return ctypes.CDLL(str(library))
