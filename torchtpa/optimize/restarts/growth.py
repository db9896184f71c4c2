"""Double the population when noise may be what holds a search back."""

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.state import resized
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.restarts.policy import RestartPolicy
from torchtpa.utils.comparing import shows_noise

# The population grows to at most this many times its first size.
MOST_GROWTH = 8
# Noise is looked for only while so many evaluations are left, as it calls for a final comparison.
ROOM = 6


class Growth:
    """A best value that stands for long may be noise, which more candidates average out."""

    def __init__(self, restarts: RestartPolicy) -> None:
        self.restarts, self.factory, self.evaluator = restarts, restarts.factory, restarts.evaluator
        # This stays None until a stall makes it worth finding out.
        self.is_random = True if self.evaluator.noisy else None

    def applied_to(self, es: CMAES) -> CMAES:
        """Return `es`, or a copy of it with twice the population."""
        if not self._is_due(es):
            return es
        if self.is_random is None and self.evaluator.room() > ROOM:
            best = self.evaluator.best
            again = self.evaluator.score(best.x[None].clone).costs[0]
            self.is_random = shows_noise(best.cost, again)
        if not self.is_random:
            return es
        larger = self.restarts.make(2 * es.popsize, 1, self.factory.start)
        larger.load_state_dict(resized(es.state_dict(), 2 * es.popsize))
        return larger

    def _is_due(self, es: CMAES) -> bool:
        factory, monitor = self.factory, Internals(es).monitor
        # The defaults against noise shrink the mean's steps, which does the same job.
        if factory.options.get("popsize") is not None or factory.resists_noise:
            return False
        has_stood = monitor.record_age and monitor.record_age % max(20, monitor.window // 3) == 0
        has_room = es.popsize < MOST_GROWTH * factory.first_popsize
        return bool(has_stood and has_room and not self.evaluator.must_stop())
