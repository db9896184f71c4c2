"""CMA-ES as a `torch.optim.Optimizer`."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from torchtpa.cmaes.inputs import as_number
from torchtpa.cmaes.strategy import CMAES
from torchtpa.errors import InputError
from torchtpa.vector import Layout


class Optimizer(torch.optim.Optimizer):
    """One generation for each `step(closure)`, over all parameter groups together.

    A group's "sigma" is its first step size. Changing one, adding a group, or freezing a
    parameter starts a new search from the present weights. `es` is the `CMAES` inside.

    Args:
        params: parameters or parameter groups, as for any torch optimizer.
        sigma: for the groups that give none.
        **cmaes_options: passed to `CMAES`.
    """

    def __init__(self, params: ParamsT, sigma: float = 0.1, **cmaes_options: Any) -> None:
        self._options = cmaes_options
        super().__init__(params, {"sigma": sigma})
        self._begin()

    def step(self, closure: Callable[[], Any] | None = None) -> float:  # type: ignore[override]
        """Call `closure` for each candidate and probe, and leave the new mean in the parameters.

        Returns the generation's best loss. If the closure raises, the parameters are put back.
        """
        if closure is None:
            raise InputError(
                "step() needs a closure that returns the loss: step(lambda: loss(...))."
            )
        if self._signature() != self._begun_with:
            self._begin()
        es, layout = self.es, self._layout
        weights = layout.flatten()
        if not torch.equal(weights, es.mean):  # the caller has changed them since the last step
            es.mean = weights
        losses: list[float] = []
        begun = es.generation
        try:
            while es.generation == begun:
                values = []
                for point in es.ask():
                    layout.write(point)
                    values.append(as_number(closure()))
                es.tell(values)
                losses += values
        finally:
            layout.write(es.mean)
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
        es = self._new_search(Layout(self._named_parameters()))
        es.load_state_dict(state_dict["search"])
        super().load_state_dict(state_dict)
        self._begin(es)

    def __getstate__(self) -> dict[str, Any]:
        ours = ("_options", "_layout", "_begun_with", "es")
        return super().__getstate__() | {name: getattr(self, name) for name in ours}

    def _begin(self, es: CMAES | None = None) -> None:
        layout = Layout(self._named_parameters())
        self.es = es or self._new_search(layout)
        self._layout, self._begun_with = layout, self._signature()

    def _new_search(self, layout: Layout) -> CMAES:
        start = layout.flatten()
        sigmas = [sigma for sigma, trainable in self._signature() if trainable]
        pairs = zip(layout.sizes, sigmas, strict=True)
        each = [torch.full((size,), s, dtype=torch.float64, device="cpu") for size, s in pairs]
        return CMAES(start, torch.cat(each), **self._options)

    def _named_parameters(self) -> list[tuple[str, torch.Tensor]]:
        return [(str(id(p)), p) for p, _ in self._members()]

    def _signature(self) -> list[tuple[float, bool]]:
        return [(sigma, p.requires_grad) for p, sigma in self._members()]

    def _members(self) -> list[tuple[torch.Tensor, float]]:
        """Each parameter once, with its group's σ."""
        return list(
            {p: group["sigma"] for group in self.param_groups for p in group["params"]}.items()
        )
