"""The layerwise search on a policy, where a candidate plays a few steps of a running episode."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchtpa.cmaes.reasons import StopReason
from torchtpa.policies.observations import Moments, normalize
from torchtpa.rollouts.interface import Running, SegmentBatch, Shaping, Transitions
from torchtpa.rollouts.seeds import Purpose, episode_seeds
from torchtpa.training.defaults import SHORT_EPISODE
from torchtpa.training.heuristics.stall import ReturnStall
from torchtpa.training.methods.base import (
    Counters,
    GenerationStats,
    Method,
    Problem,
    SearchSpec,
    Snapshot,
)
from torchtpa.training.methods.segments.baseline import Baseline
from torchtpa.training.methods.segments.fitness import (
    TD_LAMBDA,
    discounted_sums,
    segment_fitness,
    standardised,
)
from torchtpa.training.methods.segments.noise import OutputNoise
from torchtpa.training.methods.segments.outliers import tamed_observations, tamed_rewards
from torchtpa.training.methods.segments.update import Update
from torchtpa.utils.devices import precise_dtype, require_memory
from torchtpa.utils.parameters import Layout

# However many episodes run side by side, each plays at least this many steps in a generation.
FEWEST_STEPS = 16
CHANGE, LONGEST = 0.1, 16  # A segment lasts until a normalised input has changed by this variance.
AVERAGED = 32  # The policy is the average of about the last 1/32 of the means.
# The baseline is narrow for up to 32 inputs, and wide for more.
NARROW, WIDE, MANY_INPUTS = 64, 128, 32
REMEMBERED = 4096  # the most steps of the last generation to which the baseline is fitted again
# A periodic evaluation does not wait for an episode of more steps than this to end.
LONG_EPISODE = 1000
UNUSABLE_GENERATIONS, RECENT_EPISODES = 10, 16


class Segments(Method):
    """A search by segments, whose fitness is their reward plus the change in a fitted value."""

    saved = (
        "generations",
        "mean",
        "average",
        "moments",
        "baseline_moments",
        "baseline",
        "change",
        "rewards_seen",
        "recent_returns",
        "unusable_for",
        "stall",
        "uninterrupted",
    )

    def __init__(self, problem: Problem, spec: SearchSpec, moments: Moments) -> None:
        super().__init__(problem, spec, moments)
        config, self.own, self.limit = self.config, self.config.segments, problem.env.limit
        self.device = torch.device(config.device)
        # The baseline takes care of an alive bonus, so only one that the user names is taken out.
        bonus = 0.0 if config.adapts_alive_bonus else config.alive_bonus
        self.shaping = Shaping(bonus, config.reward_clip)
        self.generator = torch.Generator(self.device).manual_seed(self.seed)
        if spec.hidden:  # torch's own start shrinks the signal by √3 in each layer.
            for layer in (
                part for part in self.policy.network.modules() if isinstance(part, nn.Linear)
            ):
                layer.weight.detach().mul_(math.sqrt(3))
        self.mean = self.average = Layout.of(self.policy.network).flatten().to(self.device)
        steps = max(spec.popsize * self.own.length or self.own.steps, FEWEST_STEPS * self.own.rows)
        self.update = Update(self.policy, self.space.moved, steps, self.generator)
        outputs = sum(self.policy.decoder.widths)
        self.noise = OutputNoise(outputs, spec.sigma, self.own.sigma_limits)
        width = WIDE if self.space.inputs > MANY_INPUTS else NARROW
        self.baseline = Baseline(self.space.inputs, width, self.generator)
        # The baseline needs statistics of its own, since the policy's may be frozen or off.
        self.baseline_moments = Moments.empty(len(moments.mean))
        self.earlier: list[Tensor] = []  # the last generation's inputs and targets of the baseline
        self.change = 1.0  # the mean square of a normalised input's change in one step
        self.rewards_seen = [math.inf, -math.inf]  # the lowest and the highest
        self.stall, self.recent_returns = ReturnStall(), list[float]()
        self.running: Running | None = None
        self.generations = self.unusable_for = self.uninterrupted = 0
        self._require_memory(self.workload[1])

    def ask(self, run: Counters, slots: Callable[[int], int]) -> SegmentBatch:
        rows, length = slots(self.own.rows), self.length
        fewest = FEWEST_STEPS if rows > RECENT_EPISODES else 1
        turns = math.ceil(max(self.workload[1] / rows, fewest) / length)
        self._require_memory(rows * turns * length)
        shape = rows, turns, len(self.noise.A)
        self.z = torch.randn(
            shape, generator=self.generator, dtype=torch.float32, device=self.device
        )
        count = rows * (turns * length + 1)
        seeds = episode_seeds(self.config.seed, Purpose.TRAINING, run.env_steps, count)
        # A resumed run may have another number of rows.
        if self.running and len(self.running.seeds) != rows:
            self.running = None
        return SegmentBatch(
            parameters=self.mean[None],
            mutations=self.z @ self.noise.A.T.to(self.z),
            **self.moments.normalization(),
            hidden=self.spec.hidden,
            seeds=seeds.reshape(rows, -1),
            length=length,
            running=self.running,
        )

    @torch.no_grad()
    def tell(self, result: Transitions, run: Counters) -> GenerationStats:
        length, z = self.length, self.z.flatten(0, 1)
        self.uninterrupted = (self.uninterrupted if self.running else 0) + result.rewards.shape[1]
        self.running = result.running_after(self.running)
        obs, next_obs, rewards = map(self._tensor, (result.obs, result.next_obs, result.rewards))
        valid = torch.as_tensor(result.valid, device=self.device)
        finite = ((obs * 0).sum(2) + rewards).isfinite()
        usable, broken = valid & finite, (valid & ~finite).reshape(-1, length).any(1)
        seen = Moments.of_tensor(tamed_observations(obs[usable], self.baseline_moments))
        self.baseline_moments += seen
        probes: tuple[float, ...] = ()
        if seen.count:
            fitness = self._fitness(result, obs, next_obs, rewards, usable, length)
            # The first candidates had no statistics to go by. And until two steps have differed,
            # any fitness is the baseline's error, which would only lead the mean astray.
            has_signal = self.rewards_seen[0] < self.rewards_seen[1] or broken.any()
            if self.generations and has_signal:
                x = self._normalized(obs, self.moments).flatten(0, 1)
                probes = self._move(x, z, standardised(fitness, broken), valid.flatten(), length)
        self._observe(seen)
        self.generations += 1
        self.unusable_for = 0 if seen.count else self.unusable_for + 1
        return self._stats(result, probes, len(z))

    @property
    def length(self) -> int:
        """The steps of a segment: the user's, or more where observations change more slowly."""
        doublings = round(math.log2(CHANGE / max(self.change, CHANGE / LONGEST)))
        # In short episodes, longer segments mislead the probes, and the search diverges.
        longest = 1 if self.limit <= SHORT_EPISODE else self.limit // 8
        return self.own.length or int(min(2 ** max(0, doublings), longest))

    @property
    def stop_reason(self) -> StopReason | None:
        return StopReason.NO_FINITE_VALUE if self.unusable_for >= UNUSABLE_GENERATIONS else None

    @property
    def popsize(self) -> int:
        return self.spec.popsize or self.own.steps // self.length

    @property
    def workload(self) -> tuple[float, int]:
        return math.inf, self.popsize * self.length

    def snapshot(self, generation: int) -> Snapshot:
        spec = self.spec
        return Snapshot(self.average.cpu(), self.moments, generation, spec.hidden, spec.number)

    def finalists(self, generation: int) -> list[Snapshot]:
        return [self.snapshot(generation)]

    def forget_returns(self) -> None:
        self.stall = ReturnStall()

    def interrupt(self) -> None:
        self.running = None

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "noise": self.noise.state_dict(),
            "update": self.update.state_dict(),
            "earlier": self.earlier,
            "running": self.running and self.running.state_dict(),
            "generator": self.generator.get_state(),
            "device": self.device.type,
        }

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        def here(tensor: Tensor) -> Tensor:
            return tensor.to(self.device, copy=True)

        super().load_state_dict(state, here)
        if state["noise"] is not None:  # A migrated run may have none of these two.
            self.noise.load_state_dict(state["noise"])
        if state["update"] is not None:
            self.update.load_state_dict(state["update"], here)
        self.earlier = list(map(here, state["earlier"]))
        self.running = state["running"] and Running.from_state_dict(state["running"])
        if state["device"] == self.device.type:
            self.generator.set_state(state["generator"])
        else:  # Another kind of device has another kind of generator.
            self.generator.manual_seed(self.seed + self.generations)

    def _fitness(
        self,
        played: Transitions,
        obs: Tensor,
        next_obs: Tensor,
        rewards: Tensor,
        usable: Tensor,
        length: int,
    ) -> Tensor:
        """Score the segments by the baseline as it was before them, and then fit it to them."""
        discount, moments, used = self.own.discount, self.baseline_moments, list(self.config.inputs)
        x, next_x = (self._normalized(table, moments)[..., used] for table in (obs, next_obs))
        rewards = tamed_rewards(self.shaping.clipped(rewards) - self.shaping.alive_bonus, usable)
        terminated, ended = (
            torch.as_tensor(table, device=self.device)
            for table in (played.terminated, played.ended)
        )
        # An episode's end counts as one more step, which earns nothing.
        earned = torch.cat([rewards[usable], rewards.new_zeros(int(terminated.any()))])
        lowest, highest = map(float, earned.aminmax())
        self.rewards_seen = [min(lowest, self.rewards_seen[0]), max(highest, self.rewards_seen[1])]
        varying = max(1, int(np.count_nonzero(moments.squares[used])))
        change = float((next_x - x)[usable].square_().sum(1).mean()) / varying
        self.change += max(0.2, 1 / (1 + self.generations)) * (change - self.change)

        # A constant in every reward would otherwise take many generations to reach the values.
        going_on = discount * float((~terminated)[usable].float().mean())
        self.baseline.start_at(float(rewards[usable].mean()) / max(1 - going_on, 1e-3))
        values, next_values = self.baseline(x), self.baseline(next_x).masked_fill_(terminated, 0)
        td_errors = (rewards + discount * next_values - values).float().masked_fill_(~usable, 0)
        decays = (usable & ~ended).float() * discount
        targets = values + discounted_sums(td_errors, TD_LAMBDA * decays)
        latest = [x[usable], targets[usable]]
        both = zip(latest, self.earlier, strict=False)
        self.baseline.fit(*([torch.cat(pair) for pair in both] or latest))
        self.earlier = [table[:: math.ceil(len(table) / REMEMBERED)].clone() for table in latest]
        return segment_fitness(td_errors, decays, length)

    def _move(
        self, x: Tensor, z: Tensor, weights: Tensor, valid: Tensor, length: int
    ) -> tuple[float, ...]:
        """Update the mean and the noise from the segments' weights. Return the probes' fitness."""
        if not weights.any():
            return ()
        noise, inverse = self.noise.A.to(z), torch.linalg.inv(self.noise.A).to(z)
        wanted = weights[:, None] * z @ inverse
        wanted = wanted.repeat_interleave(length, 0) * valid[:, None]
        seen = self.update.replay.watch(self.mean, x)
        probes = self.update.probe(seen, wanted, length)
        self.mean = self.update.step(seen, wanted, noise, inverse)
        self.average = self.average.lerp(self.mean, AVERAGED / (self.generations + AVERAGED - 1))
        self.noise.update(z, weights)
        return probes

    def _stats(
        self, played: Transitions, probes: tuple[float, ...], popsize: int
    ) -> GenerationStats:
        returns, lengths, infos = (
            zip(*played.episodes, strict=True) if played.episodes else ((), (), ())
        )
        finite = [value for value in returns if math.isfinite(value)]
        self.stalled = self.stall.update(finite)
        self.recent_returns = [*self.recent_returns, *finite][-max(len(finite), RECENT_EPISODES) :]
        long_enough = self.uninterrupted >= min(self.limit, LONG_EPISODE)
        return GenerationStats(
            returns=np.sort(self.recent_returns),
            lengths=np.array(lengths, np.int64),
            infos=list(infos),
            steps=played.steps,
            probes=probes,
            fitness="segment",
            popsize=popsize,
            hidden=self.spec.hidden,
            alive_bonus=self.shaping.alive_bonus,
            sigma=self.noise.sigma,
            alpha_s=self.update.rate.alpha_s,
            axis_ratio=self.noise.axis_ratio(),
            rate=self.update.rate.value,
            met_nan=not np.isfinite(played.rewards).all(),
            building=played.building,
            interruptible=bool(long_enough) or len(returns) >= len(played.rewards),
        )

    def _tensor(self, table: Any) -> Tensor:
        table = torch.as_tensor(table, device=None if isinstance(table, Tensor) else "cpu")
        wide = table.dtype == torch.float64
        return table.to(self.device, precise_dtype(self.device) if wide else torch.float32)

    def _normalized(self, observations: Tensor, moments: Moments) -> Tensor:
        shift, scale = map(self._tensor, moments.shift_and_scale())
        return normalize(observations, shift, scale, moments.clip).nan_to_num_(0, 0, 0)

    def _require_memory(self, steps: int) -> None:
        require_memory(
            steps * (64 * len(self.moments.mean) + 24 * self.update.replay.units),
            self.device,
            f"A generation of {steps:,} steps on segments",
            "Use a smaller --popsize, or --fitness episode.",
        )
