"""policy.pt: a whole policy as tensors and plain values."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from gymnasium import Space

from torchtpa.policies import spaces
from torchtpa.policies.agents import Agent
from torchtpa.policies.observations import Moments
from torchtpa.policies.policy import Policy
from torchtpa.utils import storage
from torchtpa.utils.errors import InputError

POLICY_FILE = "policy.pt"


def load_policy(path: str | os.PathLike[str], *, agent: Any = None, env: Any = None) -> Policy:
    """Open a run folder's policy, or a policy file, on the CPU. No code from the file is run.

    Args:
        path: a run folder or its policy.pt.
        agent: for a policy with your own network: "file.py:factory", the factory, or a module.
        env: never needed, because the file holds the spaces. It is accepted so that the `agent`
            and `env` of a run can be passed alike to everything that opens it.
    """
    return restore_policy(read_policy_record(path), agent, str(path))


def policy_file(path: str | os.PathLike[str]) -> Path:
    given = Path(path).expanduser()
    return given / POLICY_FILE if given.is_dir() else given


def read_policy_record(path: str | os.PathLike[str]) -> dict[str, Any]:
    return storage.load_record(policy_file(path), "policy")


def policy_record(policy: Policy) -> dict[str, Any]:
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


def save_policy(policy: Policy, path: str | os.PathLike[str]) -> Path:
    file = policy_file(path)
    file.parent.mkdir(parents=True, exist_ok=True)
    storage.save_record(file, "policy", policy_record(policy))
    return file


def restore_policy(record: dict[str, Any], agent: Any, origin: str) -> Policy:
    with storage.reading(origin):
        stored = Agent(**record["agent"])
        both = spaces.rebuild(record["observation_space"]), spaces.rebuild(record["action_space"])
        policy = Policy(stored, *both) if stored.is_preset else None
    if policy is None:
        if agent is None or Agent(agent).is_preset:
            raise InputError(
                f"{origin} uses your own network ({stored.source}), and opening a run never "
                "imports code by itself. Name it again with --agent file.py:factory, or agent=."
            )
        policy = Policy(replace(stored, source=agent), *both)
    load_weights(policy, record, origin)
    with storage.reading(origin):
        policy.masked, policy.task = record["masked"], record["task"]
    return policy


def load_weights(policy: Policy, record: dict[str, Any], origin: str) -> None:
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
    """A policy fits another task only if each of its inputs and outputs has a place there."""

    for role, has in (("observation", observation), ("action", action)):
        had = spaces.rebuild(record[f"{role}_space"])
        if not spaces.same_shapes(had, has):
            raise InputError(
                f"The policy in {origin} has the {role} space {had}, but this environment has "
                f"{has}. Use the --env, --env-kwargs and --wrappers that it was trained with."
            )
