"""Both searches as a `torch.optim.Optimizer`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import torch
from torch.optim.optimizer import ParamsT

from torchtpa import compat
from torchtpa.cmaes.arguments import as_number
from torchtpa.cmaes.covariances import LARGEST_AUTO_FULL
from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.strategy import CMAES
from torchtpa.keywords import SearchOptions, spelt_out
from torchtpa.modules.examining import Findings, Noise, examine
from torchtpa.modules.loss import Loss
from torchtpa.modules.processes import Processes
from torchtpa.modules.usage import Usage
from torchtpa.optimize.evaluation.candidates import Candidates
from torchtpa.optimize.options import (
    CMA_SIGMA,
    MOST_WITH_ONE_LOSS,
    NAMES,
    automatic_method,
    fixed_method,
    new_layerwise,
    read_options,
)
from torchtpa.optimize.strategies import against_noise, has_noise_defaults, whitening_blocks
from torchtpa.utils.comparing import shows_noise
from torchtpa.utils.errors import InputError, uninterrupted, warn
from torchtpa.utils.parameters import Layout

# Noise is looked for in these generations, since two batches may give one accuracy by chance.
NOISE_CHECKS = (1, 2, 3)


@dataclass
class _Choices:
    """What the caller chose, and what the first steps have shown."""

    options: dict[str, Any]
    given: set[str]  # the names of the options that the caller wrote
    noisy: bool
    vectorized: bool
    has_sigma: bool  # whether the caller gave a sigma for all groups
    fixed_method: str | None
    method: str | None  # It stays None until a value of the closure has shown its shape.
    has_met_noise: bool = False
    groups_with_sigma: list[int] = field(default_factory=list)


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
        noisy: treat the loss as noisy, as for `optimize_module`.
        vectorized: let CMA-ES call the closure once for a whole generation, under vmap.
        process_group: as for `optimize_module`. Each process makes the same calls of `step`.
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
        process_group: Any = None,
        **cmaes_options: Unpack[SearchOptions],
    ) -> None:
        options = read_options(cmaes_options, Optimizer)
        of_cma = cmaes_options | {"vectorized": vectorized or None}
        fixed = fixed_method(method, of_cma, process_group)
        self._processes = Processes(process_group)
        has_sigma, given = sigma is not None, set(cmaes_options)
        self._choices = _Choices(options, given, noisy, vectorized, has_sigma, fixed, fixed, noisy)
        self._begun_with: list[tuple[float, bool]] | None = None
        super().__init__(params, {"sigma": as_number(sigma) if has_sigma else CMA_SIGMA})
        if not self._is_lazy():
            self._begin()

    @property
    def method(self) -> str:
        """The search in use: "cma" or "layerwise"."""
        return self._choices.method or "cma"

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in param_group.keys() - {"params", "param_names", "name", "sigma"}:
            if name in NAMES:
                raise InputError(
                    f"{name} is for the whole search, and not for a group. Pass it to Optimizer "
                    "itself; bounds may have an entry for each weight, in the parameters' order."
                )
            warn(f"A group's {name!r} has no effect. Its one option is 'sigma'.")
        if "sigma" in param_group:
            self._choices.groups_with_sigma.append(len(self.param_groups))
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
        self._follow_parameters()
        self._loss.call = closure
        with torch.no_grad(), self._processes.failing_together():
            if self._findings is None:
                self._examine()
            if self.method == "cma":
                costs = self._step_by_cma()
            else:
                played = self.es.play()
                with uninterrupted():
                    costs = self.es.update(*played)
        usable = (cost for cost in costs if cost < math.inf)
        return self._loss.sign * min(usable, default=math.nan)

    def state_dict(self) -> dict[str, Any]:
        self._follow_parameters()
        # Beside "state", which torch would cast to the parameters' dtype on loading.
        return super().state_dict() | {"search": self.es.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "search" not in state_dict:
            raise InputError("This is not the state of a torchtpa.Optimizer.")
        method = state_dict["search"].get("method", "cma")
        if self._choices.fixed_method not in (None, method):
            raise InputError(f'The state is of method="{method}". Build the optimizer with that.')
        self._begin(state_dict["search"])
        super().load_state_dict(state_dict)
        self.param_groups = list(map(_Group, self.param_groups))
        self._begun_with = self._signature()

    def __getstate__(self) -> dict[str, Any]:
        # torch's own method leaves out what a subclass adds.
        search = None if self._is_lazy() else self.state_dict()["search"]
        ours = {"_choices": self._choices, "_processes": self._processes, "_search": search}
        return super().__getstate__() | ours

    def __setstate__(self, state: dict[str, Any]) -> None:
        search = state.pop("_search", None)
        super().__setstate__(state)
        self._begun_with = None
        if search is not None:
            self._begin(search)

    def _follow_parameters(self) -> None:
        """Begin anew if other parameters are searched, and take the state to where they are."""
        if self._signature() != self._begun_with:
            self._begin()
        elif self._places != [p.device for p in self._loss.parameters]:
            self._begin(self.es.state_dict())

    def _begin(self, state: Mapping[str, Any] | None = None) -> None:
        """Build the search, at the present weights or from a state. A bad state changes nothing."""
        choices, layout = replace(self._choices), Layout(self._named_parameters())
        maximize = bool(choices.options.get("maximize"))
        loss = Loss(bool, layout.parameters, maximize, processes=self._processes)
        if state is not None and state.get("method") == "layerwise":
            choices.method = "layerwise"
        elif state is not None:
            state = compat.upgraded_cmaes_state(state)
            settings = state["settings"]
            choices.options = compat.options_as_begun(choices.options, settings, choices.given)
            choices.has_met_noise = settings["mirrored"] or choices.noisy
            choices.method = "cma" if state["generation"] else choices.fixed_method
        elif choices.method is None and layout.size > MOST_WITH_ONE_LOSS:
            choices.method = automatic_method(layout.size, losses=1)
        is_layerwise = choices.method == "layerwise"
        es = self._new_layerwise(loss) if is_layerwise else self._new_cmaes(layout, choices)
        if state is not None:
            es.load_state_dict(state)
        self.es, self._choices, self._layout, self._loss = es, choices, layout, loss
        self._findings: Findings | None = None
        self._places, self._begun_with = [p.device for p in loss.parameters], self._signature()

    def _examine(self) -> None:
        """Call the closure a few times, and make the search that suits it."""
        choices, closure, count = self._choices, self._loss.call, self._loss.count
        rewind = self._loss.rewinder()
        findings, with_gradients = examine(self._loss), self._loss.with_gradients
        method = choices.method or automatic_method(self._layout.size, len(findings.costs))
        is_noisy = choices.has_met_noise or findings.noise is not Noise.NONE
        if not self.es.generation and (method, is_noisy) != (self.method, choices.has_met_noise):
            choices.method, choices.has_met_noise = method, is_noisy
            self._begin()
        self._choices.method = method
        self._loss.call, self._loss.count = closure, count
        self._loss.with_gradients = with_gradients
        if method == "layerwise":
            self.es.prepare(findings, choices.noisy)
        else:
            self._prepare_cma(findings, is_noisy)
        rewind()
        self._findings = findings

    def _prepare_cma(self, findings: Findings, is_noisy: bool) -> None:
        choices, size = self._choices, self._layout.size
        self._loss.rewinds = is_noisy
        self._candidates = Candidates(self._loss, self._layout, findings)
        self._candidates.chunk_size = self.es.popsize + 2
        self._left = self._layout.rounded(self.es.mean)  # the weights as the last step left them
        is_new = is_noisy and not self.es.generation and size > LARGEST_AUTO_FULL
        if is_new and has_noise_defaults(choices.options, size):
            Internals(self.es).whiten(whitening_blocks(self._loss))
        if choices.vectorized:
            try:
                problem = self._candidates.why_not_vmap(self.es.ask()[:2])
            finally:
                self._layout.write(self._candidates.origin)
            if problem:
                raise InputError(
                    f"The closure cannot run under vmap, as {problem}. Leave out vectorized=True "
                    "to score the candidates one by one."
                )

    def _step_by_cma(self) -> list[float]:
        weights = self._layout.flatten()
        try:
            if self._finds_noise():
                self._layout.write(weights)
                closure, self._choices.has_met_noise = self._loss.call, True
                self._begin()
                self._loss.call = closure
                self._examine()
            es, candidates, usage, costs = self.es, self._candidates, Usage(), list[float]()
            if not torch.equal(weights, self._left):  # The caller has changed them since.
                es.mean = weights
            candidates.origin, begun = weights, es.generation
            while es.generation == begun:
                values = self._values(es.ask(), usage)
                es.tell(values)
                costs += [self._loss.sign * value for value in values]
        except BaseException:
            self._layout.write(weights)
            raise
        self._leave_mean(usage)
        self._loss.require_response(candidates.has_differed, es.generation)
        return costs

    def _leave_mean(self, usage: Usage) -> None:
        """Write the mean into the parameters, except those that the closure has not used."""
        candidates, mean = self._candidates, self._candidates.weights(self.es.mean)
        if not self._choices.vectorized:
            before, candidates.held = candidates.held, candidates.untrained(usage, with_unused=True)
            mean = candidates.weights(mean) if candidates.held is not None else mean
            if before is not None and (candidates.held is None or (before > candidates.held).any()):
                self.es.mean = mean  # The search has drifted where it was not heeded.
        self._layout.write(mean)
        self._left = self._layout.rounded(mean)

    def _values(self, points: torch.Tensor, *modes: Usage) -> list[float]:
        values: list[float] = []
        if self._choices.vectorized:
            self._candidates.in_chunks(points, values.insert)
        else:
            self._candidates.in_loop(points, values.insert, *modes)
        return values

    def _finds_noise(self) -> bool:
        """Tell whether a known loss has changed, as it does when each step has a new minibatch."""
        es, choices = self.es, self._choices
        is_due = es.generation in NOISE_CHECKS and not choices.has_met_noise
        if not (is_due and has_noise_defaults(choices.options, self._layout.size)):
            return False
        return es.best_x is not None and shows_noise(es.best_f, self._values(es.best_x[None])[0])

    def _new_layerwise(self, loss: Loss) -> Any:
        sigmas: dict[torch.Tensor, float | None] = {}
        for number, group in enumerate(self.param_groups):
            was_given = self._choices.has_sigma or number in self._choices.groups_with_sigma
            sigma = group["sigma"] if was_given or group["sigma"] != CMA_SIGMA else None
            sigmas |= {p: sigma for p in group["params"] if p.requires_grad}
        return new_layerwise(loss, list(sigmas.values()), self._choices.options)

    def _new_cmaes(self, layout: Layout, choices: _Choices) -> CMAES:
        options = choices.options
        if choices.has_met_noise and has_noise_defaults(options, layout.size):
            options = against_noise(options, layout.size)
        sigmas = [sigma for sigma, trainable in self._signature() if trainable]
        pairs = zip(layout.sizes, sigmas, strict=True)
        each = [torch.full((size,), s, dtype=torch.float64, device="cpu") for size, s in pairs]
        return CMAES(layout.flatten(), torch.cat(each), **options)

    def _is_lazy(self) -> bool:
        return any(torch.nn.parameter.is_lazy(p) for p, _ in self._members())

    def _named_parameters(self) -> list[tuple[str, torch.Tensor]]:
        names = {
            p: name
            for group in self.param_groups
            for p, name in zip(group["params"], group.get("param_names", ()), strict=False)
        }
        numbered = enumerate(self._members())
        return [(names.get(p, f"parameter {number}"), p) for number, (p, _) in numbered]

    def _signature(self) -> list[tuple[float, bool]]:
        return [(sigma, p.requires_grad) for p, sigma in self._members()]

    def _members(self) -> list[tuple[torch.Tensor, float]]:
        """Return each parameter once, with its group's σ."""
        return list(
            {p: group["sigma"] for group in self.param_groups for p in group["params"]}.items()
        )
