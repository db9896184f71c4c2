"""The loop behind `minimize` and `optimize_module`: stop, restart, step, and callbacks."""

import contextlib
from collections.abc import Sequence

from torchtpa.cmaes.reasons import StopReason
from torchtpa.optimize.result import Result, attach
from torchtpa.optimize.search import Callback, Search
from torchtpa.utils.errors import OutOfTime


def run(search: Search, callbacks: Sequence[Callback]) -> Result:
    """Run a search to its end. Every way of ending passes through here.

    An exception from the objective or a callback gets what had been found, as its `result`.
    """
    reason = StopReason.INTERRUPTED
    try:
        with contextlib.suppress(KeyboardInterrupt), search.running():
            reason = _loop(search, callbacks)
        return search.conclude(reason)
    except KeyboardInterrupt:
        return search.result(StopReason.INTERRUPTED)
    except Exception as error:
        attach(error, search.result(StopReason.INTERRUPTED))
        raise


def _loop(search: Search, callbacks: Sequence[Callback]) -> StopReason:
    with contextlib.suppress(OutOfTime):
        search.begin()
        while (reason := search.stop_reason()) is None:
            if search.restart_if_due():
                continue
            if (costs := search.step()) is None:
                continue
            search.record(costs)
            answers = [callback(search, costs) for callback in callbacks]
            stops = search.agreed(any(answers))
            search.save(now=stops)
            if stops:
                return StopReason.CALLBACK
        return reason
    return StopReason.BUDGET
