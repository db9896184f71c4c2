"""CMA-ES as a `torch.optim.Optimizer`."""

import math
from collections.abc import Callable
from typing import Any, Unpack

import torch
from torch.optim.optimizer import ParamsT

from torchtpa import compat
from torchtpa.cmaes.arguments import as_number
from torchtpa.cmaes.covariances import LARGEST_AUTO_FULL
from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.rules import RULES
from torchtpa.cmaes.strategy import CMAES
from torchtpa.keywords import SearchOptions, spelt_out
from torchtpa.layerwise.losses import mean_loss
from torchtpa.optimize.evaluation.closure import vmapped_losses
from torchtpa.optimize.noise.defaults import against_noise, has_noise_defaults, shows_noise
from torchtpa.optimize.noise.layer_inputs import LayerInputs
from torchtpa.optimize.options import NAMES, read_options
from torchtpa.utils.errors import InputError, warn
from torchtpa.utils.generators import with_common_random_numbers
from torchtpa.utils.parameters import Layout

NOISE_CHECKS = (1, 2, 3)  # generations; two batches may give the same accuracy by chance


class _NoLearningRate(InputError, KeyError):
    __str__ = InputError.__str__


class _Group(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        if key != "lr":
            raise KeyError(key)
        raise _NoLearningRate(
            "torchtpa.Optimizer has no learning rate to schedule: its step size, sigma, adapts by "
            "itself. Leave the scheduler out."
        )


class Optimizer(torch.optim.Optimizer):
    """One generation for each `step(closure)`, over all parameter groups together.

    A group's "sigma" is its first step size. Changing one, adding a group, or freezing a
    parameter starts a new search from the present weights. `es` is the `CMAES` inside.

    Args:
        params: parameters or parameter groups, as for any torch optimizer.
        sigma: for the groups that give none.
        noisy: give a generation's candidates the same torch random numbers, as for dropout.
        vectorized: call the closure once for a whole generation, under vmap.
        **cmaes_options: passed to `CMAES`.
    """

    @spelt_out(SearchOptions)
    def __init__(
        self,
        params: ParamsT,
        sigma: float = 0.1,
        *,
        noisy: bool = False,
        vectorized: bool = False,
        **cmaes_options: Unpack[SearchOptions],
    ) -> None:
        self._options, self._noisy = read_options(cmaes_options, Optimizer), noisy
        self._vectorized, self._has_met_noise = vectorized, noisy
        self._rule_was_given = "step_size" in cmaes_options
        self._begun_with: list[tuple[float, bool]] | None = None
        super().__init__(params, {"sigma": as_number(sigma)})
        if not self._is_lazy():
            self._begin()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in param_group.keys() - {"params", "param_names", "name", "sigma"}:
            if name in NAMES:
                raise InputError(
                    f"{name} is for the whole search, and not for a group. Pass it to Optimizer "
                    "itself; bounds may have an entry for each weight, in the parameters' order."
                )
            warn(f"A group's {name!r} has no effect. Its one option is 'sigma'.")
        super().add_param_group(param_group)
        self.param_groups[-1] = _Group(param_group, sigma=as_number(param_group["sigma"]))

    def step(self, closure: Callable[[], Any] | None = None) -> float:  # type: ignore[override]
        """Call `closure` for each candidate and probe, and leave the new mean in the parameters.

        Returns the generation's best loss. If the closure raises, the parameters are put back.
        """
        if closure is None:
            raise InputError(
                "step() needs a closure that returns the loss: step(lambda: loss(...))."
            )
        if self._is_lazy():
            closure()  # which gives them their shapes
        if self._signature() != self._begun_with:
            self._begin()
        weights = self._layout.flatten()
        if not torch.equal(weights, self._layout.rounded(self.es.mean)):  # changed by the caller
            self.es.mean = weights
        losses: list[float] = []
        try:
            if self._finds_noise(closure):
                self._has_met_noise = True
                self._layout.write(weights)
                self._begin()
            self._watch_layers(closure)
            begun = self.es.generation
            while self.es.generation == begun:
                values = self._losses(closure, self.es.ask())
                self.es.tell(values)
                losses += values
        finally:
            self._layout.write(self.es.mean)
        best = max if self._options.get("maximize") else min
        return best((loss for loss in losses if not math.isnan(loss)), default=math.nan)

    def state_dict(self) -> dict[str, Any]:
        if self._signature() != self._begun_with:
            self._begin()
        # Beside "state", which torch would cast to the parameters' dtype on loading.
        return super().state_dict() | {"search": self.es.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "search" not in state_dict:
            raise InputError("This is not the state of a torchtpa.Optimizer.")
        search = compat.upgraded_cmaes_state(state_dict["search"])
        settings = search["settings"]
        options = compat.options_as_begun(self._options, settings)
        if not self._rule_was_given:  # a search goes on under the default that it began with
            begun = settings["step_size"]
            names = {repr(rule): name for name, rule in RULES.items()}
            options = options | {"step_size": names.get(begun, options["step_size"])}
        has_met_noise = settings["mirrored"]
        es = self._new_search(Layout(self._named_parameters()), options, has_met_noise)
        es.load_state_dict(search)
        super().load_state_dict(state_dict)
        self._options, self.param_groups = options, list(map(_Group, self.param_groups))
        self._has_met_noise = has_met_noise
        self._begin(es)

    def __getstate__(self) -> dict[str, Any]:
        ours = ["_options", "_noisy", "_vectorized", "_has_met_noise", "_rule_was_given"]
        ours += ["_layout", "_begun_with", "es"]
        return super().__getstate__() | {
            name: getattr(self, name) for name in ours if hasattr(self, name)
        }

    def _losses(self, closure: Callable[[], Any], points: torch.Tensor) -> list[float]:
        if self._vectorized:
            return vmapped_losses(closure, self._layout, points, self._noisy)
        values = []
        for point in with_common_random_numbers(points, points.device) if self._noisy else points:
            self._layout.write(point)
            values.append(mean_loss(closure()))
        return values

    def _finds_noise(self, closure: Callable[[], Any]) -> bool:
        """A training loop brings a new minibatch to each step, which changes a known loss."""
        es = self.es
        is_due = es.generation in NOISE_CHECKS and not (self._has_met_noise or self._noisy)
        if not (is_due and has_noise_defaults(self._options, self._layout.size)):
            return False
        return es.best_x is not None and shows_noise(
            es.best_f, self._losses(closure, es.best_x[None])[0]
        )

    def _watch_layers(self, closure: Callable[[], Any]) -> None:
        size = self._layout.size
        is_due = self._has_met_noise and not self.es.generation and size > LARGEST_AUTO_FULL
        if is_due and has_noise_defaults(self._options, size):
            with LayerInputs(self._layout) as inputs:
                closure()
            Internals(self.es).whiten(inputs.blocks())

    def _begin(self, es: CMAES | None = None) -> None:
        layout = Layout(self._named_parameters())
        self.es = es or self._new_search(layout, self._options, self._has_met_noise)
        self._layout, self._begun_with = layout, self._signature()

    def _new_search(self, layout: Layout, options: dict[str, Any], noisy: bool) -> CMAES:
        start = layout.flatten()
        if noisy and has_noise_defaults(options, layout.size):
            options = against_noise(options, layout.size)
        sigmas = [sigma for sigma, trainable in self._signature() if trainable]
        pairs = zip(layout.sizes, sigmas, strict=True)
        each = [torch.full((size,), s, dtype=torch.float64, device="cpu") for size, s in pairs]
        return CMAES(start, torch.cat(each), **options)

    def _is_lazy(self) -> bool:
        return any(torch.nn.parameter.is_lazy(p) for p, _ in self._members())

    def _named_parameters(self) -> list[tuple[str, torch.Tensor]]:
        return [(str(id(p)), p) for p, _ in self._members()]

    def _signature(self) -> list[tuple[float, bool]]:
        return [(sigma, p.requires_grad) for p, sigma in self._members()]

    def _members(self) -> list[tuple[torch.Tensor, float]]:
        """Each parameter once, with its group's σ."""
        return list(
            {p: group["sigma"] for group in self.param_groups for p in group["params"]}.items()
        )
