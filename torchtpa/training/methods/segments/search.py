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
from torchtpa.settings.schema import Settings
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
    explained_variance,
    segment_fitness,
    standardised,
    tamed_observations,
    tamed_rewards,
)
from torchtpa.training.methods.segments.noise import OutputNoise, undisturbed
from torchtpa.training.methods.segments.replay import some_rows
from torchtpa.training.methods.segments.update import Update
from torchtpa.utils.devices import CPU, alongside, precise_dtype, require_memory
from torchtpa.utils.parameters import Layout

# A generation has this many steps, or fewer where its observations would hold too many numbers.
STEPS, FEWEST_STEPS, MOST_NUMBERS = 2048, 256, 1 << 23
# This many episodes run side by side. On a device, many cost little more than a few.
ROWS, DEVICE_ROWS = 16, 256
# A segment lasts until a normalised input has changed by this variance, up to this many steps.
CHANGE, LONGEST = 0.1, 16
SEGMENTS_OF_AN_EPISODE = 32  # An episode of full length has at least this many segments.
AVERAGED = 32  # The policy is the average of about the last 1/32 of the means.
REMEMBERED = 4096  # the most steps of the last generation to which the baseline is fitted again
# A periodic evaluation does not wait for an episode of more steps than this to end.
LONG_EPISODE = 1000
UNUSABLE_GENERATIONS, RECENT_EPISODES = 10, 16
# The stall test's windows last this many generations, or else half as many as came before them.
SHORTEST_WINDOW = 8


def wanted_rows(s: Settings) -> int:
    """Return how many episodes a search on segments would like to keep running."""
    if s.backend == "tensor":
        return s.copies or max(ROWS if s.device == "cpu" else DEVICE_ROWS, (s.popsize or 0) // ROWS)
    return s.copies or min(ROWS, s.popsize or ROWS)


class Segments(Method):
    """A search by segments, whose fitness is their reward plus the change in a fitted value."""

    saved = (
        *("spec", "generations", "mean", "average", "moments", "noise", "update"),
        *("baseline_moments", "baseline", "earlier", "change"),
        *("recent_returns", "stall", "window_began", "unusable_for", "uninterrupted"),
    )

    closed_a_window = False  # whether the last generation ended a window of the stall test
    last_played: Transitions | None = None

    def __init__(self, problem: Problem, spec: SearchSpec, moments: Moments) -> None:
        super().__init__(problem, spec, moments)
        s: Any = self.settings
        self.device, self.inputs = torch.device(s.device), list(problem.inputs)
        self.discount, self.rows = float(s.discount), wanted_rows(s)
        self.shaping = Shaping(s.alive_bonus, s.reward_clip or 0.0)
        self.generator = torch.Generator(self.device).manual_seed(self.seed)
        for layer in self.policy.network.modules() if spec.hidden else ():
            if isinstance(layer, nn.Linear):  # torch's own start shrinks the signal by √3 in each.
                layer.weight.detach().mul_(math.sqrt(3))
        self.mean = self.average = Layout.of(self.policy.network).flatten().to(self.device)
        affordable = max(FEWEST_STEPS, MOST_NUMBERS // len(moments.mean))
        self.steps = s.popsize * s.segment_length if s.popsize else min(STEPS, affordable)
        steps = max(self.steps, LONGEST * self.rows)
        self.update = Update(self.policy, self.space.moved, steps, self.generator)
        self.noise = OutputNoise(sum(self.policy.decoder.widths), s.sigma, s.sigma_limits)
        self.baseline = Baseline(self.space.inputs, self.generator)
        # The baseline needs statistics of its own, since the policy's may be frozen or off.
        self.baseline_moments = Moments.empty(len(moments.mean))
        self.earlier: list[Tensor] = []  # the last generation's inputs and targets of the baseline
        self.explained_variance: float | None = None
        self.change = 1.0  # the mean square of a normalised input's change in one step
        self.recent_returns: list[float] = []
        self.running: Running | None = None
        self.generations = self.window_began = self.unusable_for = self.uninterrupted = 0
        self._require_memory(self.steps)

    def ask(self, run: Counters, slots: Callable[[int], int]) -> SegmentBatch:
        rows, length = slots(self.rows), self.length
        # However many episodes run side by side, each has time for the longest kind of segment.
        turns = math.ceil(max(self.steps / rows, LONGEST if rows > ROWS else 1) / length)
        self._require_memory(rows * turns * length)
        deviations = self.noise.deviations.to(self.device)
        self.z = deviations.new_empty(rows, turns, len(deviations))
        self.z.normal_(generator=self.generator)
        count = rows * (turns * length + 1)
        seeds = episode_seeds(self.settings.seed, Purpose.TRAINING, run.env_steps, count)
        # A resumed run may have another number of rows.
        if self.running and len(self.running.seeds) != rows:
            self.running = None
        return SegmentBatch(
            parameters=self.mean[None],
            mutations=self.z * deviations,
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
        self.running, self.last_played = result.running_after(self.running), result
        obs, next_obs, rewards = map(self._tensor, (result.obs, result.next_obs, result.rewards))
        valid = torch.as_tensor(result.valid, device=self.device)
        finite = ((obs * 0).sum(2) + rewards).isfinite()
        usable, broken = valid & finite, (valid & ~finite).reshape(-1, length).any(1)
        seen = Moments.of_tensor(tamed_observations(obs[usable], self.baseline_moments))
        self.baseline_moments += seen
        probes: tuple[float, ...] = ()
        if seen.count:
            fitness, fit = self._fitness(result, obs, next_obs, rewards, usable, length)
            weights = standardised(fitness, broken)
            with alongside(fit, self.settings.workers != 1 and self.device == CPU):
                if not (_tells_apart(result, rewards[usable]) or broken.any()):
                    self.noise.widen()
                elif self.generations:  # The first candidates had no statistics to go by.
                    x = self._normalized(obs, self.moments).flatten(0, 1)
                    probes = self._move(x, z, weights, valid.flatten(), length)
        self._observe(seen)
        self.generations += 1
        self.unusable_for = 0 if seen.count else self.unusable_for + 1
        return self._stats(result, probes, len(z))

    @property
    def length(self) -> int:
        """The steps of a segment: the user's, or more where observations change more slowly."""
        doublings = round(math.log2(CHANGE / max(self.change, CHANGE / LONGEST)))
        longest = max(1, self.limit // SEGMENTS_OF_AN_EPISODE)
        return self.settings.segment_length or int(min(2 ** max(0, doublings), longest))

    @property
    def sigma(self) -> float:
        return self.noise.sigma

    @property
    def stop_reason(self) -> StopReason | None:
        return StopReason.NO_FINITE_VALUE if self.unusable_for >= UNUSABLE_GENERATIONS else None

    @property
    def workload(self) -> tuple[float, int]:
        return math.inf, self.steps

    def finalists(self, generation: int) -> list[Snapshot]:
        return [self._snapshot_of(self.average, generation)]

    def describe(self) -> str:
        if self.settings.popsize:
            return f"population {self.settings.popsize:,}, segments"
        return f"generations of {max(self.steps, LONGEST * self.rows):,} steps, segments"

    def interrupt(self) -> None:
        self.running = None

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "running": self.running and self.running.state_dict(),
            "generator": self.generator.get_state(),
            "device": self.device.type,
        }

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        super().load_state_dict(state, lambda tensor: tensor.to(self.device, copy=True))
        self.noise.deviations = self.noise.deviations.cpu()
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
    ) -> tuple[Tensor, Callable[[], None]]:
        """Score the segments by the baseline as it is. Also return the job that fits it to them."""
        discount, moments, used = self.discount, self.baseline_moments, self.inputs
        x, next_x = (self._normalized(table, moments)[..., used] for table in (obs, next_obs))
        rewards = tamed_rewards(self.shaping.clipped(rewards) - self.shaping.alive_bonus, usable)
        terminated, ended = (
            torch.as_tensor(table, device=self.device)
            for table in (played.terminated, played.ended)
        )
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
        self.explained_variance = explained_variance(values[usable], latest[1])
        both = zip(latest, self.earlier, strict=False)
        fit = self.baseline.planned_fit(*([torch.cat(pair) for pair in both] or latest))
        remembered = some_rows(len(latest[0]), REMEMBERED, self.generator)
        self.earlier = [table[remembered] for table in latest]
        return segment_fitness(td_errors, decays, length), fit

    def _move(
        self, x: Tensor, z: Tensor, weights: Tensor, valid: Tensor, length: int
    ) -> tuple[float, ...]:
        """Update the mean and the noise from the segments' weights. Return the probes' fitness."""
        if not weights.any():
            return ()
        deviations = self.noise.deviations.to(z)
        wanted = weights[:, None] * z / deviations
        wanted = wanted.repeat_interleave(length, 0) * valid[:, None]
        seen = self.update.replay.watch(self.mean, undisturbed(x, z))
        probes = self.update.probe(seen, wanted, length)
        self.mean = self.update.step(seen, wanted, deviations)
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
        self.stall.add(finite)
        self.stalled, self.closed_a_window = False, self._window_is_full()
        if self.closed_a_window:
            self.stalled, self.window_began = self.stall.close_window(), self.generations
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
            sigma=self.noise.sigma,
            alpha_s=self.update.rate.alpha_s,
            axis_ratio=self.noise.axis_ratio(),
            rate=self.update.rate.value,
            explained_variance=self.explained_variance,
            met_nan=not np.isfinite(played.rewards).all(),
            building=played.building,
            interruptible=bool(long_enough) or len(returns) >= len(played.rewards),
        )

    def _window_is_full(self) -> bool:
        wanted = max(SHORTEST_WINDOW, self.window_began // 2)
        lasted = self.generations - self.window_began
        return lasted >= wanted and len(self.stall.latest) >= RECENT_EPISODES

    def _tensor(self, table: Any) -> Tensor:
        table = torch.as_tensor(table, device=None if isinstance(table, Tensor) else "cpu")
        wide = table.dtype == torch.float64
        return table.to(self.device, precise_dtype(self.device) if wide else torch.float32)

    def _normalized(self, observations: Tensor, moments: Moments) -> Tensor:
        shift, scale = map(self._tensor, moments.shift_and_scale())
        return normalize(observations, shift, scale, moments.clip).nan_to_num_(0, 0, 0)

    def _require_memory(self, steps: int) -> None:
        require_memory(
            steps * (64 * len(self.moments.mean) + 48 * self.update.replay.units),
            self.device,
            f"A generation of {steps:,} steps on segments",
            "Use a smaller --popsize, or --fitness episode.",
        )


def _tells_apart(played: Transitions, rewards: Tensor) -> bool:
    """Tell whether steps earned different rewards. If not, fitness is only the baseline's error.

    An episode's end counts as one more step, which earns nothing.
    """
    lowest, highest = map(float, rewards.aminmax())
    return lowest < highest or bool(highest and played.terminated.any())
