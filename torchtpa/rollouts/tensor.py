"""Play a whole batch at once on a tensor environment, without leaving the device."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from torchtpa.devices import precise_dtype
from torchtpa.policies.observations import Moments, flatten_batch
from torchtpa.policies.policy import Policy
from torchtpa.policies.spaces import put_together
from torchtpa.rollouts.actor import make_actor
from torchtpa.rollouts.interface import Batch, EpisodeError, Outcome, Shaping
from torchtpa.tasks.classic import TensorEnv

STRETCH = 25  # steps between two looks from the host; the bookkeeping is done once for them all


class TensorPlayer:
    def __init__(
        self, env: TensorEnv, limit: int, policy: Policy, shaping: Shaping, device: torch.device
    ) -> None:
        self.env, self.limit, self.shaping, self.device = env, limit, shaping, device
        self.actor = make_actor(policy, device)
        self.decoder = copy.deepcopy(policy.decoder).to(device)
        self.space, self.inputs = policy.observation_space, len(policy.normalizer.shift)

    @torch.inference_mode()
    def run(self, batch: Batch) -> Outcome:
        try:
            return self._run(batch)
        except Exception as error:
            raise EpisodeError(f"{type(error).__name__}: {error}", int(batch.seeds[0])) from error

    def close(self) -> None:
        pass

    def _run(self, batch: Batch) -> Outcome:
        count, precise = len(batch.seeds), precise_dtype(self.device)
        seeds, of_episode = np.unique(batch.seeds, return_inverse=True)
        state = self.env.reset(seeds.tolist(), self.device)[
            torch.tensor(of_episode, device=self.device)
        ]
        self.actor.load(batch)
        self.actor.seat(batch.rows.tolist(), [-1] * count)

        returns, clipped, lengths = torch.zeros(3, count, dtype=precise, device=self.device)
        alive = torch.ones(count, dtype=torch.bool, device=self.device)
        moments = Moments.empty(self.inputs)
        limit, clip = min(self.limit, batch.horizon or self.limit), self.shaping.reward_clip
        for begin in range(0, limit, STRETCH):
            state, observations, rewards, ended = self._play(state, min(STRETCH, limit - begin))
            finite = (observations * 0).sum(2) == 0
            # A step counts if its observation was finite, and no earlier step ended the episode.
            stops = torch.cat([~alive[None], ended]).cumsum(0)
            counted = (stops + (~finite).cumsum(0))[:-1] == 0
            reached = torch.cat([alive[None], counted])
            rewards = rewards.to(precise).masked_fill_(~counted, 0)
            returns += rewards.sum(0).masked_fill_((reached & ~finite).any(0), math.nan)
            if clip:
                clipped += rewards.clamp_(-clip, clip).sum(0)
            lengths += counted.sum(0)
            if batch.training:
                moments += _moments(observations[:-1], counted, precise)
            alive = (stops[-1] == 0) & returns.isfinite()
            if not alive.any():
                break

        shaped = (clipped if clip else returns) - self.shaping.alive_bonus * lengths
        both = torch.stack([returns, shaped]).masked_fill_(~returns.isfinite(), math.nan)
        raw, fitness = both.cpu().double().numpy()
        return Outcome(raw, fitness, lengths.long().cpu().numpy(), moments)

    def _play(self, state: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The state after these steps, and their steps + 1 observations, rewards and endings."""
        observations, rewards, ended = [self._observe(state)], [], []
        for _ in range(steps):
            leaves = self.decoder.forward(self.actor.outputs(observations[-1].unsqueeze(1)))
            action = put_together(self.decoder.space, iter(leaves))
            state, reward, terminated = self.env.step(state, action)
            observations.append(self._observe(state))
            rewards.append(reward)
            ended.append(terminated)
        return state, torch.stack(observations), torch.stack(rewards), torch.stack(ended)

    def _observe(self, state: Tensor) -> Tensor:
        # A copy, because an environment may update its state in place.
        return flatten_batch(self.space, self.env.observe(state))


def _moments(observations: Tensor, counted: Tensor, dtype: torch.dtype) -> Moments:
    weights = counted.flatten().to(dtype)
    rows = observations.flatten(0, 1).nan_to_num(0, 0, 0).to(dtype)
    count = weights.sum()
    mean = weights @ rows / count.clamp(min=1)
    squares = weights @ rows.sub_(mean).square_()
    return Moments(int(count), *torch.stack([mean, squares]).cpu().double().numpy())
