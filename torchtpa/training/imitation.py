"""Fit a policy to a user's controller, before the search improves it on the reward.

The controller drives at first. Then the network does, while the controller says what it would have
done, so that the network also learns the states to which its own errors lead (DAgger).
"""

import copy
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchtpa.optimize.module import optimize_module
from torchtpa.policies.observations import Moments
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.seeds import RANGE, Purpose, episode_seeds
from torchtpa.runs.controller import Controller, steps_of
from torchtpa.settings.schema import Settings
from torchtpa.tasks.team import agent_in_turn

# Each round plays this many steps, or fewer if all rounds would take over this share of the budget.
ROUNDS, STEPS, SHARE = 6, 2500, 0.25
# It then fits the network in this many evaluations, on batches of this size.
EVALUATIONS, BATCH = 1500, 256


def imitate(policy: Policy, controller: Controller, s: Settings) -> int:
    """Give the policy weights and statistics with which it acts alike. Return the steps played."""
    steps = max(2, min(STEPS, int(SHARE * s.max_steps / ROUNDS)))
    lessons, generator = _Lessons(policy, controller), torch.Generator().manual_seed(s.seed)
    for number in range(ROUNDS):
        # These seeds are far from the candidates'.
        seeds = episode_seeds(s.seed, Purpose.TRAINING, RANGE // 4 + number * steps, steps)
        lessons.collect(seeds, steps, controller_drives=not number)
        inputs, wanted = torch.cat(lessons.inputs), torch.stack(lessons.wanted)
        if not policy.normalizer.moments.is_raw:
            policy.normalizer.set_moments(Moments.of(inputs.numpy()))
        order = torch.randperm(len(inputs), generator=generator, device="cpu")
        x = policy.normalizer(inputs)
        batches = [(x[rows], wanted[rows]) for rows in order.tensor_split(1 + len(x) // BATCH)]
        optimize_module(
            policy.network,
            lessons.errors,
            data=batches,
            method="layerwise",
            max_evals=EVALUATIONS,
            seed=s.seed + number,
        )
    return len(lessons.inputs)


class _Lessons:
    """The network's raw inputs in the states that were reached, with the outputs it should give."""

    def __init__(self, policy: Policy, controller: Controller) -> None:
        self.policy, self.controller = policy, controller
        self.inputs: list[Tensor] = []
        self.wanted: list[Tensor] = []
        # The outputs map -1 and 1 to an action's bounds, or to "no" and "yes" if it is discrete.
        of_outputs = policy.decoder.for_each_output
        self.offset, scale = of_outputs("offset", 0.5), of_outputs("scale", 0.5)
        self.scale, self.is_bounded = scale.where(scale > 0, 1), of_outputs("is_bounded", True)

    def collect(self, seeds: np.ndarray, steps: int, controller_drives: bool) -> None:
        end = len(self.inputs) + steps
        for env, seed in self.controller.environments(seeds):
            self.controller.reset()
            self.env, self.controller_drives = env, controller_drives
            self.states: dict[Any, Any] = defaultdict(lambda: self.policy.initial_state(1))
            if any(len(self.inputs) >= end for _ in steps_of(env, seed, self._act)):
                return

    def errors(self, network: torch.nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
        """Return each example's squared error. Going beyond a bound that was wanted is none."""
        x, wanted = batch
        misses = self.policy.convention.call_on_batch(network, x, [])[0] - wanted
        is_beyond = self.is_bounded & (wanted.abs() >= 1) & (misses * wanted > 0)
        return misses.masked_fill(is_beyond, 0).square().sum(1)

    @torch.no_grad()
    def _act(self, observation: Any, info: Any) -> Any:
        policy, agent = self.policy, agent_in_turn(self.env)
        flat = _flat(policy.observation_space, observation)
        inputs = policy.raw_inputs(flat[None], self.states[agent])
        action = self.controller.act(copy.deepcopy(observation))
        self.inputs.append(inputs)
        done = _flat(policy.action_space, action)
        self.wanted.append(((done - self.offset) / self.scale).float())
        if not self.controller_drives:
            outputs = policy.convention.call(policy.network, policy.normalizer(inputs)[0], [])[0]
            mask = None if policy.ignores_masks else policy.decoder.mask_in(info)
            action = policy.decoder.for_env(outputs[None], mask)[0]
            done = _flat(policy.action_space, action)
        if policy.traces is not None:
            self.states[agent] = [policy.traces.after(inputs, done[None])]
        return action


def _flat(space: spaces.Space, value: Any) -> Tensor:
    return torch.from_numpy(np.array(spaces.flatten(space, value), float))
