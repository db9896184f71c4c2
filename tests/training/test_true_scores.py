"""The reported return is what the policy earns on the named task, or a warning says why not."""

import itertools
import math
import os
import signal
import time
import warnings
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
import toys
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import vector as wrappers
from helpers import child_processes, final_state

import torchtpa
from torchtpa import InputError
from torchtpa.tasks.vector_facts import own_time_limit
from torchtpa.training import evaluator

pytestmark = pytest.mark.filterwarnings("ignore:.*(fork|one seed for all)")
FEW = {"max_generations": 2}


def constant(reward):
    return gym.wrappers.TransformReward(toys.cue(), lambda _: reward)


@pytest.mark.parametrize("settings", [{"reuse_envs": True}, {"workers": 2}])
def test_a_factory_that_changes_is_scored_as_it_has_become(train, settings):
    level = {"reward": 1.0}
    with pytest.warns(UserWarning, match="has changed since the run began"):
        result = train(
            lambda: constant(level["reward"]),
            callback=lambda _: level.update(reward=2.0),
            **FEW,
            **settings,
        )
    assert result.eval_return == 16


@pytest.mark.parametrize("wrapper", [wrappers.NormalizeObservation, wrappers.NormalizeReward])
def test_running_statistics_in_a_vector_environment_are_named(train, wrapper):
    with pytest.raises(torchtpa.InputError, match=wrapper.__name__):
        train(vector_env=lambda n: wrappers.RecordEpisodeStatistics(wrapper(toys.drifts(n))), **FEW)


def test_evaluate_plays_the_vector_environment_that_it_is_given(train):
    result = train("CartPole-v1", **FEW)

    def losing(rows):
        return wrappers.TransformReward(gym.make_vec("CartPole-v1", rows, "sync"), np.negative)

    assert torchtpa.evaluate(result, vector_env=losing, episodes=3).mean < 0


def test_evaluate_names_the_remedy_for_wrappers_that_are_there_twice(train):
    stack = {"class": "gymnasium.wrappers:FrameStackObservation", "stack_size": 2}
    result = train(toys.drift, wrappers=[stack], **FEW)

    def complete():
        return gym.wrappers.FrameStackObservation(toys.drift(), 2)

    with pytest.raises(InputError, match=r"wrappers=\[\]"):
        torchtpa.evaluate(result, complete)
    assert torchtpa.evaluate(result, complete, 2, wrappers=[]).mean < 0


@pytest.mark.parametrize("mode", ["sync", "async", "vector_entry_point"])
def test_a_vector_environments_own_time_limit(mode):
    envs = wrappers.RecordEpisodeStatistics(
        gym.make_vec("CartPole-v1", 2, mode, max_episode_steps=1234)
    )
    assert own_time_limit(envs) == 1234
    envs.close()


def test_no_time_limit_is_found_where_there_is_none():
    import envpool

    assert own_time_limit(envpool.make_gymnasium("CliffWalking-v0", num_envs=1)) is None
    envs = AsyncVectorEnv([toys.Drift])
    assert own_time_limit(envs) is None
    envs.close()


class Lab(gym.Env):
    """With the conventions of Isaac Lab, and the spaces of mjlab."""

    opened = 0

    def __init__(self, num_envs):
        Lab.opened += 1
        box = partial(SimpleNamespace, low=-np.inf, high=np.inf, dtype="float32")
        self.num_envs, self.max_episode_length = num_envs, 1200
        self.single_observation_space = SimpleNamespace(
            spaces={"actor": box(shape=(2,)), "critic": box(shape=(7,))}
        )
        self.single_action_space = box(shape=(1,))

    def reset(self, seed=None, options=None):
        return self.step(torch.zeros(self.num_envs, 1))[0], {}

    def step(self, action):
        seen = {"actor": torch.ones(self.num_envs, 2), "critic": torch.ones(self.num_envs, 7)}
        return (
            seen,
            torch.rand(self.num_envs) / 100 - (action[:, 0] - 1).abs(),
            action[:, 0] < 9,
            action[:, 0] > 9,
            {},
        )


def test_a_simulator_on_a_device_is_opened_once_and_its_critic_left_out(train):
    spec, Lab.opened = gym.envs.registration.EnvSpec("Lab-v0", Lab, disable_env_checker=True), 0
    with pytest.warns(UserWarning, match="'critic' observations"):
        result = train(
            vector_env=lambda n: gym.make(spec, num_envs=n),
            popsize=8,
            stall_generations=2,
            max_episodes=4,
            max_generations=60,
        )
    assert Lab.opened == 1 and max(result.history["tuning/episodes"]) > 1
    assert list(result.policy.observation_space) == ["actor"] and result.eval_return > -0.3
    assert own_time_limit(Lab(1)) == 1200


def test_a_run_with_one_seed_for_all_rows_resumes_exactly(train):
    settings = {
        "vector_env": lambda n: gym.make_vec("CartPole-v1", n, max_episode_steps=20),
        "stall_generations": 2,
        "max_episodes": 4,
    }
    part = train(max_generations=25, **settings)
    train(resume=part.run_dir, max_generations=30, **settings)
    assert max(part.history["tuning/episodes"]) > 1
    assert torch.equal(
        final_state(part.run_dir), final_state(train(max_generations=30, **settings).run_dir)
    )


class Masked(toys.Masked):
    def __init__(self, form):
        self.form = form

    def reset(self, **options):
        self.ends = 3 + options["seed"] % 5 if options.get("seed") else 4
        return super().reset(**options)

    def step(self, action):
        observation, reward, _, _, info = super().step(action)
        return observation, reward, self.time == self.ends, False, info

    def info(self):
        return {"action_mask": self.form(super().info()["action_mask"])}


@pytest.mark.parametrize("fitness", ["episode", "segment"])
@pytest.mark.parametrize(
    ("form", "mode", "wrap"),
    [
        (list, AutoresetMode.NEXT_STEP, None),
        (tuple, AutoresetMode.SAME_STEP, None),
        (np.array, AutoresetMode.DISABLED, None),
        (np.array, AutoresetMode.NEXT_STEP, wrappers.DictInfoToList),
    ],
)
def test_no_mask_is_lost_in_a_vector_environment(train, form, mode, wrap, fitness):
    def make(rows):  # its step fails on an illegal action
        envs = SyncVectorEnv([partial(Masked, form)] * rows, autoreset_mode=mode)
        return wrap(envs) if wrap else envs

    assert train(vector_env=make, fitness=fitness, popsize=32, **FEW).policy.masked


def test_a_vecenv_of_stable_baselines_is_refused_by_name(train):
    from stable_baselines3.common.env_util import make_vec_env

    with pytest.raises(InputError, match="VecEnv of Stable-Baselines3"):
        train(vector_env=partial(make_vec_env, "CartPole-v1"))


def test_a_signal_in_a_step_of_an_asynchronous_environment_leaves_no_worker(train):
    def interrupt(env):
        if (env.seed or 0) > 1000:
            os.kill(os.getppid(), signal.SIGINT)
            time.sleep(60)

    def make(rows):
        return AsyncVectorEnv(
            [toys.drift] * (rows - 1) + [partial(toys.drift, on_step=interrupt)], context="fork"
        )

    assert train(vector_env=make, copies=2).stop_reason == "interrupted"
    assert not child_processes()


def test_max_seconds_ends_an_endless_episode_and_says_that_nothing_was_learnt(train, monkeypatch):
    monkeypatch.setattr(evaluator, "GRACE_SECONDS", 0.1)
    with pytest.warns(UserWarning, match="untrained|time to score 0 of") as said:
        result = train(
            lambda: toys.Cue(steps=-1),
            max_episode_steps=math.inf,
            max_seconds=0.2,
            fitness="episode",
        )
    assert len(said) == 2 and result.eval_return is None


def test_an_environment_that_ends_its_own_episodes_gets_no_warning(train):
    with warnings.catch_warnings(action="error"):
        torchtpa.evaluate(train(toys.Cue, **FEW), toys.Cue, 2)


def test_a_flat_reward_is_pointed_out_once(train):
    with pytest.warns(UserWarning, match="nothing to rank") as said:
        train(partial(constant, 0.0), popsize=4, max_generations=45)
    assert len(said) == 1


@pytest.mark.parametrize(("most", "sizes"), [(None, [4, 8, 16]), (6, [4, 6])])
@pytest.mark.filterwarnings("ignore:Every candidate")
def test_restarts_double_the_population_up_to_its_limit(train, most, sizes):
    result = train(
        partial(constant, 0.0), popsize=4, max_popsize=most, restarts=2, max_generations=70
    )
    assert sorted(set(result.history["tuning/popsize"])) == sizes


def test_only_true_stops_a_run(train):
    assert train(toys.cue, callback=lambda p: np.True_ if p.generation == 3 else 1).generations == 3


def test_a_set_that_failed_while_it_was_made_starts_again_and_then_resumes_as_one(tmp_path):
    settings, calls = {"out": tmp_path, "quiet": True, "eval_episodes": 1, **FEW}, itertools.count()

    def interrupted():
        if (tmp_path / "seed-0" / "config.toml").exists():
            raise KeyboardInterrupt
        return toys.cue()

    with pytest.raises(KeyboardInterrupt):
        torchtpa.train_many(interrupted, 2, **settings)
    with pytest.raises(ZeroDivisionError) as caught:
        torchtpa.train_many(toys.cue, 2, callback=lambda _: 1 / next(calls), **settings)
    assert caught.value.__notes__ == [f"The set is saved. Continue with --resume {tmp_path}"]


@pytest.mark.parametrize(
    ("name", "opset", "message"), [("a.npz", None, "another format"), ("a.onnx", 29, "opset 29")]
)
def test_an_export_that_would_mislead_is_refused(train, tmp_path, name, opset, message):
    with pytest.raises(InputError, match=f"{message}|opset must be"):
        train(toys.cue, **FEW).policy.export(tmp_path / name, opset)
    assert not (tmp_path / name).exists()
