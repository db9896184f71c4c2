"""Score CMA-ES's candidates, which are whole vectors of weights: in turn, or under vmap."""

import math
import time
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchtpa.modules.examining import Findings, Noise
from torchtpa.modules.loss import Loss, Mode
from torchtpa.modules.usage import Usage
from torchtpa.optimize.evaluation.evaluator import Report
from torchtpa.utils.comparing import difference
from torchtpa.utils.devices import total_memory
from torchtpa.utils.errors import OutOfTime
from torchtpa.utils.parameters import Layout

# The activations of one chunk may take this share of the device's memory.
MEMORY_SHARE = 1 / 32
# The trial of vmap makes this many evaluations, and allows this relative difference.
TRIAL_CALLS, AGREEMENT = 4, 1e-4


class Candidates:
    """A module's loss as a function of a search's points.

    Attributes:
        expand: from points to flat weights, if the search is in a subspace.
        held: a flag for each weight that stays as it is in `origin`, whatever the point says.
    """

    def __init__(self, loss: Loss, layout: Layout, findings: Findings) -> None:
        self.loss, self.layout, self.findings = loss, layout, findings
        self.origin = layout.flatten()
        self.expand: Callable[[Tensor], Tensor] = lambda points: points
        self.held = self.untrained(findings.usage, with_unused=False)
        room = MEMORY_SHARE * total_memory(loss.device)
        self.chunk_size = max(1, int(room / (findings.usage.bytes + 1)))
        self.deadline: Callable[[], float] = lambda: math.inf  # by `time.monotonic`
        self.has_differed = False  # whether any two candidates of a comparison have

    def untrained(self, usage: Usage, with_unused: bool) -> Tensor | None:
        """Flag what torch would not train: padding rows, and perhaps the unused parameters."""
        parameters = self.loss.parameters
        unused = set(map(id, usage.unused(parameters))) if with_unused else set()
        if not unused and not usage.padding:
            return None
        flags = [torch.full(p.shape, id(p) in unused, device=self.loss.device) for p in parameters]
        for parameter, own in zip(parameters, flags, strict=True):
            if (row := usage.padding_row(parameter)) is not None:
                own[row] = True
        return torch.cat([own.flatten() for own in flags])

    def weights(self, points: Tensor) -> Tensor:
        weights = self.expand(points)
        return weights if self.held is None else self.origin.to(weights).where(self.held, weights)

    def write(self, point: Tensor) -> None:
        self.layout.write(self.weights(point))

    def in_loop(self, points: Tensor, report: Report, *modes: Mode) -> None:
        """Score each point by a call of its own. `modes` watch the first."""
        means = self._reporter(report)
        for row, point in enumerate(self.loss.in_turn(points)):
            self._check_time(row)
            self.write(point)
            means(row, self.loss.costs(*modes)[None])
            modes = ()

    def in_chunks(self, points: Tensor, report: Report) -> None:
        means, done = self._reporter(report), 0
        for _ in self.loss.in_turn(range(len(points) + self.chunk_size.bit_length())):
            self._check_time(done)
            chunk = points[done : done + self.chunk_size]
            try:
                costs = self._vmapped(chunk)
            except torch.OutOfMemoryError:
                if len(chunk) == 1:
                    raise
                self.chunk_size = len(chunk) // 2
                continue
            means(done, costs)
            if (done := done + len(chunk)) == len(points):
                return

    def why_not_vmap(self, points: Tensor) -> str | None:
        """Score two real candidates with vmap and without. Say what went wrong, if anything.

        The parameters themselves hold other values meanwhile, so a loss that reads them through
        a way that vmap cannot follow gives itself away.
        """
        turns = self.loss.in_turn([points, *points])
        try:
            with warnings.catch_warnings(action="error"):  # vmap warns where it would only loop.
                together = self._vmapped(next(turns))
        except Exception as error:  # An error of the loss's own would have come in the first calls.
            return f"it fails there ({error})"
        if self.findings.noise is Noise.OWN:  # No two calls of such a loss agree.
            return None if difference(*together) else "it does not depend on the candidates there"
        pairs = zip(together, map(self._one, turns), strict=True)
        agrees = all(difference(*pair) <= AGREEMENT for pair in pairs)
        return None if agrees else "it gives other values there, as a scripted module does"

    def _one(self, point: Tensor) -> Tensor:
        self.write(point)
        return self.loss.costs()

    def _vmapped(self, points: Tensor) -> Tensor:
        return self.loss.costs_of_stacks(list(self.layout.split(self.weights(points)).values()))

    def _reporter(self, report: Report) -> Callable[[int, Tensor], None]:
        """Return a function that reports the mean losses of one comparison, from tables of costs.

        A few examples may be unusable from the start. They are left out for all candidates.
        """
        first: list[Tensor] = [self.findings.costs] if self.findings.noise is Noise.NONE else []
        values: list[float] = []

        def means(first_row: int, table: Tensor) -> None:
            first.append(table[0])
            row_means = table.mean(1).tolist()
            if not all(map(math.isfinite, row_means)) and len(first[0]) == table.shape[1]:
                usable = first[0].isfinite()
                if 2 * usable.sum() > len(usable):
                    row_means = table[:, usable].mean(1).tolist()
            values.extend(row_means)
            self.has_differed |= any(value != values[0] for value in row_means)
            for row, value in enumerate(row_means, first_row):
                report(row, self.loss.sign * value)

        return means

    def _check_time(self, done: int) -> None:
        if done and time.monotonic() > self.deadline():
            raise OutOfTime
