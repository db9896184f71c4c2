"""The public functions' keywords, for editors. `make generated` writes this file."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def spelt_out(keywords: type) -> Callable[[Function], Function]:
    """Make `help` and notebooks show these keywords, with their defaults, in place of a **."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        kind, defaults = inspect.Parameter.KEYWORD_ONLY, DEFAULTS[keywords]
        more = [
            inspect.Parameter(name, kind, default=defaults.get(name), annotation=annotation)
            for name, annotation in keywords.__annotations__.items()
        ]
        function.__signature__ = signature.replace(parameters=[*own, *more])
        return function

    return decorate


class TrainSettings(TypedDict, total=False):
    vector_env: Any
    """train on the vector environment that FACTORY(num_envs) makes; --env may then be left out."""
    env_kwargs: Mapping[str, Any] | str | None
    """keyword arguments for the environment, such as '{"g": 9.81}'."""
    wrappers: Any
    """innermost first: module:Class, or '{"class": "module:Class", "argument": 1}'."""
    curriculum: Any
    """FUNCTION(progress) gives keyword arguments for the environment before each generation, in
    training only."""
    eval_env: Any
    """evaluate, choose and score the policy on this task, without --env-kwargs and --wrappers
    (default: on --env)."""
    max_episode_steps: float | Literal["inf"] | None
    """cut episodes off here; inf adds no limit (default: the task's own, or 1000 if its episodes
    never seem to end)."""
    action_masks: bool | None
    """choose only among the actions that info['action_mask'] allows."""
    alive_bonus: float | None
    """take this out of each step's reward, in training only."""
    reward_clip: float | None
    """clip each step's reward to [-X, X], in training only."""
    patience: float | None
    """end a training episode after N steps without a new high in its shaped return."""
    horizon: float | None
    """end a training episode after N steps, so that the budget buys more generations."""
    horizon_doubling: float | None
    """let --horizon, or else a quarter of the time limit, double in every N training steps
    (default: it stays as it is)."""
    reuse_envs: bool | None
    """reset environments instead of building one for each episode (default: on, except where a
    Gymnasium task's reset leaves traces of the last episode)."""
    agent: Any
    """linear, mlp, recurrent, conv, a TOML file, or file.py:factory (default: two hidden layers of
    64 units on segments, and linear on whole episodes)."""
    hidden: float | Sequence[float] | None
    """sizes of the hidden layers, or conv's channels; alone, it selects mlp."""
    activation: str | None
    """tanh, relu, leaky_relu, elu, silu."""
    bias: bool | None
    """give the layers biases."""
    squash: float | Literal["inf"] | None
    """clip a linear or mlp policy's outputs at X and pass them through tanh, as SAC does."""
    memory: bool | None
    """give the network traces of the recent observations and actions, for a task whose sensors do
    not show everything."""
    ranges: Mapping[str, Any] | str | None
    """bounds and scales for your own module's parameters, such as '{"kp": {"low": 0.01, "high":
    100, "log": true}}'; in Python, a Real for each."""
    first_inputs: float | None
    """learn from the first N numbers of each observation alone."""
    normalize: str | None
    """running statistics; frozen as --init or the first generation gives them; or off, for raw
    observations (default: running; off if --init had it off, with --ranges, and for a module of up
    to 16 parameters without a Linear layer)."""
    init: Any
    """start from a saved policy, with its network and observation statistics; or imitate your own
    controller, as file.py:function; in Python, a Policy or a function will do."""
    fitness: str | None
    """score a candidate on whole episodes, or on a segment of a running one; auto starts on
    segments, and gives whole episodes a turn when the return stops rising."""
    segment_length: float | None
    """steps that a candidate plays, with segments (default: 1 to 16, and more where observations
    change slowly; 4 with --popsize)."""
    discount: float | None
    """the discount of later rewards, with segments (default: 1 - 3 / the time limit, from 0.95 to
    0.995)."""
    segment_hidden: float | Sequence[float] | None
    """with segments, hidden layers of these sizes in place of the linear policy; 0 for none
    (default: 64 64, unless --agent is given)."""
    sigma: float | None
    """the first step size; with segments, of the outputs and not of the weights (default: 0.8 /
    sqrt(n) for a linear policy of n parameters, and 0.3 with segments)."""
    sigma_limits: float | Sequence[float] | None
    """hold the step size between these two (default: a factor of 1000 around --sigma; with
    segments, 0.01 to 1, or wider if --sigma needs that)."""
    popsize: float | None
    """candidates in a generation (default: 16 to 128, by the number of parameters; with segments,
    as many as make 2,048 steps)."""
    max_popsize: float | None
    """the most candidates, which limits the default and their doubling by --restarts."""
    episodes: float | None
    """episodes that each candidate plays (default: 1)."""
    max_episodes: float | None
    """double --episodes whenever progress stalls, up to this (default: no doubling)."""
    cvar: float | None
    """maximise the mean of this worst share of a policy's episodes, such as 0.1; each candidate
    then plays 2 / X (default: the mean of all)."""
    stall_generations: float | None
    """progress has stalled when N generations are no better than the N before (default: 10)."""
    step_size: Any
    """tpa, tpa-lagged, tpa-rank, tpa-robust, tpa-level, salomon, csa, fixed; any of the next five
    flags selects tpa."""
    alpha: float | None
    """how far a TPA verdict pushes ln sigma; Hansen's 0.5 is too much for noisy returns."""
    beta: float | None
    """TPA's bias towards a larger step size, below --alpha."""
    probe_width: float | None
    """how far TPA's probes sit from the new mean, in units of its last step."""
    smoothing: float | None
    """the weight of TPA's newest verdict."""
    postpone_mean: bool | None
    """move the mean after TPA's verdict, with the new step size."""
    covariance: str | None
    """full, low-rank, diagonal, or auto: full up to 512 parameters, then diagonal."""
    decomposition: str | None
    """eigh or cholesky, for a full covariance."""
    restarts: float | None
    """how often a converged or stagnant search may start again, with twice the population."""
    seed: float | None
    """decides the first weights, the candidates and the episodes."""
    max_steps: float | None
    """stop after the generation that reaches this many training steps."""
    max_generations: float | None
    """stop after this many generations."""
    max_seconds: float | None
    """end the run within about this long, scoring included, counted over all resumptions."""
    target: float | Literal["inf"] | None
    """stop once this return is confirmed; inf for never (default: the task's threshold)."""
    eval_episodes: float | None
    """fresh episodes behind the reported return, and behind confirming the target."""
    workers: float | Literal["auto"] | None
    """processes or threads that play episodes (default: auto on the command line and with --ray,
    else 1)."""
    worker_timeout: Any
    """replace a worker that is silent for this long (default: 10 times what its episodes could
    take, and at least 60)."""
    copies: float | None
    """environments that a process has live at a time; for --vector-env, its num_envs (default: up
    to 32, or 1 if the task shows that it needs that)."""
    device: Any
    """where the search and the networks run: cpu, cuda, cuda:N, mps or xpu."""
    backend: str | None
    """auto: batched where that is the same task, and else gymnasium; gymnasium: the task's own
    step, on one environment for each episode; batched: whole populations of the MuJoCo v5 and
    classic control tasks at once; vector: your --vector-env; tensor: physics written in torch, on
    --device."""
    tensor_env: Any
    """your own tensor environment; it selects --backend tensor."""
    ray: str | None
    """run the workers on this Ray cluster; local starts one."""
    out: str | os.PathLike[str] | None
    """the run folder (default: runs/ENV-DATE-TIME)."""
    config: str | os.PathLike[str] | None
    """a TOML file of these settings; flags override it, and it overrides the task's preset."""
    no_preset: bool | None
    """ignore the task's preset."""
    resume: str | os.PathLike[str] | None
    """continue this run; only stop, machine and run settings may change."""
    checkpoint_seconds: float | None
    """time between checkpoints."""
    quiet: bool | None
    """print nothing but warnings and errors."""


class SearchOptions(TypedDict, total=False):
    popsize: int | None
    step_size: Any
    covariance: str
    active: bool
    decomposition: str
    diagonal_decoding: bool
    mirrored: bool
    mean_rate: float | str
    bounds: Any
    integers: Any
    sigma_limits: tuple[float | None, float | None] | None
    maximize: bool
    seed: int | None
    tolerances: Any


DEFAULTS: dict[type, dict[str, Any]] = {  # Any other default is None.
    TrainSettings: {
        "action_masks": True,
        "alive_bonus": 0.0,
        "agent": "linear",
        "activation": "tanh",
        "bias": True,
        "memory": False,
        "fitness": "auto",
        "step_size": "tpa-level",
        "alpha": 0.1,
        "beta": 0.0,
        "probe_width": 0.5,
        "smoothing": 0.3,
        "postpone_mean": False,
        "covariance": "auto",
        "decomposition": "eigh",
        "restarts": 0,
        "seed": 0,
        "max_steps": 1000000,
        "eval_episodes": 100,
        "device": "cpu",
        "backend": "auto",
        "no_preset": False,
        "checkpoint_seconds": 10.0,
        "quiet": False,
    },
    SearchOptions: {
        "step_size": "tpa-robust",
        "covariance": "auto",
        "active": True,
        "decomposition": "eigh",
        "diagonal_decoding": True,
        "mirrored": False,
        "mean_rate": 1.0,
        "maximize": False,
    },
}
