"""Replay a policy on stored observations with mutated layers, to see how its outputs respond."""

import itertools
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import vmap
from torch.nn import functional

from torchtpa.layerwise.blocks import Block, Layer
from torchtpa.layerwise.calls import LinearCall
from torchtpa.layerwise.discovery import Discovery, Samples
from torchtpa.layerwise.interception import Interception
from torchtpa.policies.networks import MLP
from torchtpa.policies.policy import Policy
from torchtpa.utils.parameters import Layout, copy_module
from torchtpa.utils.stateful import Stateful

# Each layer's whitening keeps this many main axes.
RANK = 256
# Each unit's input is moved up or down by this much.
MUTATION = 0.05
# A unit's value is below -1, up to 0, up to 1, or above that.
BINS = 4
LARGEST_RATE = 0.3
# The table of observations by units and bins is built in parts of at most this many numbers.
MOST_NUMBERS = 1 << 23
# The effects are fitted to this many observations, or to as many as there are effects.
FITTED_ROWS = 1024
CREDITED_ROWS = 256  # The table for so many observations stays in the processor's cache.


@dataclass(frozen=True)
class Site:
    """One call of a layer in the forward pass of one observation."""

    layer: Layer
    number: int  # its place among that layer's calls
    units: slice  # its outputs' places among those of all sites
    inputs: Tensor  # zeros in the shape of its rows of inputs


class Watched(NamedTuple):
    """A forward pass of some weights on a table of observations, with what each layer saw."""

    weights: Tensor
    x: Tensor
    outputs: Tensor
    units: Tensor  # the values of all sites' units
    inputs: list[Tensor]  # each site's rows of inputs


class Replay:
    """A copy of the network, as a function of a table with a row for each observation.

    Attributes:
        sites: the calls of its layers, in order.
        last: the site whose outputs are the network's own, if there is one.
        others: the parameters that belong to no layer.
    """

    def __init__(self, policy: Policy, device: torch.device) -> None:
        self.network, self.convention = copy_module(policy.network).to(device), policy.convention
        if isinstance(self.network, MLP) and self.network.activation is torch.tanh:
            self.network.activation = _tanh
        self.layout = Layout.of(self.network)
        x = torch.zeros(len(policy.normalizer.shift), dtype=torch.float32, device=device)
        discovery = Discovery(self.layout.parameters.values(), RANK, Samples(1, "unused"))
        with torch.no_grad(), discovery:
            self._plain(x)
        blocks = discovery.blocks()
        self.layers = {
            key: layer
            for key, layer in discovery.layers.items()
            if layer.form.has_rows and not (layer.in_place or layer.is_computed)
        }
        taken = {id(p) for layer in self.layers.values() for p in layer.parameters}
        others = {id(p): p for block in blocks for p in block.parameters if id(p) not in taken}
        self.others = [Block(parameter) for parameter in others.values()]
        self.sites, self.last = self._find_sites(x)
        self.units = self.sites[-1].units.stop if self.sites else 0
        try:
            with warnings.catch_warnings(action="error"), torch.no_grad():
                vmap(self._watched)(x.expand(2, -1))
            self.can_vmap = True
        except Exception:  # That includes vmap's warning that it would only loop.
            self.can_vmap = False

    def outputs(self, weights: Tensor, x: Tensor) -> Tensor:
        self.layout.write(weights)
        return self._for_each_row(lambda row: (self._plain(row),), x)[0]

    def watch(self, weights: Tensor, x: Tensor) -> Watched:
        self.layout.write(weights)
        outputs, units, *inputs = self._for_each_row(self._watched, x)
        return Watched(weights, x, outputs, units, [rows.flatten(0, 1) for rows in inputs])

    def mutated(self, x: Tensor, changes: Tensor) -> Tensor:
        """Return the outputs of the last weights, with each row's `changes` added to the units."""

        def one(row: Tensor, change: Tensor) -> tuple[Tensor]:
            def visit(site: Site, call: LinearCall, y: Tensor) -> Tensor:
                return y + call.as_outputs(change[site.units].reshape(-1, site.layer.outputs), y)

            return (self._visited(row, visit),)

        return self._for_each_row(one, x, changes)[0]

    def _plain(self, x: Tensor) -> Tensor:
        return self.convention.call(self.network, x, [])[0]

    def _watched(self, x: Tensor) -> tuple[Tensor, ...]:
        seen: dict[int, tuple[Tensor, Tensor]] = {}

        def visit(site: Site, call: LinearCall, y: Tensor) -> Tensor:
            seen[id(site)] = call.output_rows(y).flatten().clone(), call.rows().clone()
            return y

        outputs = self._visited(x, visit)
        # A branch of the network may have left a site out.
        found = [
            seen.get(id(site)) or (x.new_zeros(site.units.stop - site.units.start), site.inputs)
            for site in self.sites
        ]
        return outputs, torch.cat([x[:0], *(y for y, _ in found)]), *(rows for _, rows in found)

    def _visited(self, x: Tensor, visit: Callable[[Site, LinearCall, Tensor], Tensor]) -> Tensor:
        sites, calls = {(site.layer, site.number): site for site in self.sites}, Counter[Layer]()

        def at_layer(layer: Layer, call: LinearCall, y: Tensor) -> Tensor:
            calls[layer] += 1
            site = sites.get((layer, calls[layer]))
            return y if site is None else visit(site, call, y)

        with Interception(self.layers, at_layer):
            return self._plain(x)

    def _for_each_row(self, function: Callable[..., Any], *tables: Tensor) -> list[Tensor]:
        """Apply the function to each row, since a user's network need not take a batch."""
        if self.can_vmap:
            return list(vmap(function)(*tables))
        with self.convention.seeded(0):  # A network that samples must draw alike in every pass.
            results = list(itertools.starmap(function, zip(*tables, strict=True)))
        return [torch.stack(column) for column in zip(*results, strict=True)]

    @torch.no_grad()
    def _find_sites(self, x: Tensor) -> tuple[list[Site], Site | None]:
        sites: list[Site] = []
        marks: list[Tensor] = []

        def note(layer: Layer, call: LinearCall, y: Tensor) -> Tensor:
            first = sites[-1].units.stop if sites else 0
            number = 1 + sum(site.layer is layer for site in sites)
            units = slice(first, first + y.numel())
            sites.append(Site(layer, number, units, torch.zeros_like(call.rows())))
            # Marked outputs show whether anything comes between a layer and the actions.
            marks.append(torch.linspace(-7, 9, y.numel(), dtype=y.dtype, device=y.device))
            return marks[-1].view(y.shape).clone()

        with Interception(self.layers, note):
            outputs = self._plain(x)
        is_last = sites and outputs.shape == marks[-1].shape and torch.equal(outputs, marks[-1])
        return sites, sites[-1] if is_last else None


def some_rows(count: int, most: int, generator: torch.Generator) -> Tensor:
    """Return the indices of up to `most` of a table's `count` rows, drawn at random.

    Every n-th row would not do. The rows go through each episode's steps in turn, so a fixed
    stride can meet the same moment of every episode.
    """
    return torch.randperm(count, generator=generator, device=generator.device)[:most]


def _tanh(x: Tensor) -> Tensor:
    """Return tanh x by way of the sigmoid. torch's own is five times slower on AMD's chips."""
    return (2 * x).sigmoid_().mul_(2).sub_(1)


class Response(Stateful):
    """A linear model of the change of the outputs, fitted to mutations of the hidden units.

    A unit's effect depends mostly on its own value, as where a tanh saturates or a ReLU is off, so
    each unit has one row of effects for each range of values. Pooling the mutations of all
    observations in this way has far less noise than crediting each mutation on its own.
    """

    saved = ("effects",)

    def __init__(self, replay: Replay, outputs: int, generator: torch.Generator) -> None:
        self.replay, self.generator = replay, generator
        self.hidden = replay.last.units.start if replay.last else replay.units
        shape = self.hidden * BINS, outputs
        self.effects = torch.zeros(shape, dtype=torch.float32, device=generator.device)

    def credit(self, x: Tensor, outputs: Tensor, units: Tensor, wanted: Tensor) -> Tensor:
        """Return how each hidden unit should change, for each row's outputs to move as `wanted`."""
        values = units[:, : self.hidden]
        if not self.hidden:
            return values
        bins = values.nan_to_num(0).clamp_(-2, 1).add_(2).long()[..., None]
        size = max(1, MOST_NUMBERS // len(self.effects))
        fitted = some_rows(len(x), max(FITTED_ROWS, len(self.effects)), self.generator)
        for part in fitted.split(size):
            self._fit(x[part], outputs[part], bins[part])
        parts = zip(wanted.split(CREDITED_ROWS), bins.split(CREDITED_ROWS), strict=True)
        return torch.cat([self._credit(*part) for part in parts])

    def _fit(self, x: Tensor, outputs: Tensor, bins: Tensor) -> None:
        count = len(x)
        signs = torch.rand(bins.shape, generator=self.generator, dtype=x.dtype, device=x.device)
        signs = signs.round_().mul_(2).sub_(1)
        changes = functional.pad(MUTATION * signs[..., 0], (0, self.replay.units - self.hidden))
        seen = (self.replay.mutated(x, changes) - outputs) / MUTATION
        features = x.new_zeros(count, self.hidden, BINS).scatter_(2, bins, signs).flatten(1)
        errors = seen.nan_to_num_(0, 0, 0) - features @ self.effects
        gradient = (errors.T @ features).T
        # With fewer observations than effects, a larger rate would make the fit diverge.
        rate = min(LARGEST_RATE, count / (count + len(self.effects)))
        counts = features.abs_().sum(0)[:, None] + count / 20
        self.effects = self.effects + rate * gradient / counts

    def _credit(self, wanted: Tensor, bins: Tensor) -> Tensor:
        return (wanted @ self.effects.T).view(-1, self.hidden, BINS).gather(2, bins)[..., 0]
