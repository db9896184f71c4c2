"""Workers as Ray actors."""

import contextlib
import copy
import logging
import os
import time
from concurrent.futures import Future
from typing import Any

import torch

from torchtpa.parallel.remote import CLOSING_SECONDS, RemoteHandler
from torchtpa.parallel.shipping import Bundle
from torchtpa.utils.errors import InputError, import_extra

RECOUNT_SECONDS = 5.0


class RayHandler(RemoteHandler):
    def __init__(self) -> None:
        torch.set_num_threads(1)

    def run(self, batch: Any) -> Any:
        # Ray's arrays are read-only, and torch warns of that.
        return super().run(copy.deepcopy(batch))


class Cluster:
    """A connection to Ray. One that the caller had already made is used, and left open."""

    def __init__(self, address: str) -> None:
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
        self.ray = import_extra("ray", "ray")
        self.ours = not self.ray.is_initialized()
        if self.ours:
            options = {"include_dashboard": False} if address == "local" else {}
            try:
                self.ray.init(address, logging_level=logging.ERROR, **options)
            except (OSError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"Ray cannot be reached at {address!r} ({error}). Start it with "
                    "`ray start --head`, or use --ray local."
                ) from error
        # Inside a placement group, as in a Tune trial, the group's CPUs are the ones to use.
        self.group = self.ray.util.get_current_placement_group()
        strategy = "SPREAD"
        if self.group is not None:
            strategies = import_extra("ray.util.scheduling_strategies", "ray")
            strategy = strategies.PlacementGroupSchedulingStrategy(self.group)
            if self._count() < 1:
                raise InputError(
                    "This task's placement group has no CPU left for a worker. Give it more, as "
                    "with tune.PlacementGroupFactory([{'CPU': 1}] * 3), or leave --ray out."
                )
        self.actor_class = self.ray.remote(num_cpus=1, scheduling_strategy=strategy)(RayHandler)
        self.counted = -RECOUNT_SECONDS, 0

    def cores(self) -> int:
        """Return the cluster's CPUs.

        They are counted again every few seconds, since nodes may join.
        """
        if time.monotonic() > self.counted[0] + RECOUNT_SECONDS:
            self.counted = time.monotonic(), max(1, self._count())
        return self.counted[1]

    def close(self) -> None:
        if self.ours:
            self.ray.shutdown()

    def _count(self) -> int:
        if self.group is None:
            return int(self.ray.cluster_resources().get("CPU", 0))
        own = self.ray.get_runtime_context().get_assigned_resources().get("CPU", 0)
        return int(sum(bundle.get("CPU", 0) for bundle in self.group.bundle_specs) - own)


class RayWorker:
    """A handle on a Ray actor, with the interface of `ProcessWorker`."""

    slow_start = "Ray may have no free CPU for it: see `ray status`."

    def __init__(self, cluster: Cluster, bundle: Bundle) -> None:
        self.ray = cluster.ray
        self.actor = cluster.actor_class.remote()
        self.started: Future[Any] = self.actor.start.remote(bundle).future()

    def submit(self, batch: Any) -> Future[Any]:
        return self.actor.run.remote(batch).future()

    def stop(self, gently: bool = False) -> None:
        if gently:
            with contextlib.suppress(Exception):
                self.actor.close.remote().future().result(CLOSING_SECONDS)
        self.ray.kill(self.actor)
