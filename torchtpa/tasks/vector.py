"""Any environment with Gymnasium's vector `reset` and `step`, in NumPy or in torch."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch.utils._pytree import tree_leaves, tree_map

from torchtpa import user_code
from torchtpa.errors import InputError
from torchtpa.policies.observations import flatten_batch
from torchtpa.policies.spaces import take_apart
from torchtpa.tasks.batched_env import Array, BatchedEnv


@dataclass(frozen=True)
class VectorTask:
    """A factory of a vector environment."""

    name: str
    factory: Callable[..., Any]
    kwargs: Mapping[str, Any]

    @classmethod
    def named(cls, source: Any, kwargs: Mapping[str, Any]) -> "VectorTask":
        factory = user_code.load(source) if isinstance(source, str) else source
        return cls(user_code.name_of(source), factory, kwargs)

    def make(self, rows: int) -> Any:
        role = "The vector environment's factory"
        user_code.require_arguments(self.factory, role, (rows,), dict(self.kwargs))
        env = self.factory(rows, **self.kwargs)
        found = getattr(env, "num_envs", None)
        if not (hasattr(env, "reset") and hasattr(env, "step")) or (
            found is None and isinstance(env, gym.Env)
        ):
            raise InputError(
                f"{role} must return a vector environment, not {type(env).__name__}. "
                "Try gymnasium.make_vec(id, num_envs), or give a single environment as --env."
            )
        if found not in (None, rows):
            _close(env)
            raise InputError(
                f"{role} was asked for {rows} copies and made {found}. Pass the number on."
            )
        return env


class VectorAdapter(BatchedEnv):
    """A user's vector environment as a `BatchedEnv`. Only the first episode of each row counts,
    so any autoreset mode will do.
    """

    costly_rows, drops_rows = True, False

    def __init__(self, task: VectorTask, rows: int, may_grow: bool) -> None:
        self.task, self.rows, self.may_grow = task, rows, may_grow
        self.env = task.make(rows)
        self.observation_space, self.action_space = map(self._space, ("observation", "action"))
        mode = (getattr(self.env, "metadata", None) or {}).get("autoreset_mode")
        self.resets_itself = getattr(mode, "value", mode) != "Disabled"
        self.takes_masks = isinstance(
            self.action_space, gym.spaces.Discrete | gym.spaces.MultiDiscrete
        )
        self.seeding = self._find_seeding()

    def grow(self, rows: int) -> None:
        if self.may_grow and rows > self.rows:
            _close(self.env)
            self.env, self.rows = self.task.make(rows), rows

    def room(self, wanted: int) -> int:
        return min(wanted, self.rows)

    def reset(self, seeds: np.ndarray) -> Array:
        each = np.resize(seeds, self.rows).tolist()
        arguments = {"each": {"seed": each}, "all": {"seed": each[0]}, "none": {}}[self.seeding]
        return self._take(*self.env.reset(**arguments))

    def step(self, actions: Any) -> tuple[Array, Array, Array]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        flat = self._take(observations, info)
        rewards, terminated, truncated = map(self._column, (rewards, terminated, truncated))
        ended = (terminated != 0) | (truncated != 0)
        if not self.resets_itself and ended.any():
            self.env.reset(options={"reset_mask": ended})
        return flat, rewards, ended

    def info(self, row: int) -> Mapping[str, Any]:
        # A row that has reset itself within the step has its last info set aside.
        final = self.last_info.get("final_info")
        return _of_row(final, row) if isinstance(final, Mapping) else _of_row(self.last_info, row)

    def close(self) -> None:
        _close(self.env)

    def _space(self, role: str) -> gym.Space:
        for name in (f"single_{role}_space", f"{role}_space"):
            if isinstance(space := getattr(self.env, name, None), gym.Space):
                return space
        raise InputError(f"{self.task.name} has no single_{role}_space. Set one, for one row.")

    def _find_seeding(self) -> str:
        """Whether `reset` obeys a seed for each row, one for all, or none."""
        for seeding, seed in (("each", [1] * self.rows), ("all", 1)):
            try:
                with warnings.catch_warnings(action="ignore"):
                    first, again = (self._take(*self.env.reset(seed=seed)) for _ in range(2))
            except InputError:
                raise
            except Exception:  # a fault of its own comes again, in the first episode
                continue
            if (first == (again[:1] if seeding == "each" else again)).all():
                return seeding
        return "none"

    def _take(self, observations: Any, info: Any) -> Array:
        self.last_info = info if isinstance(info, Mapping) else {}
        self.mask = self.last_info.get("action_mask") if self.takes_masks else None
        first = next(take_apart(self.observation_space, observations))
        self.device = first.device if isinstance(first, torch.Tensor) else None
        if self.device is None:
            observations = tree_map(lambda part: torch.from_numpy(np.array(part)), observations)
        try:
            flat = flatten_batch(self.observation_space, observations)
        except ValueError as error:
            raise InputError(
                f"{self.task.name} does not keep to its observation space: {error}"
            ) from None
        if len(tree_leaves(observations)[0]) != self.rows:
            raise InputError(
                f"{self.task.name} gave {len(flat)} rows, not the {self.rows} asked for."
            )
        return flat.numpy() if self.device is None else flat.detach()

    def _column(self, values: Any) -> Array:
        """A copy, because simulators write each step into the same arrays."""
        if self.device is None:
            column: Array = np.array(values).reshape(self.rows, -1)
        else:
            column = (
                torch.as_tensor(values, device=self.device).detach().clone().reshape(self.rows, -1)
            )
        if column.shape[1] != 1:
            raise InputError(
                f"{self.task.name}'s reward has {column.shape[1]} numbers. Add them up to one."
            )
        return column[:, 0]


def _of_row(info: Mapping[Any, Any], row: int) -> dict[Any, Any]:
    """Gymnasium marks under `_key` which rows have a `key`."""
    found = {}
    for key, column in info.items():
        if str(key).startswith("_") or (f"_{key}" in info and not info[f"_{key}"][row]):
            continue
        if isinstance(column, Mapping):
            found[key] = _of_row(column, row)
        elif isinstance(column, np.ndarray) and column.ndim and row < len(column):
            found[key] = column[row]
    return found


def _close(env: Any) -> None:
    getattr(env, "close", lambda: None)()
