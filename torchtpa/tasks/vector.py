"""Any environment with Gymnasium's vector `reset` and `step`, in NumPy or in torch."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch.utils._pytree import tree_leaves, tree_map

from torchtpa.policies.actions import ActionDecoder
from torchtpa.policies.observations import flatten_batch
from torchtpa.policies.spaces import put_together, take_apart
from torchtpa.tasks.batched_env import Array, BatchedEnv
from torchtpa.tasks.episode_info import reward_terms
from torchtpa.tasks.vector_facts import (
    attribute,
    layers_of_vector,
    single_space,
    statistics_wrappers,
)
from torchtpa.utils import user_code
from torchtpa.utils.errors import InputError, warn

PRIVILEGED = "critic"  # Isaac Lab's and mjlab's group of observations that a robot cannot sense
# A row that is truncated three steps running was never reset. This is checked every 25 steps.
STUCK, CHECK_EVERY = 3, 25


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
        found, problem = attribute(env, "num_envs"), None
        is_single = found is None and isinstance(env, gym.Env)
        if is_single or not (hasattr(env, "reset") and hasattr(env, "step")):
            problem = (
                f"must return a vector environment, not {type(env).__name__}. "
                "Try gymnasium.make_vec(id, num_envs), or give a single environment as --env."
            )
        elif hasattr(env, "env_is_wrapped"):
            problem = (
                "gave a VecEnv of Stable-Baselines3, whose reset and step are not Gymnasium's. "
                "Use gymnasium.make_vec(id, num_envs), or give a single environment as --env."
            )
        elif found not in (None, rows):
            problem = f"was asked for {rows} copies and made {found}. Make as many as it is given."
        if problem:
            _close(env)
            raise InputError(f"{role} {problem}")
        return env


class VectorAdapter(BatchedEnv):
    """A user's vector environment as a `BatchedEnv`. Any autoreset mode will do."""

    costly_rows, drops_rows, resets_itself = True, False, True

    def __init__(
        self, task: VectorTask, rows: int, may_grow: bool, keep_groups: bool = False
    ) -> None:
        """Open the environment. Unless `keep_groups`, a critic's observations are left out."""
        self.task, self.rows, self.env = task, rows, task.make(rows)
        self.steps_unchecked = 0
        self.is_mid_call = self.has_given_mask = False
        self.observation_space = single_space(self.env, "observation", task.name)
        self.action_space = single_space(self.env, "action", task.name)
        space = self.observation_space
        groups = space.spaces if isinstance(space, gym.spaces.Dict) else {}
        if len(groups) > 1 and PRIVILEGED in groups and not keep_groups:
            warn(f"{task.name}'s {PRIVILEGED!r} observations are privileged, and left out.")
            kept = [(name, part) for name, part in groups.items() if name != PRIVILEGED]
            self.observation_space = gym.spaces.Dict(kept)
        self.decoder = ActionDecoder(self.action_space)
        mode = (getattr(self.env, "metadata", None) or {}).get("autoreset_mode")
        # Gymnasium's own environments state their mode. Other simulators reset within the step.
        mode = getattr(mode, "value", mode)
        self.mode_is_unknown = mode is None
        self.truncations: Array = 0  # for each row, how many steps running were truncated
        self.waits_for_reset = mode == "Disabled"
        self.spends_a_step_on_reset = mode == "NextStep"
        self.hides_last_observation = mode != "NextStep"
        if wrappers := statistics_wrappers(self.env):
            self.close()
            raise InputError(
                f"{' and '.join(wrappers)} keeps running statistics, which cannot be saved with "
                f"the policy. Leave it out of {task.name}: observations are normalised anyway, "
                "and the scale of rewards does not matter."
            )
        self.seeding = self._find_seeding()
        # Without a seed for each row, episodes would depend on when it grew. And simulators on a
        # device may hang when they are opened a second time.
        self.may_grow = may_grow and self.seeding == "each" and self.device is None

    def room(self, wanted: int, may_grow: bool) -> int:
        if may_grow and self.may_grow and wanted > self.rows:
            self.close()
            self.env, self.rows = self.task.make(wanted), wanted
        return min(wanted, self.rows)

    def reset(self, seeds: np.ndarray) -> Array:
        self.truncations = 0
        self.sums: dict[str, np.ndarray] = {}  # each reward term's sum over each row's episode
        self.goes_on: Array = True
        each = np.resize(seeds, self.rows).tolist()
        arguments = {"each": {"seed": each}, "all": {"seed": each[0]}, "none": {}}[self.seeding]
        return self._take(*self._call(self.env.reset, **arguments))

    def step(self, actions: Any) -> tuple[Array, Array, Array]:
        observations, rewards, terminated, truncated, info = self._call(self.env.step, actions)
        flat = self._take(observations, info)
        rewards, terminated, truncated = map(self._column, (rewards, terminated, truncated))
        ended = (terminated != 0) | (truncated != 0)
        self.truncated = ended & (terminated == 0)
        if self.device is None and isinstance(info, Mapping):
            self._add_terms(info, ended)
        if self.mode_is_unknown:
            self._require_resets(self.truncated)
        if self.waits_for_reset and ended.any():
            mask = self.mask
            flat = self._take(*self._call(self.env.reset, options={"reset_mask": ended}))
            if mask is not None:  # That info describes only the new episodes.
                mask[ended] = True if self.mask is None else self.mask[ended]
                self.mask = mask
            self.last_info = info
        return flat, rewards, ended

    def info(self, row: int) -> Mapping[str, Any]:
        own = _of_row(self.last_info, row)
        # A row that has reset itself within the step has its last info set aside.
        last = own["final_info"] if isinstance(own.get("final_info"), Mapping) else own
        return {**last, **{key: column[row] for key, column in self.sums.items()}}

    def close(self) -> None:
        *_, core = layers_of_vector(self.env)
        workers = core.processes if isinstance(core, gym.vector.AsyncVectorEnv) else []
        # After a signal, its own close would wait for replies that will never come.
        if workers and (self.is_mid_call or not all(worker.is_alive() for worker in workers)):
            for worker in workers:
                worker.kill()
                worker.join()
            core.closed = True
        _close(self.env)

    def _add_terms(self, info: Mapping[Any, Any], ended: np.ndarray) -> None:
        """Add this step's terms of the reward to each row's sums."""
        self.sums = {key: column * self.goes_on for key, column in self.sums.items()}
        self.goes_on, final = ~ended, info.get("final_info")
        for part in (info, final if isinstance(final, Mapping) else {}):
            for key in reward_terms(tuple(part)):
                column = np.asarray(part[key])
                if column.shape == ended.shape and column.dtype.kind in "fiu":
                    self.sums[key] = self.sums.get(key, 0.0) + column * part.get(f"_{key}", True)

    def _require_resets(self, truncated: Array) -> None:
        """Refuse an environment whose rows stay truncated, since nothing ever resets them."""
        self.truncations = (self.truncations + 1) * truncated
        self.steps_unchecked += 1
        if self.steps_unchecked >= CHECK_EVERY:  # A look waits for the device.
            self.steps_unchecked = 0
            if self.truncations.max() >= STUCK:
                raise InputError(
                    f"{self.task.name} does not reset a row whose episode has ended. Add a wrapper "
                    "that does, such as ManiSkillVectorEnv. If every episode is one step long, set "
                    'its metadata["autoreset_mode"].'
                )

    def _call(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self.is_mid_call = True
        result = method(*args, **kwargs)
        self.is_mid_call = False
        return result

    def _find_seeding(self) -> str:
        """Find out whether `reset` obeys a seed for each row, one for all, or none."""
        self.device: torch.device | None = None
        for seeding, seed in (("each", [1] * self.rows), ("all", 1)):
            try:
                with warnings.catch_warnings(action="ignore"):
                    first, again = (self._take(*self.env.reset(seed=seed)) for _ in range(2))
            except InputError:
                raise
            except Exception:
                # An error of the environment will be raised again in the first episode.
                continue
            if (first == (again[:1] if seeding == "each" else again)).all():
                return seeding
        return "none"

    def _take(self, observations: Any, info: Any) -> Array:
        self.last_info, self.mask = info, self._mask_in(info) if self.decoder.has_choices else None
        self.has_given_mask |= self.mask is not None
        parts = list(take_apart(self.observation_space, observations))
        self.device = parts[0].device if isinstance(parts[0], torch.Tensor) else None
        observations = put_together(self.observation_space, iter(parts))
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

    def _mask_in(self, info: Any) -> Array | None:
        """Return the action masks (rows, choices). A row that gives none may take any action."""
        if isinstance(info, Mapping):
            table = info.get("action_mask")
            if table is None or isinstance(table, torch.Tensor):
                return None if table is None else table.clone()
            if getattr(table, "dtype", object) != object and np.all(info.get("_action_mask", True)):  # noqa: E721
                return self.decoder.read_mask(table, (self.rows,))
        masks = [self.decoder.mask_in(_of_row(info, row)) for row in range(self.rows)]
        if all(mask is None for mask in masks):
            return None
        free = np.ones(sum(self.decoder.widths), bool)
        return np.array([free if mask is None else mask for mask in masks])

    def _column(self, values: Any) -> Array:
        """Copy one value for each row, because simulators write each step into the same arrays."""
        if self.device is None:
            column: Array = np.array(values)
        else:
            column = torch.as_tensor(values, device=self.device).detach().clone()
        column = column.reshape(self.rows, -1)
        if column.shape[1] != 1:
            raise InputError(
                f"{self.task.name}'s reward has {column.shape[1]} numbers. Combine them into one."
            )
        return column[:, 0]


def _of_row(info: Any, row: int) -> Mapping[Any, Any]:
    """Return one row's info, from a list of infos or from Gymnasium's dict of columns."""
    if not isinstance(info, Mapping):
        return info[row] if isinstance(info, list | tuple) and len(info) > row else {}
    found = {}
    for key, column in info.items():
        if str(key).startswith("_") or (f"_{key}" in info and not info[f"_{key}"][row]):
            continue
        if isinstance(column, Mapping):
            found[key] = _of_row(column, row)
        elif isinstance(column, list) or (isinstance(column, np.ndarray) and column.ndim):
            found |= {key: column[row]} if row < len(column) else {}
    return found


def _close(env: Any) -> None:
    getattr(env, "close", lambda: None)()
