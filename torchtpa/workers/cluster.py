"""Workers as Ray actors."""

import copy
import logging
import os
from concurrent.futures import Future
from typing import Any

from torchtpa.errors import InputError, import_extra
from torchtpa.rollouts.interface import Batch, Outcome
from torchtpa.workers.remote import Failure, RemotePlayer
from torchtpa.workers.shipping import Parcel


class RayPlayer(RemotePlayer):
    def run(self, batch: Batch | None) -> Outcome | Failure | None:
        return super().run(copy.deepcopy(batch))  # Ray's arrays are read-only, which torch warns of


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
        self.actor_class = self.ray.remote(num_cpus=1, scheduling_strategy="SPREAD")(RayPlayer)

    def cores(self) -> int:
        return max(1, int(self.ray.cluster_resources().get("CPU", 1)))

    def close(self) -> None:
        if self.ours:
            self.ray.shutdown()


class RayWorker:
    def __init__(self, cluster: Cluster, parcel: Parcel) -> None:
        self.ray = cluster.ray
        self.actor = cluster.actor_class.remote()
        self.started: Future[Any] = self.actor.start.remote(parcel).future()

    def submit(self, batch: Batch | None) -> Future[Any]:
        return self.actor.run.remote(batch).future()

    def stop(self) -> None:
        self.ray.kill(self.actor)
