"""Features in combination: the score is a plain loop's, except for the pairs that are refused."""

import itertools
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import toys
from helpers import plain_episode
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchtpa
from torchtpa.rollouts.seeds import Purpose, episode_seeds

EPISODES, NUMBERS = 4, itertools.count()
TASKS = {
    name: partial(toys.cue, action_space=space, is_right=is_right)
    for name, (space, is_right) in toys.ACTIONS.items()
} | {"pendulum": partial(gym.make, "Pendulum-v1", max_episode_steps=20)}
FEATURES = {
    "segments": {"fitness": "segment", "segment_length": 2, "popsize": 32},
    "episodes": {"fitness": "episode"},
    "own network": {"agent": toys.regularised},
    "recurrent": {"agent": "recurrent"},
    "memory": {"memory": True},
    "cvar": {"cvar": 0.5},
    "one copy": {"copies": 1},
    "new copies": {"reuse_envs": False},
    "raw observations": {"normalize": "off"},
    "shaping": {"alive_bonus": 0.3, "reward_clip": 0.5},
    "batched": {"backend": "batched"},
    "workers": {"workers": 2},
    "vector": {},
    "eval_env": {},
    "resuming": {},
}


# Only these pairs are refused, each with these words. The task counts as a feature.
REFUSED = {
    ("segments", "recurrent"): "recurrent policy",
    ("memory", "recurrent"): "Leave --memory out",
    ("segments", "cvar"): "--cvar is for whole episodes",
    ("batched", "vector"): "contradicts --backend batched",
    **{("batched", task): "--backend batched cannot play" for task in toys.ACTIONS},
}
# The two of such a pair give the same setting.
EXCLUSIVE = [{"segments", "episodes"}, {"own network", "recurrent"}]


def halved(make):
    return gym.wrappers.TransformReward(make(), lambda reward: reward / 2)


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(sorted(TASKS)),
    st.sets(st.sampled_from(sorted(FEATURES)), min_size=2, max_size=4).filter(
        lambda features: not any(pair <= features for pair in EXCLUSIVE)
    ),
)
def test_the_reported_score_is_what_a_plain_loop_gives_the_saved_policy(tmp_path, task, features):
    make = scored = TASKS[task]
    options = {name: value for key in sorted(features) for name, value in FEATURES[key].items()}
    if "vector" in features:
        options["vector_env"] = lambda rows: gym.vector.SyncVectorEnv([make] * rows)
    if "eval_env" in features:
        options["eval_env"] = scored = partial(halved, make)
    folder = tmp_path / str(next(NUMBERS))
    run = partial(torchtpa.train, make, quiet=True, eval_episodes=EPISODES, **options)
    if reasons := [words for pair, words in REFUSED.items() if set(pair) <= {task, *features}]:
        with pytest.raises(torchtpa.InputError, match="|".join(reasons)):
            run(out=folder, max_generations=2)
        return
    with warnings.catch_warnings(action="ignore", category=torchtpa.TorchTPAWarning):
        result = run(out=folder, max_generations=2)
        if "resuming" in features:
            result = run(resume=folder, max_generations=4)
    policy = torchtpa.load_policy(folder, agent=options.get("agent"))
    seeds = episode_seeds(0, Purpose.REPORTING, 0, EPISODES)
    plain = np.mean([plain_episode(policy, scored(), seed) for seed in seeds])
    assert result.eval_return == pytest.approx(plain, rel=1e-4, abs=1e-4)
