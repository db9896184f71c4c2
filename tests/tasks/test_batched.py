"""The batched forms of Gymnasium's tasks are those tasks."""

import functools
import operator
from contextlib import closing
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.envs import classic_control
from helpers import CPU
from numpy.testing import assert_allclose, assert_array_equal

from torchtpa.tasks.batched import NotBatched, open_batched, require_agreement
from torchtpa.tasks.episode_info import reward_terms
from torchtpa.tasks.opening import open_task

CLASSIC = ["CartPole-v1", "Pendulum-v1", "Acrobot-v1", "MountainCar-v0", "MountainCarContinuous-v0"]
FALLING = ["Hopper", "Walker2d", "Ant", "Humanoid", "InvertedPendulum", "InvertedDoublePendulum"]
OTHERS = ["HalfCheetah", "Swimmer", "Reacher", "Pusher", "HumanoidStandup"]
CHANGED = [
    ("Hopper", {"terminate_when_unhealthy": False, "healthy_reward": 2.5, "frame_skip": 2}),
    (
        "Walker2d",
        {"exclude_current_positions_from_observation": False, "healthy_z_range": (1.1, 2)},
    ),
    ("Swimmer", {"exclude_current_positions_from_observation": False, "forward_reward_weight": 3}),
    (
        "Ant",
        {"include_cfrc_ext_in_observation": False, "main_body": "aux_1", "ctrl_cost_weight": 2},
    ),
    ("Humanoid", {"include_cinert_in_observation": False, "contact_cost_range": (0.01, 0.02)}),
    ("Pusher", {"reward_near_weight": 2, "reward_dist_weight": 3, "reward_control_weight": 4}),
]


def task_of(env, wrappers=(), **kwargs):
    return open_task(env, kwargs, wrappers, None)[0]


def compare_whole_episodes(name, limit=1000, threads=2, **kwargs):
    """Returns the lengths, and the largest observation of each kind."""
    seeds = [3, 1, 3]
    envs = [gym.make(name, limit, **kwargs) for _ in seeds]
    space, lengths, steps, largest = envs[0].action_space, [], 0, 0
    space.seed(0)
    sums = {}
    with closing(open_batched(task_of(name, **kwargs), threads)) as batched:
        first = [env.reset(seed=seed)[0] for env, seed in zip(envs, seeds, strict=True)]
        assert_array_equal(batched.reset(np.array(seeds)), first)
        while envs:
            actions, steps, going = np.array([space.sample() for _ in envs]), steps + 1, []
            observations, rewards, ended = batched.step(actions)
            for row, env in enumerate(envs):
                observation, reward, terminated, truncated, info = env.step(actions[row])
                assert_array_equal(observations[row], observation)
                assert ended[row] == terminated and batched.info(row).keys() == info.keys()
                for key in reward_terms(tuple(info)):  # A batched form gives each term's sum.
                    info[key] = sums[env, key] = sums.get((env, key), 0) + float(info[key])
                found = np.hstack([rewards[row], *map(batched.info(row).get, info)])
                assert_allclose(found, np.hstack([reward, *info.values()]), 1e-6, 1e-6)
                if terminated or truncated:
                    lengths.append(steps)
                else:
                    going.append(row)
                largest = np.maximum(largest, abs(observation))
            envs = [envs[row] for row in going]
            batched.keep(np.array(going, int))
    return lengths, largest


@pytest.mark.parametrize("name", FALLING + OTHERS)
def test_mujoco_tasks_over_whole_episodes(name):
    limit = gym.spec(f"{name}-v5").max_episode_steps
    lengths, largest = compare_whole_episodes(f"{name}-v5", 300 if "Standup" in name else limit)
    assert (min(lengths) < max(lengths)) == (name in FALLING)
    if name in ("Ant", "Humanoid", "HumanoidStandup"):
        assert largest[-78:].max() >= 1  # there were contacts


@pytest.mark.parametrize(("name", "kwargs"), CHANGED, ids=[name for name, _ in CHANGED])
def test_the_constructors_arguments_hold(name, kwargs):
    compare_whole_episodes(f"{name}-v5", 60, threads=1, **kwargs)


def test_a_model_of_the_users_own(tmp_path):
    stock = Path(gym.make("Hopper-v5").unwrapped.fullpath).read_text()
    (tmp_path / "moon.xml").write_text(stock.replace("<option ", '<option gravity="0 0 -1.6" '))
    on_the_moon = compare_whole_episodes("Hopper-v5", xml_file=str(tmp_path / "moon.xml"))[0]
    assert on_the_moon != compare_whole_episodes("Hopper-v5")[0]


@pytest.mark.parametrize("device", [None, CPU])
@pytest.mark.parametrize(
    ("name", "kwargs"),
    [
        *((name, {}) for name in CLASSIC),
        ("CartPole-v1", {"sutton_barto_reward": True}),
        ("Pendulum-v1", {"g": 1.6}),
        ("MountainCar-v0", {"goal_velocity": 0.03}),
    ],
)
def test_classic_tasks_from_any_state(name, kwargs, device):
    envs, theirs = (
        open_batched(task_of(name, **kwargs), device=device),
        gym.make(name, **kwargs).unwrapped,
    )
    assert_allclose(envs.reset(np.array([5]))[0], theirs.reset(seed=5)[0], atol=1e-6)
    reach = {"CartPole": [2.5, 3, 0.25, 3], "Pendulum": [9, 8], "Acrobot": [3.14, 3.14, 12, 28]}
    high = np.array(reach.get(name.split("-")[0], [0.6, 0.07]))
    low = np.array([-1.2, -0.07]) if name.startswith("Mountain") else -high
    states = np.random.default_rng(0).uniform(low, high, (600, len(low)))
    theirs.action_space.seed(0)
    actions = np.array([theirs.action_space.sample() for _ in states])
    convert = np.array if device is None else torch.tensor
    envs.state = convert(states.T)
    observations, rewards, ended = envs.step(convert(actions))
    for i, state in enumerate(states):
        theirs.reset()
        theirs.state = state.copy()
        observation, reward, terminated, _, _ = theirs.step(actions[i])
        assert_allclose(observations[i], observation, atol=1e-5, rtol=1e-5)
        assert (float(rewards[i]), bool(ended[i])) == (pytest.approx(reward, abs=1e-5), terminated)
    assert ended.any() != (name == "Pendulum-v1")


def changed(name, **attributes):
    def make():
        env = gym.make(name)
        vars(env.unwrapped).update(attributes)
        return env

    return make


def test_changed_constants_are_taken_over():
    require_agreement(task_of(changed("CartPole-v1", gravity=20.0, length=0.2, force_mag=3.0)))
    require_agreement(task_of(changed("Acrobot-v1", LINK_MASS_2=2.0, LINK_COM_POS_1=0.3)))


class Subclass(classic_control.CartPoleEnv):
    pass


@pytest.mark.parametrize(
    ("env", "wrappers", "why"),
    [
        ("FrozenLake-v1", (), "none of"),
        (lambda: gym.wrappers.TimeLimit(Subclass(), 9), (), "none of"),
        ("CartPole-v1", [gym.wrappers.FlattenObservation], "wrapped in FlattenObservation"),
        (changed("Acrobot-v1", _terminal=lambda: False), (), "replaced"),
        (changed("Acrobot-v1", torque_noise_max=0.01), (), "differs"),
        (changed("CartPole-v1", kinematics_integrator="semi-implicit"), (), "differs"),
    ],
)
def test_what_is_not_the_stock_task_is_not_batched(env, wrappers, why):
    with pytest.raises(NotBatched, match=why):
        require_agreement(task_of(env, wrappers))


def test_a_patched_class_is_noticed(monkeypatch):
    hopper = type(gym.make("Hopper-v5").unwrapped)
    monkeypatch.setattr(hopper, "control_cost", lambda self, action: 0.0)
    with pytest.raises(NotBatched, match="replaced"):
        require_agreement(task_of("Hopper-v5"))


@pytest.mark.parametrize("name", ["AcrobotEnv._terminal", "bound", "rk4"])
def test_so_is_a_patch_that_the_first_steps_would_not_show(monkeypatch, name):
    original = operator.attrgetter(name)(classic_control.acrobot)
    patch = functools.wraps(original)(lambda *arguments: original(*arguments))
    monkeypatch.setattr(f"gymnasium.envs.classic_control.acrobot.{name}", patch)
    with pytest.raises(NotBatched, match="replaced"):
        require_agreement(task_of("Acrobot-v1"))
