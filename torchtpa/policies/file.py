"""policy.pt: a whole policy as tensors and plain values."""

import os
from pathlib import Path
from typing import Any

from gymnasium import Space

from torchtpa.policies import spaces
from torchtpa.policies.base import BasePolicy
from torchtpa.policies.observations import Moments
from torchtpa.utils import storage
from torchtpa.utils.errors import InputError

POLICY_FILE = "policy.pt"


def policy_file(path: str | os.PathLike[str]) -> Path:
    given = Path(path).expanduser()
    return given / POLICY_FILE if given.is_dir() else given


def read_policy_record(path: str | os.PathLike[str] | BasePolicy) -> dict[str, Any]:
    if isinstance(path, BasePolicy):
        return policy_record(path)
    return storage.load_record(policy_file(path), "policy")


def policy_record(policy: BasePolicy) -> dict[str, Any]:
    return {
        "agent": policy.agent,
        "weights": {
            name: value.to("cpu", copy=True) for name, value in policy.network.state_dict().items()
        },
        "statistics": policy.normalizer.moments.state_dict(),
        "observation_space": spaces.describe(policy.observation_space),
        "action_space": spaces.describe(policy.action_space),
        "masked": policy.masked,
        "task": policy.task,
    }


def load_weights(policy: BasePolicy, record: dict[str, Any], origin: str) -> None:
    """Give `policy` the stored weights and observation statistics."""
    with storage.reading(origin):
        require_same_shapes(record, policy.observation_space, policy.action_space, origin)
        try:
            policy.network.load_state_dict(record["weights"])
        except RuntimeError as error:
            detail = " ".join(str(error).split()[6:])
            raise InputError(
                f"The weights in {origin} do not fit this network. Use the agent that they were "
                f"trained with. ({detail})"
            ) from None
        policy.normalizer.set_moments(Moments.from_state_dict(record["statistics"]))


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
