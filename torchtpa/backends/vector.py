"""Train on a user's vector environment. It scores too, unless there is a real one beside it."""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass

from torchtpa.backends.base import Backend, Job
from torchtpa.devices import CPU
from torchtpa.errors import InputError
from torchtpa.policies.spaces import same_shapes
from torchtpa.rollouts.interface import Batch, Outcome, Rollouts
from torchtpa.rollouts.lockstep import LockstepPlayer
from torchtpa.tasks.vector import VectorSims
from torchtpa.workers.crew import Crew

WITHOUT_SEEDS = {
    "all": "takes one seed for all its rows, so candidates meet different episodes",
    "none": "takes no seed in reset, so candidates meet different episodes, and neither a run nor "
    "its resumption repeats exactly",
}


def prepare(job: Job, crew: Crew, stack: ExitStack) -> Backend:
    sims = job.vector
    if sims is None:
        raise InputError("--backend vector needs --vector-env file.py:make, which takes num_envs.")
    for role in ("observation_space", "action_space"):
        if not same_shapes(getattr(sims, role), getattr(job.facts, role)):
            raise InputError(
                f"{sims.task.name} has the {role} {getattr(sims, role)}, but {job.name} has "
                f"{getattr(job.facts, role)}. Make them the same task, or leave --env out."
            )
    if job.task is None and crew.ray is not None:
        raise InputError("A vector environment runs in this process. Leave --ray out.")
    if sims.seeding in WITHOUT_SEEDS:
        warnings.warn(
            f"{sims.task.name} {WITHOUT_SEEDS[sims.seeding]}. "
            "Where luck matters, raise --episodes.",
            stacklevel=1,
        )
    player = job.lockstep_player(sims, job.device)
    real = None if job.task is None else job.real_rollouts(crew, CPU, stack)
    rollouts = VectorRollouts(sims, player, real)
    return Backend("vector", f"on the vector environment {sims.task.name}", rollouts, rollouts)


@dataclass
class VectorRollouts:
    sims: VectorSims
    player: LockstepPlayer
    real: Rollouts | None

    def run(self, batch: Batch) -> Outcome:
        if batch.training:
            self.sims.grow(len(batch.seeds))
        return (self.real if batch.reported and self.real else self.player).run(batch)

    def close(self) -> None:
        pass  # each part is closed by whoever opened it
