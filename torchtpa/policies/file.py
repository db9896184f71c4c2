"""policy.pt: a whole policy as tensors and plain values."""

import os
from pathlib import Path, PureWindowsPath
from typing import Any

import torch
from gymnasium import Space
from torch import nn

from torchtpa.policies import spaces
from torchtpa.policies.actions import ActionDecoder, BoxHead
from torchtpa.policies.agents import PRESETS
from torchtpa.policies.base import BasePolicy
from torchtpa.policies.observations import Moments
from torchtpa.utils import storage
from torchtpa.utils.errors import InputError
from torchtpa.utils.user_code import names_file

POLICY_FILE = "policy.pt"
# These settings may hold keys and paths, so they stay in the run folder's config.toml.
PRIVATE = ("env_kwargs", "wrappers")


def policy_file(path: str | os.PathLike[str]) -> Path:
    given = Path(path).expanduser()
    return given / POLICY_FILE if given.is_dir() else given


def run_folder_of(path: str | os.PathLike[str]) -> Path | None:
    """Return the folder whose policy.pt this is, or None for a file of another name."""
    file = policy_file(path)
    return file.resolve().parent if file.name == POLICY_FILE else None


def read_policy_record(path: str | os.PathLike[str] | BasePolicy) -> dict[str, Any]:
    if isinstance(path, BasePolicy):
        return policy_record(path)
    return storage.load_record(policy_file(path), "policy")


def policy_record(policy: BasePolicy) -> dict[str, Any]:
    """Return what acting needs and the task's name, without a path or argument of the user's."""
    task = {n: _without_folder(value) for n, value in policy.task.items() if n not in PRIVATE}
    return {
        "agent": policy.agent | {"source": _without_folder(policy.agent["source"])},
        "weights": {
            name: value.to("cpu", copy=True) for name, value in policy.network.state_dict().items()
        },
        "statistics": policy.normalizer.moments.state_dict(),
        "observation_space": spaces.describe(policy.observation_space),
        "action_space": spaces.describe(policy.action_space),
        "masked": policy.masked,
        "ignores_masks": policy.ignores_masks,
        "task": task,
        "withheld": [name for name in PRIVATE if policy.task.get(name) or name in policy.withheld],
    }


def _without_folder(value: Any) -> Any:
    return PureWindowsPath(value).name if names_file(value) else value  # It splits at / and at \.


def load_weights(policy: BasePolicy, record: dict[str, Any], origin: str) -> None:
    """Give `policy` the stored weights and observation statistics."""
    with storage.reading(origin):
        require_same_shapes(record, policy.observation_space, policy.action_space, origin)
        weights, moments = record["weights"], Moments.from_state_dict(record["statistics"])
        if policy.traces is not None and not record["agent"].get("memory"):
            # The traces come after the observation, and have no say at first.
            first, added = "layers.0.weight", policy.traces.inputs - policy.traces.observed
            if first in weights:
                weights = weights | {first: nn.functional.pad(weights[first], (0, added))}
            moments = policy.traces.widened(moments)
        try:
            policy.network.load_state_dict(weights)
        except RuntimeError as error:
            detail = " ".join(str(error).split()[6:])
            raise InputError(
                f"The weights in {origin} do not fit this network. Use the agent that they were "
                f"trained with. ({detail})"
            ) from None
        policy.normalizer.set_moments(moments)


@torch.no_grad()
def keep_actions(policy: BasePolicy, record: dict[str, Any], origin: str) -> None:
    """Make loaded weights give the actions that they gave, under this task's other bounds.

    Outputs span the bounds, so the last layer is scaled. What the old bounds clipped is not kept.
    """
    had = spaces.rebuild(record["action_space"])
    if spaces.same_bounds(had, policy.action_space):
        return
    network = policy.network
    last: Any = [part for part in network.modules() if isinstance(part, nn.Linear)][-1:]
    is_affine = policy.agent["source"] in PRESETS and getattr(network, "squash", None) is None
    if not (is_affine and policy.agent["bias"]):
        raise InputError(
            f"The policy in {origin} has the action space {had}, and this network cannot be "
            f"rescaled to {policy.action_space}. Give the task its old bounds with "
            "gymnasium.wrappers:RescaleAction."
        )
    weights, biases = (p.split(policy.decoder.widths) for p in (last[0].weight, last[0].bias))
    heads = ActionDecoder(had).heads, policy.decoder.heads
    for old, new, weight, bias in zip(*heads, weights, biases, strict=True):
        if isinstance(old, BoxHead) and isinstance(new, BoxHead):
            scale = new.scale.where(new.scale != 0, 1)
            weight.mul_((old.scale / scale)[:, None])
            bias.copy_((bias * old.scale + old.offset - new.offset) / scale)


def require_same_shapes(
    record: dict[str, Any], observation: Space, action: Space, origin: str
) -> None:
    """Refuse a task in which some input or output of the policy has no place."""
    for role, has in (("observation", observation), ("action", action)):
        had = spaces.rebuild(record[f"{role}_space"])
        if not spaces.same_shapes(had, has):
            raise InputError(
                f"The policy in {origin} has the {role} space {had}, but this environment has "
                f"{has}. Use the --env, --env-kwargs and --wrappers that it was trained with."
            )
