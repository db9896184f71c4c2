"""Move a policy's weights so that its outputs move the way that the segments have shown."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchtpa.layerwise.adaptation import Rate, verdict_of
from torchtpa.layerwise.blocks import Block, root_mean_square
from torchtpa.policies.policy import Policy
from torchtpa.training.methods.segments.replay import Replay, Response, Watched, some_rows
from torchtpa.utils.stateful import Stateful

# The rate is how far a step moves the outputs, in units of their noise.
FIRST_RATE, HIGHEST_RATE = 0.2, 0.25
USUAL_STEPS = 2048
# These are TPA's bias and the time of its floor, as `Rate` explains them.
BIAS, FLOOR_TIME = 0.7, 40
# These damp the whitening of the first layer and of the others. Among many inputs, some seldom
# vary, and whitening would give those large, noisy steps. Those networks are damped more.
RIDGES, MANY_INPUT_RIDGES, FEW_INPUTS = (0.05, 0.2), (0.5, 1.0), 64
OBSERVE_EVERY, OBSERVED_SHARE, OBSERVED_ROWS = 4, 0.3, 4096
EDGE, PULL = 1.1, 0.3  # An output beyond the edge is clipped anyway, and so is pulled back.
MEASURED_ROWS = 512
# Parameters that belong to no layer get this many mirrored mutations, of this size.
PAIRS, MUTATION = 8, 0.02


class Update(Stateful):
    """The layerwise step of a policy's mean, whose length TPA sets by replayed probes."""

    saved = ("rate", "response", "last_step", "steps")

    def __init__(
        self, policy: Policy, searched: Tensor, steps: int, generator: torch.Generator
    ) -> None:
        """Set up the update. `searched` marks the weights that may move.

        A generation of more `steps` gives a surer direction, which can be followed farther.
        """
        self.generator, device = generator, generator.device
        self.replay, self.searched = Replay(policy, device), searched.to(device)
        self.bounded = policy.decoder.for_each_output("is_bounded", False).to(device)
        self.response = Response(self.replay, len(self.bounded), generator)
        scale = (steps / USUAL_STEPS) ** 0.25
        self.rate = Rate(scale * FIRST_RATE, scale * HIGHEST_RATE, BIAS, FLOOR_TIME)
        self.rate.peak = self.rate.value
        self.last_step, self.steps = torch.zeros_like(self.searched, dtype=torch.float32), 0

    def probe(self, seen: Watched, wanted: Tensor, length: int) -> tuple[float, ...]:
        """Score the mean plus and minus half of its last step, and adapt the rate.

        These segments had no part in choosing that step. A probe's fitness is how far it would
        have moved their outputs the way that they `wanted`.
        """
        if not self.last_step.any():
            return ()
        mean, x, outputs, *_ = seen
        plus, minus = (
            ((self.replay.outputs(mean + side * self.last_step, x) - outputs) * wanted)
            .view(-1, length * wanted.shape[1])
            .sum(1)
            for side in (0.5, -0.5)
        )
        self.rate.adapt(verdict_of(plus - minus))
        return float(plus.mean()), float(minus.mean())

    def step(self, seen: Watched, wanted: Tensor, deviations: Tensor) -> Tensor:
        """Return the new mean. `deviations` are those of the outputs' mutations."""
        replay, (mean, x, outputs, units, inputs) = self.replay, seen
        replay.layout.write(mean)  # The probes have left their own weights in the network.
        wanted = wanted - PULL * (outputs - outputs.clamp(-EDGE, EDGE)) * self.bounded
        wanted = wanted.nan_to_num_(0, 0, 0)
        credit = self.response.credit(x, outputs, units, wanted)
        if replay.last is not None:  # Its outputs move as CMA-ES moves its mean, along C.
            credit = torch.cat([credit, wanted * deviations.square()], 1)
        direction = self._of_layers(credit, inputs)
        some = some_rows(len(x), MEASURED_ROWS, self.generator)
        if replay.others:
            direction += self._of_others(mean, x, wanted)
        direction = (direction * self.searched).nan_to_num_(0, 0, 0)

        def change_at(length: float) -> float:
            moved = replay.outputs(mean + length * direction, x[some]) - outputs[some]
            return _finite_size(moved / deviations)

        # Each layer's part moves its own outputs by 1, so the right length is near this one.
        length = self.rate.value * root_mean_square(deviations) / 2
        for _ in range(2):
            change = change_at(length)
            length *= min(3.0, self.rate.value / change) if change else 1.0
        self.last_step, self.steps = length * direction, self.steps + 1
        return mean + self.last_step

    def state_dict(self) -> dict[str, Any]:
        layers = self.replay.layers.values()
        whitening = [[layer.whitening.state_dict(), layer.sample] for layer in layers]
        return super().state_dict() | {"layers": whitening}

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        super().load_state_dict(state, *convert)
        for layer, (own, sample) in zip(self.replay.layers.values(), state["layers"], strict=True):
            layer.whitening.load_state_dict(own, *convert)
            layer.sample = sample.to(layer.device)

    def _of_layers(self, credit: Tensor, inputs: list[Tensor]) -> Tensor:
        sites, changes = self.replay.sites, {}
        if not self.searched.all():  # The first layer must not count on inputs that it cannot use.
            inputs[0] = inputs[0] * self.searched[: inputs[0].shape[1]]
        seen = list(zip(sites, inputs, strict=True))
        for layer in self.replay.layers.values():
            own = [(site, rows) for site, rows in seen if site.layer is layer]
            if not own:
                continue
            rows = torch.cat([rows for _, rows in own]).nan_to_num_(0, 0, 0)
            credits = torch.cat(
                [credit[:, site.units].reshape(-1, layer.outputs) for site, _ in own]
            )
            if self.steps < OBSERVE_EVERY or self.steps % OBSERVE_EVERY == 0:
                observed = some_rows(len(rows), OBSERVED_ROWS, self.generator)
                layer.observe(rows[observed], OBSERVED_SHARE)
            has_many = sites[0].layer.form.sides[1] > FEW_INPUTS
            first, later = MANY_INPUT_RIDGES if has_many else RIDGES
            ridge = first if layer is sites[0].layer else later
            layer.direction.zero_()
            layer.add_credit(credits, rows, ridge)
            layer.measure()
            if layer.length:
                changes[layer] = layer.direction / layer.length
        return self._flat(changes)

    def _of_others(self, mean: Tensor, x: Tensor, wanted: Tensor) -> Tensor:
        """Return a direction from mirrored mutations of whole parameters, replayed on all rows."""
        direction, outputs = torch.zeros_like(mean), self.replay.outputs
        for _ in range(PAIRS):
            for block in self.replay.others:
                block.direction.normal_(0, block.unit, generator=self.generator)
            mutation = self._flat({block: block.direction for block in self.replay.others})
            change = outputs(mean + MUTATION * mutation, x) - outputs(mean - MUTATION * mutation, x)
            direction += float((change * wanted).nansum()) * mutation
        if not (size := _finite_size(direction) / _finite_size(mutation)):
            return direction
        small = MUTATION / size * direction
        effect = _finite_size(outputs(mean + small, x) - outputs(mean, x))
        return small / max(effect, MUTATION / 100)

    def _flat(self, changes: Mapping[Any, Tensor]) -> Tensor:
        """Return these changes of some blocks as one change of the flat weights."""
        flat, layout = torch.zeros_like(self.last_step), self.replay.layout
        places = dict(
            zip(map(id, layout.parameters.values()), flat.split(layout.sizes), strict=True)
        )
        block: Block
        for block, change in changes.items():
            for parameter, part in zip(block.parameters, block.parts(change), strict=True):
                places[id(parameter)].view(part.shape).add_(part)
        return flat


def _finite_size(values: Tensor) -> float:
    return root_mean_square(values.nan_to_num(0, 0, 0))
