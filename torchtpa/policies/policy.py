"""`Policy`, which training returns, and opening one from its file."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchtpa.policies import spaces
from torchtpa.policies.agents import Agent
from torchtpa.policies.base import BasePolicy
from torchtpa.policies.export import export_policy, kind_of
from torchtpa.policies.file import (
    load_weights,
    policy_file,
    policy_record,
    read_policy_record,
    run_folder_of,
)
from torchtpa.utils import storage
from torchtpa.utils.errors import InputError


class Policy(BasePolicy):
    """A network with its observation statistics and spaces, from `train` or `load_policy`.

    Call `reset()` at the start of an episode and `act(observation)` at each step.

    Example:
        >>> import torchtpa
        >>> result = torchtpa.train("CartPole-v1", max_steps=2000, quiet=True)
        >>> result.policy.reset()
        >>> int(result.policy.act([0.0, 0.0, 0.1, 0.0])) in (0, 1)
        True
    """

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a file for `load_policy` and the commands, or policy.pt in an existing folder."""
        file = policy_file(path)
        file.parent.mkdir(parents=True, exist_ok=True)
        storage.save_record(file, "policy", policy_record(self))
        return file

    def export(
        self, path: str | os.PathLike[str], opset: int | None = None, *, name: str | None = None
    ) -> Path:
        """Write an ONNX model; or by the suffix, a `torch.export` program (.pt2) or C99 (.h).

        A C header defines `policy_act`, or with a `name` such as "left_leg", `left_leg_act`.
        """
        file = Path(path).expanduser()
        export_policy(self, file, kind_of(file), opset, name)
        return file


def load_policy(path: str | os.PathLike[str], *, agent: Any = None) -> Policy:
    """Open a run folder's policy, or a policy file, on the CPU. No code from the file is run.

    Args:
        path: a run folder or its policy.pt.
        agent: for a policy with your own network: "file.py:factory", the factory, or a module.

    Returns:
        The `Policy`.

    Raises:
        InputError: if the file cannot be read, or its network is your own and `agent` is missing.

    Example:
        >>> import torchtpa
        >>> result = torchtpa.train("CartPole-v1", max_steps=2000, quiet=True)
        >>> print(torchtpa.load_policy(result.run_dir).action_space)
        Discrete(2)
    """
    policy = restore_policy(read_policy_record(path), agent, str(path))
    policy.folder = run_folder_of(path)
    return policy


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
        policy.masked, policy.ignores_masks = record["masked"], record["ignores_masks"]
        policy.task, policy.withheld = record["task"], record["withheld"]
    return policy
