"""Every migration. A stored file becomes today's format here, once, as it is loaded.

No other module knows that there were other formats. To change one, raise its number, add a step
here, and add a fixture written by the last release to tests/fixtures.
"""

import math
from collections.abc import Callable, Container, Mapping
from pathlib import Path
from typing import Any

from torchtpa.utils.errors import InputError, quiet_logging, warn

# This is the format of policies, configs and all checkpoints, those of `minimize` included.
FORMAT = 5
# This is the format of `CMAES.state_dict`, which users store in files of their own.
CMAES_FORMAT = 2
# This is the format of the layerwise search's state, which an `Optimizer`'s holds.
LAYERWISE_FORMAT = 2
Record = dict[str, Any]

# The first configs have no version, and are known by holding all of these. Never add to the list.
KEYS_OF_FORMAT_1 = frozenset((
    "env_kwargs", "wrappers", "alive_bonus", "agent", "hidden", "activation", "bias", "step_size",
    "alpha", "beta", "probe_width", "smoothing", "postpone_mean", "covariance", "decomposition",
    "restarts", "seed", "max_steps", "eval_episodes", "device", "backend", "no_preset",
    "checkpoint_seconds",
))  # fmt: skip
# By the format that brought them: the values at which new settings behave as before.
EARLIER_BEHAVIOUR: dict[int, Record] = {
    2: {
        "horizon": "off",
        "first_inputs": "all",
        "normalize": "running",
        "action_masks": False,
        "rival_sigma": 0.0,
        "rival_hidden": 0,
        "stall_generations": 15,
    },
    3: {"fitness": "episode"},
}


def upgraded_record(kind: str, record: Record, origin: object) -> Record:
    """Return the contents of a .pt file, migrated to the present format."""
    version = _readable(record.get("format_version"), FORMAT, origin)
    for since, migrate in MIGRATIONS.get(kind, {}).items():
        if version < since:
            record = migrate(record)
    return record | {"format_version": FORMAT}


def upgraded_config(table: Mapping[str, Any], origin: object) -> Record | None:
    """Return the settings in a run's own config.toml, or None if the file is a user's."""
    if "format_version" not in table and not table.keys() >= KEYS_OF_FORMAT_1:
        return None
    settings = {n: v for n, v in table.items() if n not in ("format_version", "torchtpa_version")}
    version = _readable(table.get("format_version", 1), FORMAT, origin)
    return settings if version >= 5 else _settings_to_5(_settings(settings, version))


def rows_in_events(folder: Path, along: str) -> list[dict[str, float]]:
    """Return the curves of a search that kept them in TensorBoard's event files alone."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    with quiet_logging():  # TensorBoard's reader would log each resumption as a crash.
        reader = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    by_step: dict[int, dict[str, float]] = {}
    for tag in reader.Tags()["scalars"]:
        for point in () if tag.startswith(("at a glance/", "result/")) else reader.Scalars(tag):
            by_step.setdefault(point.step, {})[tag] = point.value
    steps = enumerate(sorted(by_step), 1)
    return [{"generation": number, along: step} | by_step[step] for number, step in steps]


def upgraded_cmaes_state(state: Any) -> Mapping[str, Any]:
    if not isinstance(state, Mapping) or not {"format", "settings"} <= state.keys():
        raise InputError("This is not a CMAES state. Pass what state_dict() returned.")
    if _readable(state["format"], CMAES_FORMAT, "The state") == CMAES_FORMAT:
        return state
    return {
        **state,
        "format": CMAES_FORMAT,
        "settings": {"integers": None, "diagonal_decoding": False, **state["settings"]}
        | {"mirrored": False, "mean_rate": 1.0},
        "mean_rate": {"value": 1.0, "clock": None},
        "injections": state.get("guesses", {"waiting": None, "playing": None}),
    }


def _readable(version: Any, newest: int, origin: object) -> int:
    if type(version) is not int or not 1 <= version <= newest:
        raise InputError(
            f"{origin} has format version {version!r}, and this torchtpa reads up to {newest}. "
            "Upgrade torchtpa."
        )
    return version


def _settings(settings: Record, version: int) -> Record:
    if version <= 2 and settings.get("max_popsize") == settings.get("popsize"):
        # In those formats, this value meant that restarts had no limit.
        settings = {n: v for n, v in settings.items() if n != "max_popsize"}
    later = (values for since, values in EARLIER_BEHAVIOUR.items() if since > version)
    return {name: value for values in later for name, value in values.items()} | settings


def _checkpoint_to_2(record: Record) -> Record:
    settings, search = _settings(record["settings"], 1), record["search"]
    popsize, episodes = settings["popsize"] << search["restarts"], dict(search["episodes"])
    first_inputs, width = settings["first_inputs"], len(search["moments"]["mean"])
    inputs = None if first_inputs == "all" else list(range(min(first_inputs, width)))
    stall = {
        "window": episodes.pop("window", settings["stall_generations"]),
        "recent": [[value] for value in episodes.pop("recent")],
    }
    added: Record = {
        "start": {"sigma": settings["sigma"], "popsize": popsize, "number": search["restarts"]},
        "episodes": episodes | {"most_popsize": popsize},
        "stall": stall,
        "horizon": None,
        "waiting": [],
        "parked": None,
        "duel_due": False,
        "defeats": 0,
    }
    return record | {
        "settings": settings,
        "surveyed": {"alive_bonus": settings["alive_bonus"], "inputs": inputs},
        "judge": record["judge"] | {"last_return": None},
        "search": search | added,
    }


def _checkpoint_to_3(record: Record) -> Record:
    settings, search, surveyed = record["settings"], record["search"], dict(record["surveyed"])
    if surveyed.pop("largest_fine", None):
        warn("This run goes on by today's rules: terminal penalties are no longer clipped.")

    restarts = {"left": settings["restarts"] - search["restarts"], "count": search["restarts"]}
    shortlist = [
        {"hidden": 0, **entry, "moments": _moments(entry["moments"])}
        | {"search": search["start"]["number"]}
        for entry in record["judge"]["shortlist"]
    ]
    return {name: value for name, value in record.items() if name != "judge"} | {
        "settings": _settings(settings, 2),
        "start": _policy_to_3(record["start"]),
        "surveyed": surveyed,
        "curriculum": None,
        "evaluator": record["judge"] | {"shortlist": shortlist},
        "search": _episode_search_to_3(search)
        | {name: search[name] for name in ("generation", "env_steps", "uneven")}
        | {
            "alive_bonus": surveyed["alive_bonus"],
            "restarts": restarts,
            "paused": search["parked"] and _episode_search_to_3(search["parked"]),
            "trials": {
                "waiting": search["waiting"],
                "comparison_due": search["duel_due"],
                "defeats": search["defeats"],
                "ties": {"lowest": float("inf"), "steps": 0, "patience": 50_000},
            },
        },
    }


def _episode_search_to_3(search: Record) -> Record:
    old = search["episodes"]
    return {
        "config": search["start"],
        "steps": 0,
        "optimizer": upgraded_cmaes_state(search["optimizer"]),
        "average": search.get("average", search["optimizer"]["mean"].float()),
        "moments": _moments(search["moments"]),
        "stall": search["stall"],
        "horizon": search["horizon"],
        "schedule": {
            "max_popsize": old["most_popsize"],
            "episodes": old["now"],
            "max_episodes": old["most"],
            "previous_episodes": old["before"],
            "popsize_next": old.get("candidates_next", True),
        },
    }


def _policy_to_3(record: Record) -> Record:
    return {"masked": False, "task": {}, **record, "statistics": _moments(record["statistics"])}


def _moments(moments: Record) -> Record:
    return {"clip": 10.0, **moments}


def _search_to_3(record: Record) -> Record:
    return record | {
        "optimizer": upgraded_cmaes_state(record["optimizer"]),
        **{name: record["restarts"][name] for name in ("seed", "bipop", "first_popsize")},
        "arguments": {"variables": None},
        "constraints": record["lagrangian"]
        and {"lagrangian": record["lagrangian"], "repair": {"points": [], "values": []}},
        "memory": [],
        "is_random": None,
        "blocks": [],
        "failures": [],
        **dict.fromkeys(("surrogate", "stream", "history")),
        "auto": record.get("thrift"),
        "generators": record["luck"],
    }


def _checkpoint_to_4(record: Record) -> Record:
    search, evaluator = record["search"], record["evaluator"]
    paused, trials = search["paused"], search["trials"]
    if "segment" in (part["config"].get("fitness") for part in (search, paused) if part):
        warn("This run goes on by today's rules: segments now use the layerwise search.")
    grows = record["settings"].get("max_popsize", 0) > search["config"]["popsize"]
    if grows and not record["settings"]["restarts"]:
        warn("This run goes on by today's rules: a stall no longer doubles the population.")
    waiting = [_spec_to_4(spec) for spec in trials["waiting"] if not spec.get("explores")]
    shortlist = [entry | {"hidden": _sizes(entry["hidden"])} for entry in evaluator["shortlist"]]
    return record | {
        "evaluator": evaluator | {"shortlist": shortlist},
        "search": _method_to_4(search)
        | {"paused": paused and _method_to_4(paused), "trials": trials | {"waiting": waiting}},
    }


def _method_to_4(search: Record) -> Record:
    spec = _spec_to_4(search["config"])
    if spec["fitness"] == "episode":
        counts = {name: search["schedule"][name] for name in ("episodes", "previous_episodes")}
        if search["horizon"] and search["horizon"]["halvings"]:
            warn("This run goes on by today's rules: only --horizon shortens its episodes.")
        # Each generation had a fitness for each length of episode, of which the first is the whole.
        recent = [values[0] for values in search["stall"]["recent"] if math.isfinite(values[0])]
        return search | counts | {"config": spec, "stall": search["stall"] | {"recent": recent}}
    # The mean, the statistics and the baseline carry over. Of the old covariance, only the factor
    # over the last layer's outputs has a counterpart.
    factors = [block["A"] for block in search["blocks"] if "A" in block]
    outputs = search["running"] and search["running"]["outputs"].shape[-1]
    fits = factors and len(factors[-1]) == outputs
    noise = {"A": spec["sigma"] * factors[-1], "updates": search["generations"]} if fits else None
    return search | {
        "config": spec,
        "noise": noise,
        "update": None,
        "earlier": [],
        "change": 0.025,
        "rewards_seen": [float("inf"), -float("inf")],
    }


def _spec_to_4(spec: Record) -> Record:
    kept = {name: value for name, value in spec.items() if name != "explores"}
    return {"fitness": "episode", **kept, "hidden": _sizes(spec.get("hidden", 0))}


def _sizes(hidden: int) -> list[int]:
    return [hidden] if hidden else []


def _settings_to_5(settings: Record) -> Record:
    """Drop the settings of rules that are gone, and the words that stood for no value."""
    dropped = {"rival_sigma", "rival_hidden"}
    words = ("horizon", "first_inputs", "alive_bonus")
    dropped |= {name for name in words if isinstance(settings.get(name), str)}
    if settings.get("fitness") == "auto":
        # These were for whole episodes, and now are for segments.
        dropped |= {"sigma", "sigma_limits", "popsize"}
    return {name: value for name, value in settings.items() if name not in dropped}


def _policy_to_5(record: Record) -> Record:
    # A policy that did not learn under masks was played without them.
    return record | {"ignores_masks": not record["masked"], "withheld": []}


def _checkpoint_to_5(record: Record) -> Record:
    search, settings = record["search"], _settings_to_5(record["settings"])
    parts = [part for part in (search, search["paused"]) if part]
    kinds = [part["config"]["fitness"] for part in parts]
    if kinds == ["episode", "episode"]:
        warn("This run goes on by today's rules: its first search goes on, without its rival.")
        parts, kinds = parts[1:], kinds[1:]
    if kinds == ["episode"]:  # Today, only a run that begins on segments has two searches.
        shared = ("sigma", "sigma_limits", "popsize")
        settings |= {
            name: record["settings"][name] for name in shared if name in record["settings"]
        }
        settings |= {"fitness": "episode", "alive_bonus": search["alive_bonus"]}
    start, evaluator = _policy_to_5(record["start"]), record["evaluator"]
    of_number = {part["config"]["number"]: part["config"]["fitness"] for part in parts}
    shortlist = [
        entry | {"fitness": of_number.get(entry["search"], "episode")}
        for entry in evaluator["shortlist"]
    ]
    inputs = record["surveyed"]["inputs"] or list(range(len(start["statistics"]["mean"])))
    return record | {
        "settings": settings,
        "start": start,
        "inputs": inputs,
        "controller_returns": None,
        "evaluator": evaluator | {"shortlist": shortlist},
        "search": {
            "run": {name: search[name] for name in ("generation", "env_steps")},
            "restarts": search["restarts"],
            "review": _review_to_5(parts),
            "misses": 0,
            "next_turn": 0 if settings["fitness"] == "auto" else math.inf,
            "searches": [_method_to_5(part, search["uneven"], len(inputs)) for part in parts],
        },
    }


def _review_to_5(searches: list[Record]) -> Record:
    """Return a review with the level that whole episodes must reach, if they have a turn."""
    returns = [value for search in searches[1:] for value in search.get("recent_returns", ())]
    level = sum(returns) / len(returns) if returns else None
    return {"is_due": False, "stalls": 0, "untrained": [], "level": level}


def _method_to_5(search: Record, uneven: bool, inputs: int) -> Record:
    new = search | {"spec": search["config"], "stall": None}
    if search["config"]["fitness"] == "episode":
        return new | {"uneven": uneven}
    noise, baseline = search["noise"], search["baseline"]
    # Its two hidden layers of w units had w² + (inputs + 3) w + 1 weights.
    width = (math.isqrt((inputs + 3) ** 2 + 4 * (len(baseline["weights"]) - 1)) - inputs - 3) // 2
    return new | {
        "baseline": baseline | {"width": width},
        "noise": noise and {"deviations": noise["A"].norm(dim=1), "updates": noise["updates"]},
        "window_began": search["generations"],
    }


def _search_to_5(record: Record) -> Record:
    generators = {"torch": record["generators"]} if record["generators"] else {}
    loss = {"generators": generators, "statistics": {}, "batches": None, "seed": None}
    record = record | {"loss": loss | {"has_responded": True}}
    if record["method"] == "layerwise":
        arguments = {"maximize": record["sign"] < 0, "seed": record["strategy"]["seed"]}
        return record | {"arguments": arguments}
    # A changed option of a choice is now found by evaluating the best point again.
    arguments = {n: v for n, v in record["arguments"].items() if n != "a choice's options"}
    return record | {"arguments": arguments}


# For each kind of file, the steps to each later format, in order.
MIGRATIONS: dict[str, dict[int, Callable[[Record], Record]]] = {
    "checkpoint": {
        2: _checkpoint_to_2,
        3: _checkpoint_to_3,
        4: _checkpoint_to_4,
        5: _checkpoint_to_5,
    },
    "policy": {3: _policy_to_3, 5: _policy_to_5},
    "search": {3: _search_to_3, 4: lambda record: record | {"method": "cma"}, 5: _search_to_5},
}


def options_as_begun(options: Record, settings: Record, given: Container[str]) -> Record:
    """Return the options of `CMAES` under which a stored search goes on.

    Earlier releases had no diagonal decoding, and a full model cannot change its form midway.
    They also had other rules by default. `given` names the options that the caller wrote.
    """
    from torchtpa.cmaes.rules import RULES

    names = {repr(rule): name for name, rule in RULES.items()}
    options = options | {"diagonal_decoding": settings["diagonal_decoding"]}
    if "step_size" not in given:
        options["step_size"] = names.get(settings["step_size"], options["step_size"])
    return options


def upgraded_layerwise_state(state: Mapping[str, Any]) -> Mapping[str, Any]:
    if _readable(state.get("format", 1), LAYERWISE_FORMAT, "The state") == LAYERWISE_FORMAT:
        return state
    names = ["examples", "shared"] if any(state["layouts"]) else ["shared"]
    counts = zip(("generation", "evaluations", "pairs", "best_cost"), state["counts"], strict=True)
    return {
        **state,
        **dict(counts),
        "format": LAYERWISE_FORMAT,
        "kinds": [list(block["direction"].shape) for block in state["blocks"]],
        "blocks": [block | {"left": None, "leverage": 1.0} for block in state["blocks"]],
        "in_place": [False] * len(state["blocks"]),
        "orders": [layout or "" for layout in state["layouts"]],
        "groups": dict(zip(names, state["groups"], strict=False)),
    }
