"""A PettingZoo parallel environment as a Gymnasium one, for a policy that all its agents share."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np

from torchtpa.policies.spaces import same_shapes
from torchtpa.utils.errors import InputError

SUCCESS_KEYS = ("is_success", "success")  # the keys of `info` that report success


def is_multi_agent(env: Any) -> bool:
    """Tell from its methods whether this is a PettingZoo environment, without importing that."""
    return all(callable(getattr(env, f"{role}_space", None)) for role in ("observation", "action"))


def agent_in_turn(env: gym.Env) -> Any:
    """Return the agent whose observation a team has just given, or None for any other task."""
    return env.unwrapped.in_turn if isinstance(env.unwrapped, Team) else None


class Team(gym.Env):
    """An adapter that asks the agents for their actions one at a time.

    The last agent's step moves them all, and earns the sum of all their rewards.
    """

    def __init__(self, env: Any, limit: int | None) -> None:
        """Wrap a parallel environment. `limit` counts the moves of the whole team."""
        if hasattr(env, "agent_iter"):
            raise InputError(
                "This PettingZoo environment has agents that take turns. Use its parallel_env."
            )
        self.env, self.limit = env, limit or math.inf
        if not getattr(env, "possible_agents", None):
            env.reset(seed=0)
        first, *others = getattr(env, "possible_agents", None) or env.agents
        self.observation_space = env.observation_space(first)
        self.action_space = env.action_space(first)
        self.size, self.known = 1 + len(others), {first}
        self._require_alike(others)
        about = dict(getattr(env, "metadata", {}))
        self.metadata = about | {"render_fps": (about.get("render_fps") or 30) * self.size}
        self.was_cut = False  # whether `limit` ended the last episode

    @property
    def render_mode(self) -> str | None:
        return getattr(self.env, "render_mode", None)

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        getattr(self.env, "unwrapped", self.env).render_mode = mode

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self.moves, self.was_cut = 0, False
        self.latest: dict[Any, dict[str, Any]] = {}  # the last info of each agent that has played
        self.observations, self.infos = self.env.reset(seed=seed, options=options)
        self._line_up(list(self.env.agents))
        return self._shown()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.actions[self.agents[len(self.actions)]] = action
        if len(self.actions) < len(self.agents):
            observation, info = self._shown()
            return observation, 0.0, False, False, info
        last = self.observations[self.agents[-1]]
        self.observations, rewards, terminated, truncated, self.infos = self.env.step(self.actions)
        self.moves += 1
        for agent, own in self.infos.items():
            self.latest.setdefault(agent, {}).update(_items(own))
        reward = sum(map(float, rewards.values()))
        going = [a for a in self.env.agents if not (terminated.get(a) or truncated.get(a))]
        if not going:
            timed_out = any(map(bool, truncated.values()))
            observation = self.observations.get(self.agents[-1], last)
            return observation, reward, not timed_out, timed_out, self._of_team()
        self._line_up(going)
        self.was_cut = self.moves >= self.limit
        observation, info = self._shown()
        return observation, reward, False, self.was_cut, self._of_team() if self.was_cut else info

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()

    def _of_team(self) -> dict[str, Any]:
        """Return the episode's last info, with each number averaged over the agents that give it.

        The team succeeds only if all its agents do.
        """
        own, info = list(self.latest.values()), dict[str, Any]()
        for key in dict.fromkeys(key for one in own for key in one):
            values = [one[key] for one in own if key in one]
            if key in SUCCESS_KEYS:
                info[key] = all(bool(one.get(key)) for one in own)
            elif all(isinstance(value, Real | np.bool_) for value in values):
                info[key] = sum(map(float, values)) / len(values)
            else:
                info[key] = values[-1]
        return info

    def _line_up(self, agents: list[Any]) -> None:
        self._require_alike(agents)
        self.agents = agents
        self.actions: dict[Any, Any] = {}

    def _shown(self) -> tuple[Any, dict[str, Any]]:
        """Return the observation and info of the agent whose action is wanted next."""
        agent = self.in_turn = self.agents[len(self.actions)]
        observation, info = self.observations[agent], dict(_items(self.infos.get(agent)))
        if isinstance(observation, Mapping) and "action_mask" in observation:
            info.setdefault("action_mask", observation["action_mask"])
        return observation, info

    def _require_alike(self, agents: list[Any]) -> None:
        for agent in (agent for agent in agents if agent not in self.known):
            sees, does = self.env.observation_space(agent), self.env.action_space(agent)
            if not same_shapes(sees, self.observation_space) or does != self.action_space:
                raise InputError(
                    f"All agents share one policy, but {agent!r} has the spaces {sees} and {does}, "
                    f"where the first has {self.observation_space} and {self.action_space}. Pad "
                    "them alike in the factory, as SuperSuit's wrappers do."
                )
            self.known.add(agent)


def _items(info: Any) -> Any:
    return info.items() if isinstance(info, Mapping) else ()
