"""Every setting of a run. The fields are the flags, the keywords of `train` and the TOML keys."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from torchtpa.cmaes.covariances import DECOMPOSITIONS, MODELS
from torchtpa.cmaes.rules import RULES, TPA_READERS
from torchtpa.utils import values
from torchtpa.utils.errors import InputError, suggest
from torchtpa.utils.values import (
    Reader,
    choice,
    either,
    layer_sizes,
    number,
    read_value,
    several,
    switch,
    whole,
)
from torchtpa.utils.variables import read_ranges

BACKENDS = {
    "auto": "batched where that is the same task, and else gymnasium",
    "gymnasium": "the task's own step, on one environment for each episode",
    "batched": "whole populations of the MuJoCo v5 and classic control tasks at once",
    "vector": "your --vector-env",
    "tensor": "physics written in torch, on --device",
}
ACTIVATIONS = ("tanh", "relu", "leaky_relu", "elu", "silu")
TPA_SETTINGS = ("alpha", "probe_width", "beta", "smoothing", "postpone_mean")
# Only one search has each of these, so giving one chooses that search.
EPISODE_SETTINGS = (
    *("episodes", "max_episodes", "max_popsize", "stall_generations", "restarts"),
    *("patience", "horizon", "horizon_doubling", "cvar", "ranges"),
    *("step_size", "covariance", "decomposition", *TPA_SETTINGS),
)
SEGMENT_SETTINGS = ("segment_length", "discount", "segment_hidden")
# Both searches have these, each in its own sense.
SHARED_SEARCH_SETTINGS = ("sigma", "sigma_limits", "popsize")
# What may be given with a trained policy: to name the user's code again, or to change the task.
OPENING_SETTINGS = (
    "env",
    "vector_env",
    "env_kwargs",
    "wrappers",
    "max_episode_steps",
    "reuse_envs",
    "copies",
    "agent",
    "config",
)
SMALLEST_DEFAULT_POPSIZE = 16
USUAL_HIDDEN = (64, 64)  # the network on segments, and the one that copies a controller

positive = number(0, 1e30, above=True)


def setting(group: str, default: Any, read: Reader, shown: str, about: str) -> Any:
    """Declare a setting.

    `shown` stands for the value in `--help`: empty for a switch, ending in ... for a list.
    """
    metadata = {"group": group, "read": read, "shown": shown, "about": about}
    return field(default_factory=lambda: default, metadata=metadata | {"default": default})


# fmt: off
@dataclass(frozen=True)
class Settings:
    """A run's configuration. `training/config.py` fills in the defaults that depend on the task."""

    env: Any = setting("task", None, values.code, "ENV",
        "a Gymnasium id, module:id, or file.py:factory")
    vector_env: Any = setting("task", None, values.code, "FILE.py:FACTORY",
        "train on the vector environment that FACTORY(num_envs) makes; --env may then be left out")
    env_kwargs: Mapping[str, Any] = setting("task", {}, values.table, "JSON",
        "keyword arguments for the environment, such as '{\"g\": 9.81}'")
    wrappers: tuple[Any, ...] = setting("task", (), several(values.wrapper), "WRAPPER ...",
        "innermost first: module:Class, or '{\"class\": \"module:Class\", \"argument\": 1}'")
    curriculum: Any = setting("task", None, values.code, "FILE.py:FUNCTION",
        "FUNCTION(progress) gives keyword arguments for the environment before each generation, "
        "in training only")
    eval_env: Any = setting("task", None, values.code, "ENV",
        "evaluate, choose and score the policy on this task, without --env-kwargs and --wrappers "
        "(default: on --env)")
    max_episode_steps: float | None = setting("task", None, either(whole(1), "inf"), "N|inf",
        "cut episodes off here; inf adds no limit (default: the task's own, or 1000 if its "
        "episodes never seem to end)")
    action_masks: bool = setting("task", True, switch, "",
        "choose only among the actions that info['action_mask'] allows")
    alive_bonus: float = setting("task", 0.0, number(-1e30, 1e30), "X",
        "take this out of each step's reward, in training only")
    reward_clip: float | None = setting("task", None, positive, "X",
        "clip each step's reward to [-X, X], in training only")
    patience: int | None = setting("task", None, whole(1), "N",
        "end a training episode after N steps without a new high in its shaped return")
    horizon: int | None = setting("task", None, whole(1), "N",
        "end a training episode after N steps, so that the budget buys more generations")
    horizon_doubling: int | None = setting("task", None, whole(1), "N",
        "let --horizon, or else a quarter of the time limit, double in every N training steps "
        "(default: it stays as it is)")
    reuse_envs: bool | None = setting("task", None, switch, "",
        "reset environments instead of building one for each episode (default: on, except "
        "where a Gymnasium task's reset leaves traces of the last episode)")

    agent: Any = setting("policy", "linear", values.agent, "AGENT",
        "linear, mlp, recurrent, conv, a TOML file, or file.py:factory (default: two hidden "
        "layers of 64 units on segments, and linear on whole episodes)")
    hidden: tuple[int, ...] = setting("policy", (), several(whole(1, 10**6)), "N ...",
        "sizes of the hidden layers, or conv's channels; alone, it selects mlp")
    activation: str = setting("policy", "tanh", choice(*ACTIVATIONS), "NAME",
        ", ".join(ACTIVATIONS))
    bias: bool = setting("policy", True, switch, "",
        "give the layers biases")
    squash: float | None = setting("policy", None, either(positive, "inf"), "X|inf",
        "clip a linear or mlp policy's outputs at X and pass them through tanh, as SAC does")
    memory: bool = setting("policy", False, switch, "",
        "give the network traces of the recent observations and actions, for a task whose sensors "
        "do not show everything")
    ranges: Mapping[str, Any] | None = setting("policy", None, read_ranges, "JSON",
        "bounds and scales for your own module's parameters, such as "
        "'{\"kp\": {\"low\": 0.01, \"high\": 100, \"log\": true}}'; in Python, a Real for each")
    first_inputs: int | None = setting("policy", None, whole(1), "N",
        "learn from the first N numbers of each observation alone")
    normalize: str | None = setting("policy", None, choice("running", "frozen", "off"), "MODE",
        "running statistics; frozen as --init or the first generation gives them; or off, for raw "
        "observations (default: running; off if --init had it off, with --ranges, and for a module "
        "of up to 16 parameters without a Linear layer)")
    init: Any = setting("policy", None, values.saved_policy, "RUN|CONTROLLER",
        "start from a saved policy, with its network and observation statistics; or imitate your "
        "own controller, as file.py:function; in Python, a Policy or a function will do")

    fitness: str = setting("search", "auto", choice("auto", "episode", "segment"), "KIND",
        "score a candidate on whole episodes, or on a segment of a running one; auto starts on "
        "segments, and gives whole episodes a turn when the return stops rising")
    segment_length: int | None = setting("search", None, whole(1, 64), "N",
        "steps that a candidate plays, with segments (default: 1 to 16, and more where "
        "observations change slowly; 4 with --popsize)")
    discount: float | None = setting("search", None, number(0, 1), "X",
        "the discount of later rewards, with segments (default: 1 - 3 / the time limit, "
        "from 0.95 to 0.995)")
    segment_hidden: tuple[int, ...] | None = setting("search", None, layer_sizes(10**4), "N ...",
        "with segments, hidden layers of these sizes in place of the linear policy; 0 for none "
        "(default: 64 64, unless --agent is given)")
    sigma: float | None = setting("search", None, positive, "X",
        "the first step size; with segments, of the outputs and not of the weights (default: "
        "0.8 / sqrt(n) for a linear policy of n parameters, and 0.3 with segments)")
    sigma_limits: tuple[float, ...] | None = setting("search", None, several(number(0), 2), "X ...",
        "hold the step size between these two (default: a factor of 1000 around --sigma; with "
        "segments, 0.01 to 1, or wider if --sigma needs that)")
    popsize: int | None = setting("search", None, whole(2, 10**7), "N",
        "candidates in a generation (default: 16 to 128, by the number of parameters; with "
        "segments, as many as make 2,048 steps)")
    max_popsize: int | None = setting("search", None, whole(2, 10**9), "N",
        "the most candidates, which limits the default and their doubling by --restarts")
    episodes: int | None = setting("search", None, whole(1, 10**6), "N",
        "episodes that each candidate plays (default: 1)")
    max_episodes: int | None = setting("search", None, whole(1, 10**6), "N",
        "double --episodes whenever progress stalls, up to this (default: no doubling)")
    cvar: float | None = setting("search", None, number(1e-3, 1), "X",
        "maximise the mean of this worst share of a policy's episodes, such as 0.1; each "
        "candidate then plays 2 / X (default: the mean of all)")
    stall_generations: int | None = setting("search", None, whole(2, 10**6), "N",
        "progress has stalled when N generations are no better than the N before (default: 10)")
    step_size: str = setting("search", "tpa-level", choice(*RULES), "RULE",
        f"{', '.join(RULES)}; any of the next five flags selects tpa")
    alpha: float = setting("search", 0.1, TPA_READERS["alpha"], "X",
        "how far a TPA verdict pushes ln sigma; Hansen's 0.5 is too much for noisy returns")
    beta: float = setting("search", 0.0, TPA_READERS["beta"], "X",
        "TPA's bias towards a larger step size, below --alpha")
    probe_width: float = setting("search", 0.5, TPA_READERS["width"], "X",
        "how far TPA's probes sit from the new mean, in units of its last step")
    smoothing: float = setting("search", 0.3, TPA_READERS["smoothing"], "X",
        "the weight of TPA's newest verdict")
    postpone_mean: bool = setting("search", False, switch, "",
        "move the mean after TPA's verdict, with the new step size")
    covariance: str = setting("search", "auto", choice("auto", *MODELS), "MODEL",
        f"{', '.join(MODELS)}, or auto: full up to 512 parameters, then diagonal")
    decomposition: str = setting("search", "eigh", choice(*DECOMPOSITIONS), "METHOD",
        "eigh or cholesky, for a full covariance")
    restarts: int = setting("search", 0, whole(0, 10), "N",
        "how often a converged or stagnant search may start again, with twice the population")
    seed: int = setting("search", 0, whole(0, 2**63 - 1), "N",
        "decides the first weights, the candidates and the episodes")

    max_steps: int = setting("stop", 1_000_000, whole(1), "N",
        "stop after the generation that reaches this many training steps")
    max_generations: int | None = setting("stop", None, whole(1), "N",
        "stop after this many generations")
    max_seconds: float | None = setting("stop", None, number(0, above=True), "X",
        "end the run within about this long, scoring included, counted over all resumptions")
    target: float | None = setting("stop", None, number(), "X",
        "stop once this return is confirmed; inf for never (default: the task's threshold)")
    eval_episodes: int = setting("stop", 100, whole(1, 10**6), "N",
        "fresh episodes behind the reported return, and behind confirming the target")

    workers: Any = setting("machine", None, either(whole(1, 10_000), "auto"), "N|auto",
        "processes or threads that play episodes (default: auto on the command line and with "
        "--ray, else 1)")
    worker_timeout: float | None = setting("machine", None, number(0, above=True), "SECONDS",
        "replace a worker that is silent for this long (default: 10 times what its episodes "
        "could take, and at least 60)")
    copies: int | None = setting("machine", None, whole(1, 10**6), "N",
        "environments that a process has live at a time; for --vector-env, its num_envs "
        "(default: up to 32, or 1 if the task shows that it needs that)")
    device: str = setting("machine", "cpu", values.device, "DEVICE",
        "where the search and the networks run: cpu, cuda, cuda:N, mps or xpu")
    backend: str = setting("machine", "auto", choice(*BACKENDS), "NAME",
        "; ".join(f"{name}: {about}" for name, about in BACKENDS.items()))
    tensor_env: Any = setting("machine", None, values.code, "FILE.py:FACTORY",
        "your own tensor environment; it selects --backend tensor")
    ray: str | None = setting("machine", None, values.text, "ADDRESS",
        "run the workers on this Ray cluster; local starts one")

    out: str | None = setting("run", None, values.text, "DIR",
        "the run folder (default: runs/ENV-DATE-TIME)")
    config: str | None = setting("run", None, values.text, "FILE",
        "a TOML file of these settings; flags override it, and it overrides the task's preset")
    no_preset: bool = setting("run", False, switch, "",
        "ignore the task's preset")
    resume: str | None = setting("run", None, values.text, "DIR",
        "continue this run; only stop, machine and run settings may change")
    checkpoint_seconds: float = setting("run", 10.0, number(0), "X",
        "time between checkpoints")
    quiet: bool = setting("run", False, switch, "",
        "print nothing but warnings and errors")
# fmt: on


FIELDS = {entry.name: entry.metadata for entry in fields(Settings)}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def read_settings(given: Mapping[str, Any], origin: str = "") -> dict[str, Any]:
    """Check names and values, and drop those that are None. `origin` names a file they are from."""
    prefix = f"{origin}: " if origin else ""
    settings: dict[str, Any] = {}
    for key, value in given.items():
        name = key.replace("-", "_")
        if name not in FIELDS:
            hint = suggest(name, FIELDS) or " `torchtpa train --help` lists them."
            if name == "seeds":
                hint = " For several seeds, use the flag --seeds or torchtpa.train_many."
            if isinstance(value, Mapping) and set(value) & set(FIELDS):
                hint = f" Settings go at the top of the file, so remove the line [{key}]."
            raise InputError(f"{prefix}There is no setting {key!r}.{hint}")
        if name in settings:
            raise InputError(f"{prefix}{name} is given twice, with - and with _. Remove one.")
        if value is not None:
            label = prefix + name if origin else f"{name} ({flag(name)})"
            settings[name] = read_value(FIELDS[name]["read"], value, label)
    return settings


def export_settings(settings: Settings) -> dict[str, Any]:
    """Return the settings that define the run, as plain values.

    Its folder and how it began are left out, and so are the settings of a search that it lacks.
    """
    skipped = ["out", "config", "resume", "quiet"]
    skipped += {"episode": SEGMENT_SETTINGS, "segment": EPISODE_SETTINGS}.get(settings.fitness, ())
    kept = {name: getattr(settings, name) for name in FIELDS if name not in skipped}
    return {name: values.storable(value) for name, value in kept.items() if value is not None}
