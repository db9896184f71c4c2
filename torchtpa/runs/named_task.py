"""Open the task that a run's settings name, to train on it or to score a policy."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from torchtpa.policies.hidden_state import hidden_memory
from torchtpa.policies.policy import Policy
from torchtpa.policies.spaces import same_bounds, same_shapes
from torchtpa.rollouts.recipe import Recipe
from torchtpa.settings.schema import SMALLEST_DEFAULT_POPSIZE, Settings
from torchtpa.tasks.checks import check_task
from torchtpa.tasks.opening import open_task, vector_facts
from torchtpa.tasks.task import EnvInfo, Task
from torchtpa.tasks.vector import PRIVILEGED, VectorAdapter, VectorTask
from torchtpa.utils.errors import InputError

# These settings do not reach the task of `eval_env`.
OF_TRAINING = {"vector_env", "tensor_env", "eval_env", "curriculum", "reuse_envs", "backend"}


@dataclass(frozen=True)
class NamedTask:
    """The task that the settings name, opened and checked."""

    name: str
    task: Task | None  # None where a vector environment is all there is
    info: EnvInfo
    vector: VectorAdapter | None
    reuse_envs: bool
    copies: int | None

    def require_fit(self, policy: Policy) -> None:
        if name := hidden_memory(policy):
            raise InputError(
                f"The network keeps memory in its own {name!r}, which all episodes and candidates "
                "would share. Give it initial_state() and forward(x, state) -> (y, state) instead."
            )
        if self.info.team and policy.is_recurrent:
            raise InputError(
                f"The agents of {self.name} would share a recurrent policy's state. Use a "
                "feed-forward one, with --memory if it needs any."
            )

    def recipe(self, policy: Policy) -> Recipe | None:
        if self.task is None:
            return None
        return Recipe(self.task, policy, self.info, self.reuse_envs, self.copies)


def scored_task(settings: dict[str, Any], has_own_limit: bool = False) -> dict[str, Any]:
    """Return the settings, with any `eval_env` in the place of the task that is trained on."""
    if settings.get("eval_env") is None:
        return settings
    of_training = {*OF_TRAINING, "max_episode_steps"} if has_own_limit else OF_TRAINING
    kept = {name: value for name, value in settings.items() if name not in of_training}
    return type(settings)(kept | {"env": settings["eval_env"], "env_kwargs": {}, "wrappers": ()})


def open_named(s: Settings, stack: ExitStack, record: dict[str, Any] | None = None) -> NamedTask:
    """Open the task that the settings name.

    `record` is that of a stored policy, which must get the observations that it knows.
    """
    vector = None
    if s.vector_env is not None and (s.env is None or s.backend in ("auto", "vector")):
        rows = ((s.popsize or SMALLEST_DEFAULT_POPSIZE) + 2) * (s.episodes or 1)  # with the probes
        rows = s.copies or (rows if s.fitness == "episode" else SMALLEST_DEFAULT_POPSIZE)
        recipe = VectorTask.named(s.vector_env, s.env_kwargs)
        known = record["observation_space"].get("keys", ()) if record else ()
        vector = VectorAdapter(
            recipe, rows, s.copies is None, s.env is not None or PRIVILEGED in known
        )
        stack.callback(vector.close)
        if s.env is None:
            info = vector_facts(vector, s.max_episode_steps)
            return NamedTask(recipe.name, None, info, vector, True, s.copies)
    task, info = open_task(s.env, s.env_kwargs, s.wrappers, s.max_episode_steps)
    info = check_task(task, info, s.copies)
    reuse_envs = not info.needs_new_copies if s.reuse_envs is None else s.reuse_envs
    return NamedTask(task.name, task, info, vector, reuse_envs, 1 if info.alone else s.copies)


def open_scored(s: Settings, named: NamedTask, stack: ExitStack) -> tuple[Settings, NamedTask]:
    """Open the task that policies are evaluated on.

    Return the settings that name it, and the task.
    """
    if s.eval_env is None:
        return s, named
    backend = "gymnasium" if s.backend == "gymnasium" else "auto"
    # Training's time limit serves only an environment that has none.
    has_own_limit = (
        s.max_episode_steps is not None and not open_task(s.eval_env, {}, (), None)[1].capped
    )
    s = Settings(**scored_task(vars(s), has_own_limit), backend=backend)
    scored = open_named(s, stack)
    for role in ("observation_space", "action_space"):
        ours, theirs = getattr(named.info, role), getattr(scored.info, role)
        agree = same_shapes(ours, theirs)
        if not agree or (role == "action_space" and not same_bounds(ours, theirs)):
            raise InputError(
                f"--eval-env has the {role} {theirs}, but training has {ours}. It is used as it "
                "is, so give a factory that adds any wrappers and arguments."
            )
    return replace(s, reuse_envs=scored.reuse_envs, copies=scored.copies), scored
