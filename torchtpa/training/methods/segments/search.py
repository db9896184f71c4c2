"""An evolution strategy on a policy's weights, where a candidate plays a few steps alone."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.cmaes.reasons import StopReason
from torchtpa.policies.observations import Moments, normalize
from torchtpa.rollouts.interface import Running, SegmentBatch, Shaping, Transitions
from torchtpa.rollouts.seeds import Purpose, episode_seeds
from torchtpa.training.heuristics.stall import ReturnStall
from torchtpa.training.methods.base import (
    GenerationStats,
    Method,
    Problem,
    SearchSpec,
    Snapshot,
)
from torchtpa.training.methods.segments.baseline import Baseline
from torchtpa.training.methods.segments.fitness import (
    TRACE,
    discounted_sums,
    segment_fitness,
    standardised,
)
from torchtpa.training.methods.segments.layers import Layers
from torchtpa.training.methods.segments.step_length import PROBE_SHARE, PROBE_WIDTH, StepLength
from torchtpa.utils.devices import large_empty, precise_dtype, require_memory

SLOTS, FEWEST_TURNS = 16, 4  # running episodes, and the segments of each in a generation
MEAN_RATE = 1 / 8  # times √λ
AVERAGED = 16  # the policy is the average of about the last 1/16 of the means
NARROW, WIDE, MANY_INPUTS = 64, 128, 32  # the baseline's width, by the number of inputs
LONG_EPISODE = 1000  # steps; a check need not wait for longer ones to end
UNUSABLE_GENERATIONS = 10
CHUNK = 1 << 18  # numbers of the candidates that are made at a time, so that they stay in the cache


class Segments(Method):
    """A search by segments, whose fitness is their reward plus the change in a fitted value."""

    saved = (
        *("generations", "mean", "average", "moments", "baseline_moments", "baseline"),
        *("step_length", "recent_returns", "unusable_for", "stall", "uninterrupted"),
    )

    def __init__(self, problem: Problem, spec: SearchSpec, moments: Moments) -> None:
        super().__init__(problem, spec, moments)
        self.problem, self.device = problem, torch.device(self.config.device)
        # The baseline takes care of an alive bonus, so only one that the user names is taken out.
        bonus = 0.0 if self.config.adapts_alive_bonus else self.config.alive_bonus
        self.shaping = Shaping(bonus, self.config.reward_clip)
        self.sigma_limits = self.config.segments.sigma_limits
        self.generator = torch.Generator(self.device).manual_seed(self.seed)
        self.layers = Layers(self.policy, self.space.moved, self.device)
        self.mean = self.average = self.space.origin.to(self.device)
        width = WIDE if self.space.inputs > MANY_INPUTS else NARROW
        self.baseline = Baseline(self.space.inputs, width, self.generator)
        self.baseline_moments = Moments.empty(
            len(moments.mean)
        )  # the policy's may be frozen or off
        self.step_length, self.stall = StepLength(), ReturnStall()
        self.recent_returns: list[float] = []
        self.running: Running | None = None
        self.generations = self.unusable_for = self.uninterrupted = 0
        self._require_memory(spec.popsize)

    @torch.no_grad()
    def ask(self, run, slots_for):
        slots = slots_for(min(SLOTS, self.spec.popsize))
        length = self.length
        popsize = slots * max(math.ceil(self.spec.popsize / slots), FEWEST_TURNS * (slots > SLOTS))
        self._require_memory(popsize)
        normals, sides = self._sample(popsize)
        steps = popsize // slots * length
        seeds = episode_seeds(
            self.config.seed, Purpose.TRAINING, run.env_steps, slots * (steps + 1)
        )
        # A resumed run may have another number of slots.
        running = self.running if self.running and len(self.running.seeds) == slots else None
        self.asked = normals, sides, running, popsize, steps, length
        return SegmentBatch(
            parameters=self._candidates(normals),
            **self.moments.normalization(),
            hidden=self.spec.hidden,
            seeds=seeds.reshape(slots, -1),
            length=length,
            running=running,
        )

    @torch.no_grad()
    def tell(self, played, run):
        normals, sides, running, popsize, steps, length = self.asked
        self.running = played.running_after(running)
        self.uninterrupted = self.uninterrupted * (running is not None) + steps

        before, after = (self._tensor(table) for table in (played.before, played.after))
        valid = torch.as_tensor(played.valid, device=self.device)
        finite = (before.sum(2) + self._tensor(played.rewards)).isfinite()
        usable, broken = valid & finite, (valid & ~finite).reshape(popsize, length).any(1)
        seen = Moments.of_tensor(before, usable)
        if not self.generations:  # its candidates had no statistics to go by, so it only observes
            self._observe(seen)
        self.baseline_moments += seen
        fitness = self._fitness(played, before, after, usable)
        x = self._normalized(before, self.moments).flatten(0, 1)
        inputs = self.layers.inputs(self.mean, x)
        factor = self.step_length.factor
        if self.generations:
            self._update(normals, sides, self._scores(played, fitness, broken), inputs)
            self._observe(seen)
        if seen.count:
            for block, rows in zip(self.layers.kroneckers, inputs, strict=True):
                block.observe(rows[usable.flatten()])
        self.generations += 1
        self.unusable_for = 0 if seen.count else self.unusable_for + 1
        probes = [float(fitness[sides == side].mean()) for side in (1, -1) if sides.any()]
        return self._record(played, tuple(probes), math.log(self.step_length.factor / factor))

    @property
    def length(self) -> int:
        """Of a segment."""
        return self.config.segments.length

    @property
    def sigma(self) -> float:
        """About how far a candidate's outputs are from the mean's."""
        last = self.layers.kroneckers[-1:]
        return self.spec.sigma * (last[0].scale if last else 1.0)

    @property
    def stop_reason(self) -> StopReason | None:
        return StopReason.NO_FINITE_VALUE if self.unusable_for >= UNUSABLE_GENERATIONS else None

    def snapshot(self, generation: int) -> Snapshot:
        spec = self.spec
        return Snapshot(self.average.cpu(), self.moments, generation, spec.hidden, spec.number)

    def finalists(self, generation: int) -> list[Snapshot]:
        return [self.snapshot(generation)]

    @property
    def workload(self) -> tuple[float, int]:
        return math.inf, self.spec.popsize * self.length

    def forget_returns(self) -> None:
        self.stall = ReturnStall()

    def interrupt(self) -> None:
        self.running = None

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "blocks": [block.state_dict() for block in self.layers.blocks],
            "running": self.running and self.running.state_dict(),
            "generator": self.generator.get_state(),
            "device": self.device.type,
        }

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        def here(tensor: Tensor) -> Tensor:
            return tensor.to(self.device, copy=True)

        super().load_state_dict(state, here)
        self.running = state["running"] and Running.from_state_dict(state["running"])
        for block, own in zip(self.layers.blocks, state["blocks"], strict=True):
            block.load_state_dict(own, here)
        if state["device"] == self.device.type:
            self.generator.set_state(state["generator"])
        else:  # another kind of device has another kind of generator
            self.generator.manual_seed(self.seed + self.generations)

    def _sample(self, popsize: int) -> tuple[list[Tensor], Tensor]:
        """Each block's Z for each segment, and the segments of the probes: +1, -1, or else 0."""
        blocks = self.layers.blocks
        sides = torch.zeros(popsize, device=self.device, dtype=torch.float32)
        normals = [
            large_empty((popsize, *b.places.shape), torch.float32, self.device).normal_(
                generator=self.generator
            )
            for b in blocks
        ]
        if any(block.direction.any() for block in blocks):
            probes = torch.randperm(popsize, generator=self.generator, device=self.device)[
                : 2 * int(PROBE_SHARE * popsize / 2)
            ]
            sides[probes[::2]], sides[probes[1::2]] = 1, -1
            for z, block in zip(normals, blocks, strict=True):
                size = float(block.direction.square().mean().sqrt()) or 1.0
                z[probes] = sides[probes, None, None] * block.direction * (PROBE_WIDTH / size)
        return normals, sides

    def _candidates(self, normals: list[Tensor]) -> Tensor:
        candidates = large_empty((len(normals[0]), len(self.mean)), torch.float32, self.device)
        size = max(1, CHUNK // len(self.mean)) if self.mean.is_cpu else len(candidates)
        for chunk, *parts in zip(
            *(table.split(size) for table in (candidates, *normals)), strict=True
        ):
            chunk.copy_(self.mean)
            for z, block in zip(parts, self.layers.blocks, strict=True):
                mutations = block.mutations(z).flatten(1)
                chunk.index_add_(1, block.places.flatten(), mutations, alpha=self.spec.sigma)
        return candidates

    def _fitness(
        self, played: Transitions, before: Tensor, after: Tensor, usable: Tensor
    ) -> Tensor:
        """By the baseline as it was before these steps, which is then fitted to them."""
        discount, columns = self.config.segments.discount, slice(self.config.inputs)
        assert discount is not None
        x, x_after = (
            self._normalized(t, self.baseline_moments)[..., columns] for t in (before, after)
        )
        rewards = self._tensor(
            self.shaping.clipped(played.rewards) - self.shaping.alive_bonus
        ).float()
        terminated, ended = (
            torch.as_tensor(t, device=self.device) for t in (played.terminated, played.ended)
        )
        values, later = self.baseline(x), self.baseline(x_after).masked_fill_(terminated, 0)
        errors = (rewards + discount * later - values).masked_fill_(~usable, 0)
        decays = (usable & ~ended).float() * discount
        targets = values + discounted_sums(errors, TRACE * decays)
        self.baseline.fit(x[usable], targets[usable])
        return segment_fitness(errors, decays, self.length)

    def _scores(self, played: Transitions, fitness: Tensor, broken: Tensor) -> Tensor:
        return standardised(fitness, broken)

    def _total(self, weights: Tensor) -> float:
        """By which the candidates' weights are divided."""
        return float(weights.abs().sum())

    def _update(
        self, normals: list[Tensor], sides: Tensor, scores: Tensor, inputs: list[Tensor]
    ) -> None:
        popsize, sampled = len(scores), sides == 0
        self.step_length.adapt(scores[sides > 0], scores[sides < 0])
        weights = (scores - scores[sampled].mean()) * sampled
        weights /= self._total(weights) or 1.0
        rate = MEAN_RATE * popsize**0.5 * self.step_length.factor * self.spec.sigma
        by_segment = [rows.view(popsize, -1, rows.shape[1]) for rows in inputs]
        step = torch.zeros_like(self.mean)
        for k, (block, z) in enumerate(zip(self.layers.blocks, normals, strict=True)):
            step[block.places] = block.update(
                z, weights, by_segment[k] if k < len(inputs) else None
            )
        self.mean = self.mean + rate * step
        self.average = self.average.lerp(self.mean, AVERAGED / (self.generations + AVERAGED - 1))
        low, high = self.sigma_limits
        for last in self.layers.kroneckers[-1:]:
            last.A *= min(max(self.sigma, low), high) / self.sigma

    def _record(
        self, played: Transitions, probes: tuple[float, ...], alpha_s: float
    ) -> GenerationStats:
        returns, lengths, infos = (
            zip(*played.episodes, strict=True) if played.episodes else ((), (), ())
        )
        finite, slots = [value for value in returns if math.isfinite(value)], len(played.rewards)
        self.stalled = self.stall.update(finite)
        self.recent_returns = [*self.recent_returns, *finite][-max(len(finite), SLOTS) :]
        last = self.layers.kroneckers[-1:]
        long_enough = self.uninterrupted >= min(self.problem.env.limit, LONG_EPISODE)
        return GenerationStats(
            returns=np.sort(self.recent_returns),
            lengths=np.array(lengths, np.int64),
            infos=list(infos),
            steps=played.steps,
            probes=probes,
            fitness="segment",
            popsize=played.steps // self.length,
            hidden=self.spec.hidden,
            alive_bonus=self.shaping.alive_bonus,
            sigma=self.sigma,
            alpha_s=alpha_s,
            axis_ratio=last[0].axis_ratio() if last else 1.0,
            rate=self.step_length.factor,
            met_nan=not np.isfinite(played.rewards).all(),
            building=played.building,
            interruptible=bool(long_enough) or len(returns) >= slots,
        )

    def _tensor(self, table: Any) -> Tensor:
        table = torch.as_tensor(table, device=None if isinstance(table, Tensor) else "cpu")
        wide = table.dtype == torch.float64
        return table.to(self.device, precise_dtype(self.device) if wide else torch.float32)

    def _normalized(self, observations: Tensor, moments: Moments) -> Tensor:
        shift, scale = map(self._tensor, moments.shift_and_scale())
        return normalize(observations, shift, scale, moments.clip).nan_to_num_(0, 0, 0)

    def _require_memory(self, popsize: int) -> None:
        observations = self.length * len(self.moments.mean)
        require_memory(
            popsize * (16 * len(self.mean) + 48 * observations),
            self.device,
            f"A generation of {popsize:,} segments",
            "Use a smaller --popsize, or --fitness episode.",
        )
