"""A `Search` between two generations, as tensors and plain values."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from torchtpa.errors import InputError
from torchtpa.optimize import luck
from torchtpa.optimize.options import as_begun
from torchtpa.optimize.restarts import Restarts
from torchtpa.optimize.scoring import Best
from torchtpa.optimize.thrift import Thrift

if TYPE_CHECKING:
    from torchtpa.optimize.search import Search


def export(search: "Search") -> dict[str, Any]:
    return {
        "start": search.start.clone(),
        "optimizer": search.es.state_dict(),
        "restarts": asdict(search.restarts),
        "thrift": search.thrift and asdict(search.thrift),
        "lagrangian": search.lagrangian and search.lagrangian.export(),
        "luck": luck.generator_states(search.start.device) if search.noisy else None,
        "best": list(search.scorer.best),
        "earlier": search.earlier,
        "counts": [search.scorer.evaluations, search.generations, search.level],
    }


def restore(search: "Search", stored: dict[str, Any]) -> None:
    kinds = stored["luck"] is not None, stored["lagrangian"] is not None
    restarts = Restarts(**stored["restarts"])
    same = (restarts.bipop, restarts.first_popsize) == (search.restarts.bipop, search.es.popsize)
    thrift = stored.get("thrift")  # a search that began without goes on so
    same &= not thrift or search.thrift is not None
    if kinds != (search.noisy, search.lagrangian is not None) or not same:
        raise InputError(
            "The checkpoint differs in noisy, constraints, popsize or restart_strategy. Give "
            "them as they were, or name a new file."
        )
    search.restarts, device = restarts, search.start.device
    search.thrift = Thrift(**thrift) if thrift else None
    settings = stored["optimizer"]["settings"]
    search.options = as_begun(search.options, settings)
    search.es = search.new_optimizer(settings["popsize"], 1, search.start)
    search.es.load_state_dict(stored["optimizer"])
    search.start, (violation, cost, x) = stored["start"].to(device), stored["best"]
    search.scorer.best = Best(violation, cost, x.to(device))
    search.earlier = stored["earlier"] and (stored["earlier"][0], stored["earlier"][1].to(device))
    search.scorer.evaluations, search.generations, search.level = stored["counts"]
    if search.lagrangian is not None:
        search.lagrangian.restore(stored["lagrangian"])
    if search.noisy:
        luck.set_generator_states(stored["luck"], device)
