"""A runner's copies of an environment: built when needed, and kept if they may be reused."""

import pickle
import time

import gymnasium as gym

from torchtpa.policies.policy import Policy
from torchtpa.policies.spaces import same_shapes
from torchtpa.tasks.task import Task, try_make
from torchtpa.utils.errors import InputError


class Copies:
    """A pool of environments, for one stage of a curriculum at a time."""

    def __init__(self, task: Task, policy: Policy, reuse: bool) -> None:
        self.task, self.policy, self.reuse = task, policy, reuse
        self.idle: list[gym.Env] = []
        self.stage = b""
        self.of_this_stage: set[int] = set()  # the `id` of each copy that was built for this stage
        self.seconds = 0.0  # the time spent on building and closing copies

    def enter(self, stage: bytes) -> None:
        """Begin a curriculum's stage.

        Environments in use finish their episodes, and are then closed.
        """
        if stage != self.stage:
            self.close()
            self.stage, self.of_this_stage = stage, set()

    def borrow(self) -> gym.Env:
        if self.idle:
            return self.idle.pop()
        began = time.perf_counter()
        env = self._for_stage() if self.stage else self.task.make()
        self.seconds += time.perf_counter() - began
        self.of_this_stage.add(id(env))
        return env

    def give_back(self, env: gym.Env, usable: bool = True) -> None:
        if self.reuse and usable and id(env) in self.of_this_stage:
            self.idle.append(env)
            return
        self.of_this_stage.discard(id(env))
        began = time.perf_counter()
        env.close()
        self.seconds += time.perf_counter() - began

    def close(self) -> None:
        while self.idle:
            self.give_back(self.idle.pop(), usable=False)

    def _for_stage(self) -> gym.Env:
        keywords = pickle.loads(self.stage)
        try:
            env = try_make(self.task, **keywords)
        except InputError as error:
            raise InputError(f"The curriculum gave {', '.join(keywords)}. {error}") from error
        for role in ("observation_space", "action_space"):
            if not same_shapes(getattr(env, role), getattr(self.policy, role)):
                env.close()
                raise InputError(
                    f"The curriculum changes the {role} from {getattr(self.policy, role)} to "
                    f"{getattr(env, role)}, but one policy must fit all stages. Pad it to one size."
                )
        return env
