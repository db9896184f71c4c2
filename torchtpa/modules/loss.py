"""`Loss`: the one way in which a search calls the loss of a user's module."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import vmap

from torchtpa.cmaes.arguments import as_number
from torchtpa.modules.batches import Batches
from torchtpa.modules.buffers import Statistics
from torchtpa.modules.processes import Processes
from torchtpa.utils.errors import InputError
from torchtpa.utils.generators import global_states, set_global_states
from torchtpa.utils.modules import Substitution, without_mapped_attributes
from torchtpa.utils.text import listed

Item = TypeVar("Item")
Mode = contextlib.AbstractContextManager[Any]
# A search is refused if all of its first generations have tied, over at least this many calls.
TIED_GENERATIONS, TIED_CALLS = 10, 60


class Loss:
    """A user's loss, with its batches and all else that the calls of one comparison must share.

    Attributes:
        call: the user's function, which takes the batch if there are `batches`.
        count: the evaluations so far, in all processes, which make their calls in step.
        with_gradients: whether the function needs autograd, as one that calls `backward` does.
        rewinds: whether the calls of a comparison get the same random numbers.
        at_once: whether a comparison is one call under vmap. Nothing else gives the same batch to
            all candidates if the function takes it from an iterator of its own.
    """

    def __init__(
        self,
        call: Callable[..., Any],
        named_parameters: Mapping[str, Tensor],
        maximize: bool,
        module: nn.Module | None = None,
        batches: Batches | None = None,
        processes: Processes | None = None,
    ) -> None:
        self.processes = processes or Processes()
        self.call, self.module, self.batches = call, module, batches
        self.names, self.parameters = list(named_parameters), list(named_parameters.values())
        self.device, self.sign = self.parameters[0].device, -1.0 if maximize else 1.0
        self.statistics = Statistics(module)
        self.batch: tuple[Any, ...] = ()
        self.count, self.rewinds = 0, True
        self.with_gradients = self.at_once = self.has_responded = False

    def in_turn(self, candidates: Iterable[Item]) -> Iterator[Item]:
        """Make a comparison: draw a batch, and yield each candidate under the same conditions."""
        self.batch = () if self.batches is None else (self.batches.draw(),)
        rewind = self.rewinder()
        for number, candidate in enumerate(candidates):
            if number:
                rewind()
            yield candidate

    def rewinder(self) -> Callable[[], None]:
        """Return a function that puts the generators and statistics back to where they are now."""
        states = global_states(self.device) if self.rewinds else None
        statistics = self.statistics.copy()

        def rewind() -> None:
            if states is not None:
                set_global_states(states, self.device)
            self.statistics.restore(statistics)

        return rewind

    def costs(self, *modes: Mode) -> Tensor:
        """Call the loss inside these modes. Return one cost, or one for each example.

        A cost is a loss, negated if the caller maximises. It is in float64 on the CPU, so that the
        loss's scale does not matter to any statistic.
        """
        value = self.value(*modes)
        self.count += self.processes.size
        return self.sign * _as_losses(value)

    def fresh_costs(self, *modes: Mode) -> Tensor:
        """Draw a new batch, and return its `costs`."""
        self.batch = () if self.batches is None else (self.batches.draw(),)
        return self.costs(*modes)

    def value(self, *modes: Mode) -> Any:
        """Return whatever the user's function does."""
        with torch.set_grad_enabled(self.with_gradients), contextlib.ExitStack() as stack:
            if modes and "torch._dynamo" in sys.modules:  # A compiled module would trace them.
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            for mode in modes:
                stack.enter_context(mode)
            return self.call(*self.batch)

    def mapped(self, function: Callable[..., Any], *tables: Tensor) -> tuple[Tensor, Any]:
        """Run a function under vmap, which returns a `value` and any further tensors.

        Return the costs (candidates, examples), and those tensors.
        """
        with without_mapped_attributes(self.module):
            losses, more = vmap(function, randomness="same")(*tables)
        self.count += len(losses) * self.processes.size
        return self.sign * losses.detach().reshape(len(losses), -1).cpu().double(), more

    def costs_of_stacks(self, stacks: Sequence[Tensor]) -> Tensor:
        """Return the costs of many candidates, from one tensor (k, *shape) for each parameter."""

        def one(*weights: Tensor) -> tuple[Tensor, list[Tensor]]:
            replacements = dict(zip(map(id, self.parameters), weights, strict=True))
            return self.value(Substitution(replacements)), []

        return self.mapped(one, *stacks)[0]

    def require_response(self, differed: bool, generations: int) -> None:
        """Note whether a generation's candidates differed. Refuse a search where none ever do."""
        self.has_responded |= differed
        if not self.has_responded and generations >= TIED_GENERATIONS and self.count >= TIED_CALLS:
            raise InputError(
                f"Mutations of {listed(self.names)} have no effect on the loss, which was the same "
                f"for all candidates of {generations} generations. Check that the loss uses these "
                "parameters, as it does not if eval() has merged adapters away. If it does, give a "
                "larger sigma, or a loss that rewards partial success."
            )

    def state_dict(self) -> dict[str, Any]:
        return {
            "generators": global_states(self.device),
            "statistics": self.statistics.copy(),
            "batches": self.batches and self.batches.count,
            "seed": self.batches and self.batches.seed,
            "has_responded": self.has_responded,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if self.batches is not None:
            self.batches.skip_to(state["batches"] or 0)
        if not self.processes.rank:  # The others go on with numbers of their own.
            set_global_states(global_states(self.device) | state["generators"], self.device)
        self.statistics.restore(state["statistics"])
        self.has_responded = state["has_responded"]


def _as_losses(value: Any) -> Tensor:
    if isinstance(value, np.ndarray | list | tuple) and len(np.shape(value)) and len(value) > 1:
        try:
            value = torch.as_tensor(np.asarray(value, np.float64), device="cpu")
        except (TypeError, ValueError) as error:
            raise InputError(f"The loss must be one number or a vector of them: {error}.") from None
    if not isinstance(value, Tensor) or value.numel() <= 1 or value.is_complex():
        return torch.tensor([as_number(value)], dtype=torch.float64, device="cpu")
    if value.numel() != len(value):
        raise InputError(
            f"The loss has the shape {tuple(value.shape)}. Return one number, or a vector with one "
            "for each example, as with loss.flatten(1).mean(1)."
        )
    return value.detach().flatten().cpu().double()
