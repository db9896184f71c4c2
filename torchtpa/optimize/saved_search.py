"""A `Search` as its checkpoint holds it, and the refusal of one that another call wrote."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torchtpa.cmaes.restarts import BIPOP
from torchtpa.optimize.auto_restarts import AutoRestarts
from torchtpa.optimize.common_random_numbers import generator_states, set_generator_states
from torchtpa.optimize.options import as_begun
from torchtpa.utils.errors import InputError

if TYPE_CHECKING:
    from torchtpa.optimize.search import Search

PARTS = ("constraints", "surrogate", "stream", "history")  # with states of their own, if in use


def state_of(s: "Search") -> dict[str, Any]:
    """Between two generations."""
    parts = {name: getattr(s, name) for name in PARTS}
    return {
        "start": s.start.clone(),
        "arguments": s.arguments,
        "is_random": s.is_random,
        "blocks": s.blocks,
        "seed": s.seed,
        "first_popsize": s.first_popsize,
        "bipop": isinstance(s.restarts, BIPOP),
        "optimizer": s.es.state_dict(),
        "restarts": s.restarts.state_dict(),
        "auto": s.auto and s.auto.state_dict(),
        "generators": generator_states(s.start.device) if s.noisy else None,
        "earlier": s.earlier,
        "counts": [s.scorer.evaluations, s.generations, s.level],
        **s.scorer.state_dict(),
        **{name: part and part.state_dict() for name, part in parts.items()},
    }


def load(s: "Search", state: Mapping[str, Any]) -> None:
    _require_same_call(s, state)
    device, settings, restarts = s.start.device, state["optimizer"]["settings"], "restarts"
    s.seed, s.first_popsize, s.is_random = state["seed"], state["first_popsize"], state["is_random"]
    s.restarts.load_state_dict(state[restarts])
    more = s.arguments[restarts] - state["arguments"].get(restarts, s.arguments[restarts])
    s.restarts.left = max(0, s.restarts.left + more)
    s.auto = state["auto"] and AutoRestarts(**state["auto"])
    s.options = as_begun(s.options, settings)
    s.resists_noise &= settings["mirrored"]
    s.blocks = [(*b[:2], *(t.to(s.first_deviations) for t in b[2:])) for b in state["blocks"]]
    s.es = s.new_optimizer(settings["popsize"], 1, s.start)
    s.es.load_state_dict(state["optimizer"])
    s.start = state["start"].to(device)
    s.earlier = state["earlier"] and (state["earlier"][0], state["earlier"][1].to(device))
    s.scorer.load_state_dict(state)
    s.scorer.evaluations, s.generations, s.level = state["counts"]
    for name in PARTS:
        if state[name] and getattr(s, name):
            getattr(s, name).load_state_dict(state[name])
    if s.noisy:
        set_generator_states(state["generators"], device)


def _require_same_call(s: "Search", state: Mapping[str, Any]) -> None:
    own, given = state_of(s), s.options.get
    parts = {"noisy": "generators", "asynchronous": "stream"}
    parts |= {name: name for name in ("constraints", "surrogate")}
    differs = {name: (state[key] is None) != (own[key] is None) for name, key in parts.items()}
    differs |= {
        "restart_strategy": state["bipop"] != own["bipop"] or (state["auto"] and not s.auto),
        "popsize": given("popsize") is not None and state["first_popsize"] != s.first_popsize,
        "seed": given("seed") is not None and state["seed"] != s.seed,
    }
    stored = {"variables": None, **state["arguments"]}
    differs |= {n: value != s.arguments[n] for n, value in stored.items() if n != "restarts"}
    if names := [name for name, has_changed in differs.items() if has_changed]:
        raise InputError(
            f"The checkpoint differs in {' and '.join(names)}. Give that as it was, or name a "
            "new file."
        )
