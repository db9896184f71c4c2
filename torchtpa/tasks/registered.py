"""Whether a task is exactly a registered one. Only then do its threshold and its preset apply."""

from contextlib import closing
from numbers import Real
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from torchtpa.tasks.checks import same_trace, trace_of
from torchtpa.tasks.task import HARMLESS, Task, layers_of, time_limit_of


def unchanged_spec(task: Task, spec: EnvSpec | None) -> EnvSpec | None:
    """Return the registry's spec if the task is exactly that one, and else None.

    `spec` is what the built environment says of itself.
    """
    known = gym.registry.get(spec.id) if spec else None
    original = known or spec
    if original is None or task.wrappers or task.limit not in (None, original.max_episode_steps):
        return None
    if isinstance(task.source, str) or known is None:
        given = {name: value for name, value in task.kwargs.items() if name != "render_mode"}
        return original if repr(original.kwargs | given) == repr(original.kwargs) else None
    # A factory may have done anything to what `gym.make` gave it.
    try:
        (ours, our_trace), (theirs, their_trace) = map(_looks, (task, Task(known.id, known.id)))
    except Exception:
        return None
    return known if ours == theirs and same_trace(our_trace, their_trace) else None


def _looks(task: Task) -> tuple[Any, Any]:
    with closing(task.make()) as env:
        kinds = [type(layer) for layer in layers_of(env) if type(layer) not in HARMLESS]
        core: Any = env.unwrapped
        arguments = {
            name: value for name, value in core.spec.kwargs.items() if name != "render_mode"
        }
        numbers = {name: value for name, value in vars(core).items() if isinstance(value, Real)}
        return (kinds, time_limit_of(env), repr(arguments), numbers, set(vars(core))), trace_of(env)
