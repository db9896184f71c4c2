"""Play a batch on simulators that step all its episodes together."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.devices import precise_dtype
from torchtpa.errors import InputError
from torchtpa.policies.observations import Moments, as_seen
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.actor import Actor, Actors
from torchtpa.rollouts.episode import numbers_in
from torchtpa.rollouts.interface import Batch, EpisodeError, Outcome, OutOfTime, Shaping
from torchtpa.rollouts.ledger import Ledger
from torchtpa.tasks.sims import Array, Sims

# The accounts are made up once for a stretch of steps. On a device, only then does the host look.
STRETCH_ON_HOST, STRETCH_ON_DEVICE = 128, 25
STRETCH_NUMBERS = 1 << 20  # of the observations that one stretch keeps


class LockstepPlayer:
    def __init__(
        self,
        sims: Sims,
        limit: int,
        policy: Policy,
        shaping: Shaping,
        device: torch.device,
        imposed: bool = False,
    ) -> None:
        """Episodes that an `imposed` limit ends count as cut off."""
        self.sims, self.limit, self.policy = sims, limit, policy
        self.shaping, self.device, self.imposed = shaping, device, imposed
        self.actors: Actors | None = None

    def run(self, batch: Batch) -> Outcome:
        count = len(batch.seeds)
        size = self.sims.room(count)
        if size < count:
            return Outcome.join(
                [self.run(batch.part(slice(at, at + size))) for at in range(0, count, size)]
            )
        try:
            with np.errstate(all="ignore"):  # rows that have ended may go anywhere
                return self._run(batch)
        except (InputError, OutOfTime):
            raise
        except Exception as error:
            raise EpisodeError(f"{type(error).__name__}: {error}", int(batch.seeds[0])) from error

    def close(self) -> None:
        self.sims.close()

    def _run(self, batch: Batch) -> Outcome:
        sims, count = self.sims, len(batch.seeds)
        observations = sims.reset(batch.seeds)
        actor, episodes = (
            self._actors_for(observations).loaded_with(batch),
            np.arange(len(observations)),
        )
        policies = np.resize(batch.rows, len(episodes))
        actor.seat(policies, np.full(len(episodes), -1))
        ledger = Ledger(len(episodes), self.shaping if batch.training else Shaping(), batch.marks)
        ledger.alive[count:] = False
        cut = np.zeros(count, bool)
        moments, infos = Moments.empty(observations.shape[1]), []

        left = min(self.limit, batch.horizon or self.limit)
        while (before := ledger.alive[episodes]).any():
            batch.check_time()
            steps = int(min(left, _longest_stretch(observations), ledger.steps_of_patience()))
            seen, rewards, ended = self._stretch(actor, observations, steps, ~before)
            observations, left = seen[-1], left - len(rewards)
            counted = ledger.add(episodes, _finite(seen), rewards, ended)
            if not left:
                cut, ledger.alive = ledger.alive[:count] & self.imposed, np.zeros_like(ledger.alive)
            going = ledger.alive[episodes]
            if batch.training:
                moments += _moments(seen[:-1], counted)
                if actor.on_host and sims.costly_rows:
                    infos += [
                        numbers_in(sims.info(int(r))) for r in np.flatnonzero(before & ~going)
                    ]
            if sims.drops_rows and actor.on_host and going.any() and not going.all():
                kept = np.flatnonzero(going)
                episodes, observations = episodes[kept], observations[kept]
                sims.keep(kept)
                actor.seat(policies[episodes], kept)

        returns, shaped, early, lengths = (a[:count] for a in (*ledger.totals(), ledger.lengths))
        return Outcome(
            returns, shaped, early, lengths, cut & (lengths == self.limit), moments, infos
        )

    def _stretch(
        self, actor: Actor, observations: Array, steps: int, over: np.ndarray
    ) -> tuple[Array, np.ndarray, np.ndarray]:
        """The hot loop: rewards and endings (steps, rows), after the observations around them."""
        sims, act, on_host, masked = self.sims, actor.together, actor.on_host, self.policy.masked
        enough = int(over.sum()) + 1 if self.sims.costly_rows else len(over)
        seen, rewards, endings = [observations], [], []
        for _ in range(steps):
            observations, reward, ended = sims.step(
                act(observations, sims.mask if masked else None)
            )
            seen.append(observations)
            rewards.append(reward)
            endings.append(ended)
            if on_host and 1 in ended.tobytes():  # a tenth of the cost of .any()
                over = over | ended
                if over.tobytes().count(1) >= enough:
                    break
        if on_host:
            return np.array(seen), np.array(rewards, np.float64), np.array(endings)
        table = torch.stack(rewards).cpu().double().numpy()
        return torch.stack(seen), table, torch.stack(endings).cpu().numpy() != 0

    def _actors_for(self, observations: Array) -> Actors:
        """Tensors stay on their device, whichever that turns out to be."""
        if self.actors is None:
            on_host = not isinstance(observations, Tensor)
            self.actors = Actors(
                self.policy, self.device if on_host else observations.device, on_host
            )
        return self.actors


def _longest_stretch(observations: Array) -> int:
    most = STRETCH_ON_DEVICE if isinstance(observations, Tensor) else STRETCH_ON_HOST
    rows, inputs = observations.shape
    return max(4, min(most, STRETCH_NUMBERS // (rows * inputs)))


def _finite(seen: Array) -> np.ndarray:
    if isinstance(seen, Tensor):
        return ((seen * 0).sum(2) == 0).cpu().numpy()
    finite: Any = np.isfinite(seen)
    return np.ones(seen.shape[:2], bool) if finite.all() else finite.all(2)  # the first is faster


def _moments(seen: Array, counted: np.ndarray) -> Moments:
    count = int(counted.sum())
    if not count:
        return Moments.empty(seen.shape[2])
    if not isinstance(seen, Tensor):
        return Moments.of(as_seen(seen.reshape(count, -1) if counted.all() else seen[counted]))
    dtype = precise_dtype(seen.device)
    weights = torch.tensor(counted.ravel(), dtype=dtype, device=seen.device)
    rows = seen.flatten(0, 1).nan_to_num(0, 0, 0).to(dtype)
    mean = weights @ rows / count
    squares = weights @ rows.sub_(mean).square_()
    return Moments(count, *torch.stack([mean, squares]).cpu().double().numpy())
