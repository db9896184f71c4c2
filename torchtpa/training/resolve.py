"""Turn the user's options and what is known of the task into a complete configuration."""

import math
from collections.abc import Collection
from dataclasses import replace

from torchtpa.cmaes.rules import TPA, Rule, find_rule
from torchtpa.settings.schema import Settings, export_settings
from torchtpa.tasks.info import EnvInfo
from torchtpa.training.config import Budget, EpisodeConfig, PolicyInfo, RunConfig, SegmentConfig
from torchtpa.training.defaults import (
    episode_defaults,
    segment_defaults,
    segment_rows,
    segment_steps,
)
from torchtpa.training.heuristics.fitness import choose_methods

# With a given --popsize a segment has this many steps, so that a generation's steps are fixed.
GIVEN_POPSIZE_LENGTH = 4


def resolve(
    options: Settings, env: EnvInfo, policy: PolicyInfo, given: Collection[str] = ()
) -> RunConfig:
    """Fill in every default. This is a pure function, and its `stored` options resolve to itself.

    `env.threshold` is that of the task on which the policy is scored, and `given` names the
    options that came from the user and not from a preset.
    """
    methods, reason = choose_methods(options, env, policy, given)
    target = math.inf if env.threshold is None else env.threshold
    s = replace(options, target=target if options.target is None else options.target)
    if "segment" not in methods:
        s = replace(s, fitness="episode")
    # --sigma and the like belong to whole episodes, unless there are none.
    without_shared = replace(s, sigma=None, sigma_limits=None, popsize=None)
    on_episodes = episode_defaults(s if "episode" in methods else without_shared, env, policy)
    on_segments = segment_defaults(without_shared if "episode" in methods else s, env, policy)
    stored = (on_segments if "segment" in methods else {}) | (
        on_episodes if "episode" in methods else {}
    )
    segments = (0 if "episode" in methods else s.popsize) or 0
    is_automatic = s.alive_bonus == "auto"
    return RunConfig(
        methods=methods,
        reason=reason,
        episodes=EpisodeConfig(
            **on_episodes,
            max_popsize=s.max_popsize or 0,
            rule=_rule(s),
            decomposition=s.decomposition,
            restarts=s.restarts,
            patience=s.patience or 0,
            horizon=s.horizon if isinstance(s.horizon, int) else 0,
            horizon_doubling=s.horizon_doubling or 0,
        ),
        segments=SegmentConfig(
            popsize=segments,
            steps=segment_steps(env),
            rows=segment_rows(s),
            length=s.segment_length or (GIVEN_POPSIZE_LENGTH if segments else 0),
            **{name.removeprefix("segment_"): value for name, value in on_segments.items()},
        ),
        budget=Budget(
            max_steps=s.max_steps,
            max_generations=s.max_generations or math.inf,
            max_seconds=s.max_seconds or math.inf,
            target=target if s.target is None else s.target,
            eval_episodes=s.eval_episodes,
        ),
        seed=s.seed,
        device=s.device,
        normalize=s.normalize or "running",
        inputs=policy.inputs,
        weights=policy.weights,
        is_linear=s.agent == "linear",
        has_init=s.init is not None,
        ranges=s.ranges or {},
        cvar=s.cvar or 0.0,
        alive_bonus=env.alive_bonus if is_automatic else s.alive_bonus,
        adapts_alive_bonus=is_automatic,
        reward_clip=s.reward_clip or 0.0,
        checkpoint_seconds=s.checkpoint_seconds,
        quiet=s.quiet,
        given=frozenset(given),
        stored=export_settings(replace(s, **stored)),
    )


def _rule(s: Settings) -> Rule:
    if s.step_size not in ("tpa", "tpa-lagged"):
        return find_rule(s.step_size)
    lagged = s.step_size == "tpa-lagged"
    return TPA(s.alpha, s.probe_width, s.beta, s.smoothing, lagged, s.postpone_mean)
