"""Both searches as a `torch.optim.Optimizer`."""

import contextlib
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
from torchtpa.layerwise.losses import as_losses
from torchtpa.optimize import methods
from torchtpa.optimize.evaluation.closure import require_substitution, vmapped_losses
from torchtpa.optimize.noise.defaults import against_noise, has_noise_defaults, shows_noise
from torchtpa.optimize.noise.layer_inputs import LayerInputs
from torchtpa.optimize.options import NAMES, read_options
from torchtpa.utils.errors import InputError, warn
from torchtpa.utils.generators import with_common_random_numbers
from torchtpa.utils.parameters import Layout

# Noise is looked for in these generations, since two batches may give one accuracy by chance.
NOISE_CHECKS = (1, 2, 3)
OURS = (
    "es",
    "_options",
    "_noisy",
    "_vectorized",
    "_has_met_noise",
    "_rule_was_given",
    "_method",
    "_method_was_fixed",
    "_sigma_was_given",
    "_with_own_sigma",
    "_layout",
    "_begun_with",
)


class _LossForEachExample(Exception):
    """The closure has returned a vector, for which "auto" prefers the layerwise search."""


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
    """A gradient-free optimizer: each `step(closure)` is one generation over all the parameters.

    A group's "sigma" is the first deviation of its weights. Changing one, adding a group, or
    freezing a parameter starts a new search from the present weights.

    Args:
        params: parameters or parameter groups, as for any torch optimizer.
        sigma: for the groups that give none. By default it is 0.1 for CMA-ES, and the layerwise
            search finds it from each layer's outputs.
        method: "cma", "layerwise" or "auto", as for `optimize_module`.
        noisy: give CMA-ES's candidates the same torch random numbers, as dropout needs. The
            layerwise search always does so.
        vectorized: let CMA-ES call the closure once for a whole generation, under vmap.
        **cmaes_options: passed to `CMAES`. The layerwise search takes `popsize`, `maximize` and
            `seed`.

    Attributes:
        es: the strategy inside, which is a `CMAES` if `method` is "cma".

    Raises:
        InputError: if an argument cannot be used, or the chosen search does not support it.

    Example:
        >>> import torch, torchtpa
        >>> model, x = torch.nn.Linear(2, 1), torch.randn(64, 2)
        >>> optimizer = torchtpa.Optimizer(model.parameters(), seed=0)
        >>> for _ in range(100):
        ...     loss = optimizer.step(lambda: (model(x) - 1).abs().mean())
        >>> loss < 0.01
        True
    """

    es: Any

    @spelt_out(SearchOptions)
    def __init__(
        self,
        params: ParamsT,
        sigma: float | None = None,
        *,
        method: str = "auto",
        noisy: bool = False,
        vectorized: bool = False,
        **cmaes_options: Unpack[SearchOptions],
    ) -> None:
        self._options, self._noisy = read_options(cmaes_options, Optimizer), noisy
        self._vectorized, self._has_met_noise = vectorized, noisy
        self._rule_was_given = "step_size" in cmaes_options
        self._begun_with: list[tuple[float, bool]] | None = None
        # The method stays None until the first value of the closure has shown its shape.
        self._method = methods.fixed_method(
            method, cmaes_options | {"vectorized": vectorized or None}
        )
        self._method_was_fixed = self._method is not None
        self._sigma_was_given = sigma is not None
        self._with_own_sigma: list[int] = []  # the numbers of the groups that gave one
        super().__init__(
            params, {"sigma": methods.CMA_SIGMA if sigma is None else as_number(sigma)}
        )
        if not self._is_lazy():
            self._begin()

    @property
    def method(self) -> str:
        """The search in use: "cma" or "layerwise"."""
        return self._method or "cma"

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in param_group.keys() - {"params", "param_names", "name", "sigma"}:
            if name in NAMES:
                raise InputError(
                    f"{name} is for the whole search, and not for a group. Pass it to Optimizer "
                    "itself; bounds may have an entry for each weight, in the parameters' order."
                )
            warn(f"A group's {name!r} has no effect. Its one option is 'sigma'.")
        if "sigma" in param_group:
            self._with_own_sigma.append(len(self.param_groups))
        super().add_param_group(param_group)
        self.param_groups[-1] = _Group(param_group, sigma=as_number(param_group["sigma"]))

    def step(self, closure: Callable[[], Any] | None = None) -> float:  # type: ignore[override]
        """Call `closure` for each candidate and probe, and leave the new mean in the parameters.

        Return the generation's best loss, where a vector counts as its mean.
        If the closure raises, the parameters are put back.
        """
        if closure is None:
            raise InputError(
                "step() needs a closure that returns the loss: step(lambda: loss(...))."
            )
        if self._is_lazy():
            closure()  # The first call gives lazy parameters their shapes.
        if self._signature() != self._begun_with:
            self._begin()
        if self._method != "layerwise":
            with contextlib.suppress(_LossForEachExample):
                return self._best(self._step_by_cma(closure))
            self._choose_layerwise(Layout(self._named_parameters()).size)
            self._begin()
        with torch.no_grad():
            self.es.weights.follow_changes()
            if not self.es.groups:
                self.es.prepare(closure)
            return self._best([self.es.passes.sign * cost for cost in self.es.step(closure)])

    def _step_by_cma(self, closure: Callable[[], Any]) -> list[float]:
        weights = self._layout.flatten()
        # The caller has changed the weights since the last step.
        if not torch.equal(weights, self._layout.rounded(self.es.mean)):
            self.es.mean = weights
        losses: list[float] = []
        try:
            if self._finds_noise(closure):
                self._has_met_noise = True
                self._layout.write(weights)
                self._begin()
            if self._vectorized and not self.es.evaluations:
                require_substitution(closure, self._layout, weights)
            self._watch_layers(closure)
            begun = self.es.generation
            while self.es.generation == begun:
                values = self._losses(closure, self.es.ask())
                self.es.tell(values)
                losses += values
        finally:
            self._layout.write(self.es.mean)
        return losses

    def _best(self, losses: list[float]) -> float:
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
        method = state_dict["search"].get("method", "cma")
        if method != self.method and self._method_was_fixed:
            raise InputError(f'The state is of method="{method}". Build the optimizer with that.')
        if method == "layerwise":
            es = self._new_layerwise()
            es.load_state_dict(state_dict["search"])
            super().load_state_dict(state_dict)
            self._method, self.param_groups = method, list(map(_Group, self.param_groups))
            return self._begin(es)
        search = compat.upgraded_cmaes_state(state_dict["search"])
        settings = search["settings"]
        options = compat.options_as_begun(self._options, settings)
        if not self._rule_was_given:  # A resumed search keeps the default rule that it began with.
            begun = settings["step_size"]
            names = {repr(rule): name for name, rule in RULES.items()}
            options = options | {"step_size": names.get(begun, options["step_size"])}
        has_met_noise = settings["mirrored"]
        es = self._new_search(Layout(self._named_parameters()), options, has_met_noise)
        es.load_state_dict(search)
        super().load_state_dict(state_dict)
        self._options, self.param_groups = options, list(map(_Group, self.param_groups))
        self._has_met_noise = has_met_noise
        self._method = method if es.generation or self._method else None
        self._begin(es)

    def __getstate__(self) -> dict[str, Any]:
        # torch's own method leaves out what a subclass adds.
        return super().__getstate__() | {n: getattr(self, n) for n in OURS if hasattr(self, n)}

    def _losses(self, closure: Callable[[], Any], points: torch.Tensor) -> list[float]:
        if self._vectorized:
            return vmapped_losses(closure, self._layout, points, self._noisy)
        values = []
        for point in with_common_random_numbers(points, points.device) if self._noisy else points:
            self._layout.write(point)
            values.append(self._loss(closure))
        return values

    def _loss(self, closure: Callable[[], Any]) -> float:
        losses = as_losses(closure())
        if self._method is None and methods.suits_layerwise(self._layout.size, len(losses)):
            raise _LossForEachExample
        self._method = "cma"
        return float(losses.mean())

    def _finds_noise(self, closure: Callable[[], Any]) -> bool:
        """Tell whether a known loss has changed, as it does when each step has a new minibatch."""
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

    def _begin(self, es: Any = None) -> None:
        layout = Layout(self._named_parameters())
        if self._method is None and methods.suits_layerwise(layout.size, losses=1):
            self._choose_layerwise(layout.size)
        if es is None and self._method == "layerwise":
            es = self._new_layerwise()
        self.es = es or self._new_search(layout, self._options, self._has_met_noise)
        self._layout, self._begun_with = layout, self._signature()

    def _choose_layerwise(self, weights: int) -> None:
        self._method = "layerwise"
        methods.announce_layerwise(weights)

    def _new_layerwise(self) -> Any:
        sigmas: dict[torch.Tensor, float | None] = {}
        for number, group in enumerate(self.param_groups):
            was_given = self._sigma_was_given or number in self._with_own_sigma
            sigma = group["sigma"] if was_given or group["sigma"] != methods.CMA_SIGMA else None
            sigmas |= {p: sigma for p in group["params"] if p.requires_grad}
        return methods.new_layerwise(list(sigmas), list(sigmas.values()), self._options)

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
        """Return each parameter once, with its group's σ."""
        return list(
            {p: group["sigma"] for group in self.param_groups for p in group["params"]}.items()
        )
