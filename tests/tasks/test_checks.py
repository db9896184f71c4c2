"""Environments as people really bring them: each is played rightly, refused, or warned of."""

import json
import time
import warnings

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
import toys
from gymnasium.envs.classic_control import PendulumEnv
from gymnasium.envs.registration import EnvSpec
from helpers import checkpoint, plain_episode
from toys import Sign

import torchtpa
from torchtpa import InputError
from torchtpa.rollouts.seeds import Purpose, episode_seeds

pytestmark = pytest.mark.filterwarnings("ignore:.*has no time limit")
LEARN = {"target": 18, "max_generations": 40, "eval_episodes": 20}
BRIEF = {"max_generations": 1, "eval_episodes": 2}


def learns(train, env, **settings):
    return train(env, **LEARN | settings).eval_return > 17


def test_a_well_behaved_one_gets_no_warning(train):
    with warnings.catch_warnings(action="error"):
        assert learns(train, Sign, max_episode_steps=20)


class OnlyOne(Sign):
    live = 0

    def __init__(self):
        assert not OnlyOne.live, "the port is taken"
        OnlyOne.live = 1

    def close(self):
        OnlyOne.live = 0


class SharedWorld(Sign):
    world = {}
    x = property(lambda self: self.world["x"], lambda self, x: self.world.update(x=x))


@pytest.mark.parametrize(("env", "message"), [(OnlyOne, "second copy"), (SharedWorld, "disturb")])
def test_copies_that_cannot_live_side_by_side_take_turns(train, env, message):
    with pytest.warns(UserWarning, match=f"{message}.*--copies 1"):
        result = train(env, workers="auto", **LEARN)
    with warnings.catch_warnings(action="error"):
        assert torchtpa.evaluate(result, env, 10, max_episode_steps=20).mean > 17
        assert learns(train, env, copies=1, max_episode_steps=20)


def test_the_same_object_each_time_works_with_one_copy(train):
    robot = Sign()
    assert learns(train, lambda: robot, copies=1, reuse_envs=True)


class Unseeded(Sign):
    def reset(self, *, seed=None, options=None):
        return super().reset()


def test_an_environment_that_ignores_its_seed_is_named(train):
    with pytest.warns(UserWarning, match="from the same seed"):
        train(Unseeded, **BRIEF)


class Rota(Sign):
    """Each reset takes the next of four levels, of which only the first pays."""

    level = -1

    def reset(self, **arguments):
        self.level = (self.level + 1) % 4
        return super().reset(**arguments)

    def reward_for(self, action):
        return float(self.level == 0)


@pytest.mark.parametrize("workers", [1, 2])
def test_an_environment_that_goes_through_levels_is_scored_on_all(train, workers):
    assert train(Rota, workers=workers, max_generations=1, eval_episodes=8).eval_return == 5


def test_running_statistics_are_scored_as_a_plain_loop_finds_them(train):
    def make():
        return gym.wrappers.NormalizeObservation(Sign())

    result, env = train(make, max_generations=3, eval_episodes=10), make()
    seeds = episode_seeds(0, Purpose.REPORTING, 0, 10)
    assert result.eval_return == np.mean([plain_episode(result.policy, env, s) for s in seeds])


def variant(base=Sign, **members):
    return type("Variant", (base,), members)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (variant(observation_space=toys.box(-1, 1, (3, 2))), r"shape \(2,\).*says \(3, 2\)"),
        (variant(observe=lambda self: np.float32(0)), r"shape \(\).*says \(2,\)"),
        (variant(reward_for=lambda self, action: [1.0, 2.0]), "reward has 2 numbers"),
        (variant(info=lambda self: {"action_mask": [1, 0, 1]}), "mask has 3 entries"),
    ],
)
def test_what_cannot_be_meant_is_refused(train, tmp_path, env, message):
    with pytest.raises(InputError, match=message):
        train(env)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("wrap", [np.array, torch.tensor])
def test_one_reward_in_an_array(train, wrap):
    assert learns(
        train, variant(reward_for=lambda self, action: wrap([Sign.reward_for(self, action)]))
    )


@pytest.mark.parametrize("vector", [False, True])
def test_large_float64_observations_keep_their_digits(train, vector):
    def observe(self):
        return 5e6 + Sign.observe(self).astype(float) / 10

    env = variant(observation_space=toys.box(0, 1e7, (2,), np.float64), observe=observe)
    rows = {"vector_env": lambda n: gym.vector.SyncVectorEnv([env] * n)} if vector else {}
    policy = torchtpa.load_policy(train(env, **LEARN, **rows).run_dir)
    assert [policy.act(5e6 + np.array([x, 0])) for x in (-0.05, 0.05)] == [0, 1]


@pytest.mark.parametrize("vector", [False, True])
def test_masks_hold_in_training_acting_and_the_exported_file(train, tmp_path, vector):
    rows = {"vector_env": lambda n: gym.vector.SyncVectorEnv([toys.Masked] * n)} if vector else {}
    result = train(toys.Masked, **LEARN, **rows)
    policy = torchtpa.load_policy(result.run_dir)
    assert result.eval_return > 17
    observations, masks = np.float32([[0.9, 0], [0.9, 0]]), np.array([[1, 1, 0, 0], [0, 0, 1, 1]])
    assert policy.act(observations, mask=masks).tolist() == [1, 3]
    assert policy.act(observations[0], mask=masks[1]) == 3
    with pytest.raises(InputError, match="Pass mask="):
        policy.act(observations[0])
    if not vector:
        file = policy.export(tmp_path / "policy.onnx")
        inputs = {"observation": observations, "mask": masks.astype(bool)}
        assert onnxruntime.InferenceSession(file).run(None, inputs)[0].tolist() == [1, 3]
        assert torchtpa.__path__[0].encode() not in file.read_bytes()


def test_a_success_that_is_only_told_when_true_counts_the_failures(train):
    env = variant(
        info=lambda self: {"is_success": True} if self.time == 20 and self.x[0] > 0.5 else {}
    )
    rates = train(env, episodes=16, popsize=2, max_generations=5).history["info/is_success"]
    assert 0.1 < np.nanmean(rates) < 0.45


def test_episodes_that_are_cut_off_are_counted_or_left_whole(train, capsys):
    class Long(Sign):
        def step(self, action):
            return super().step(action)[0], 1.0, self.time >= 1200, False, {}

    cut = train(Long, popsize=2, quiet=False, max_episode_steps=1000, **BRIEF)
    assert "time limit cut 2 short" in capsys.readouterr().out
    assert json.loads((cut.run_dir / "result.json").read_text())["cut_episodes"] == 2
    assert torchtpa.evaluate(cut, Long, 1).cut_episodes == 1
    assert train(Long, popsize=2, **BRIEF).eval_return == 1200


def on_the_moon():
    env = gym.make("CartPole-v1")
    env.unwrapped.x_threshold = 9
    return env


@pytest.mark.parametrize(
    ("settings", "unchanged"),
    [
        ({"env": "CartPole-v1", "max_episode_steps": 500}, True),
        ({"env": "CartPole"}, True),
        ({"env": lambda: gym.make("CartPole-v1")}, True),
        ({"env": "CartPole-v1", "max_episode_steps": 100}, False),
        ({"env": "CartPole-v1", "env_kwargs": {"sutton_barto_reward": np.True_}}, False),
        ({"env": "CartPole-v1", "wrappers": [gym.wrappers.TimeAwareObservation]}, False),
        ({"env": lambda: gym.make("CartPole-v1", max_episode_steps=100)}, False),
        ({"env": on_the_moon}, False),
    ],
)
@pytest.mark.filterwarnings("ignore:.*latest versioned")
def test_a_threshold_and_a_preset_belong_to_the_unchanged_task(train, settings, unchanged):
    result = train(**settings, **BRIEF)
    stored = checkpoint(result.run_dir)["settings"]
    expected = (475, 8, True) if unchanged else (np.inf, None, False)
    assert (stored["target"], stored.get("popsize"), result.solved is not None) == expected


def test_a_longer_limit_replaces_a_factorys_own(train):
    result = train(lambda: gym.make("MountainCar-v0"), max_episode_steps=250, **BRIEF)
    assert result.eval_return == -250


def test_workers_play_the_task_as_it_is_here_or_say_so(train, monkeypatch):
    spec = EnvSpec("Pendulum-v1", f"{PendulumEnv.__module__}:PendulumEnv", max_episode_steps=7)
    monkeypatch.setitem(gym.registry, "Pendulum-v1", spec)
    settings = {"backend": "gymnasium", "workers": 2, "popsize": 16, **BRIEF}
    result = train("Pendulum-v1", **settings)
    assert result.env_steps == 16 * 7
    assert checkpoint(result.run_dir)["settings"]["max_steps"] == 10**6  # and not the preset's

    monkeypatch.setattr(PendulumEnv, "_get_obs", lambda self: np.zeros(3, np.float32))
    with pytest.raises(InputError, match="plays differently in a worker"):
        train("Pendulum-v1", **settings)


def test_a_time_limit_drops_the_generation_under_way_and_shortens_the_scoring(train, monkeypatch):
    now = [0.0]  # a clock that only steps move

    def reward_for(self, action):
        now[0] += 0.02
        return Sign.reward_for(self, action)

    for clock in ("time", "monotonic"):
        monkeypatch.setattr(time, clock, lambda: now[0])
    with pytest.warns(UserWarning, match="time to score 4 of 100"):
        result = train(
            variant(reward_for=reward_for),
            max_seconds=20,
            reuse_envs=False,
            popsize=32,
            eval_episodes=100,
        )
    assert (result.generations, result.stop_reason) == (1, "budget") and 20 < now[0] < 23
