"""Each kind of space and network learns a task that no constant action solves."""

import gymnasium as gym
import numpy as np
import pytest
import torch
import toys
from helpers import (
    ROOT,
    RULES,
    devices_required,
    plain_episode,
    read_curves,
    saved_search,
)

from torchtpa import TPA, InputError, load_policy

CUE = {"target": 7.5, "max_generations": 60, "eval_episodes": 20}  # a constant action averages 4


def assert_learns(train, make, load=None, **settings):
    result = train(make, **CUE | settings)
    assert result.stop_reason == "target"
    policy, target = load_policy(result.run_dir, agent=load), (CUE | settings)["target"]
    assert np.mean([plain_episode(policy, make(), seed) for seed in range(20)]) >= 0.9 * target
    return result


@pytest.mark.parametrize("name", toys.OBSERVATIONS)
def test_observation_spaces(train, name):
    space, observations = toys.OBSERVATIONS[name]
    assert_learns(train, lambda: toys.cue(observation_space=space, observations=observations))


@pytest.mark.parametrize("name", toys.ACTIONS)
def test_action_spaces(train, name):
    space, is_right = toys.ACTIONS[name]
    assert_learns(train, lambda: toys.cue(action_space=space, is_right=is_right))


@pytest.mark.parametrize("agent", ["linear", "mlp", "recurrent"])
def test_dense_presets(train, agent):
    assert_learns(train, toys.cue, agent=agent)


@pytest.mark.parametrize(
    "arrange", [lambda a: a, lambda a: a.transpose(2, 0, 1), lambda a: a[..., 0]]
)
def test_the_conv_preset(train, arrange):
    images = [arrange(toys.picture(column)) for column in (1, 7)]
    space = toys.box(0, 255, images[0].shape, np.uint8)
    assert_learns(
        train,
        lambda: toys.cue(observation_space=space, observations=images),
        agent="conv",
        hidden=2,
    )


def test_only_the_recurrent_preset_can_remember(train):
    settings = {"target": 0.99, "episodes": 4, "eval_episodes": 40}
    assert_learns(train, toys.recall, agent="recurrent", **settings)
    assert train(toys.recall, agent="mlp", max_generations=20, **settings).eval_return < 0.75


@pytest.mark.parametrize("factory", [toys.Lstm, toys.Elman])
def test_users_recurrent_networks(train, factory):
    assert_learns(train, toys.cue, load=factory, agent=factory, sigma=0.5)


def test_a_module_is_copied_and_its_frozen_parts_stay(train):
    torch.manual_seed(0)
    module = toys.regularised(1, 2)
    before = {name: value.clone() for name, value in module.state_dict().items()}
    after = assert_learns(
        train, toys.cue, load=module, agent=module, sigma=0.5
    ).policy.network.state_dict()
    assert module.training and all(
        torch.equal(before[n], v) for n, v in module.state_dict().items()
    )
    changed = {name for name in before if not torch.equal(before[name], after[name])}
    assert changed == {"1.weight", "1.bias", "3.weight", "3.bias"}


@pytest.mark.parametrize("model", [{}, {"covariance": "diagonal"}, {"decomposition": "cholesky"}])
@pytest.mark.parametrize("rule", [*RULES, TPA(0.2, beta=0.04, postpone_mean=True)], ids=str)
def test_every_rule_and_model(train, rule, model):
    with torch.random.fork_rng():
        before = torch.get_rng_state()
        assert_learns(train, toys.cue, step_size=rule, **model)
        assert torch.equal(torch.get_rng_state(), before)


def test_the_examples(train):
    env, agent = f"{ROOT}/envs/reach.py:make", f"{ROOT}/agents/residual.py:make"
    result = train(env, agent=agent, episodes=2, max_steps=4e4, eval_episodes=50)
    assert result.eval_return > -10.5  # half of what standing still loses
    assert read_curves(result.run_dir)["info/distance"][1][-1] < 0.6


def test_a_flat_search_restarts_with_twice_the_population(train):
    result = train(
        lambda: toys.cue(is_right=lambda a, cue: 0, steps=1),
        popsize=4,
        restarts=1,
        step_size="tpa",
        max_generations=70,
    )
    steps = np.diff(read_curves(result.run_dir)["search/sigma"][0])
    assert steps.tolist() == [6] * 29 + [10] * 40


def test_a_large_network_goes_diagonal_and_says_so(train, capsys):
    result = train(toys.cue, hidden=[32, 32], fitness="episode", max_generations=1, quiet=False)
    assert saved_search(result.run_dir)["optimizer"]["model"]["C"].ndim == 1
    assert "diagonal covariance" in capsys.readouterr().out


def test_init_brings_network_weights_and_statistics(train):
    first = train(toys.drift, hidden=3, max_generations=10)
    second = train(
        toys.drift, init=first.run_dir, sigma=1e-9, max_generations=1, normalize="frozen"
    )
    torch.testing.assert_close(
        second.policy.network.state_dict(), first.policy.network.state_dict()
    )
    count = first.policy.normalizer.moments.count
    assert second.policy.normalizer.moments.count == count
    third = train(toys.drift, init=first.run_dir, sigma=1e-9, max_generations=1)
    assert saved_search(third.run_dir)["moments"]["count"] == count + third.env_steps
    with pytest.raises(InputError, match="observation space"):
        train("CartPole-v1", init=first.run_dir)


def test_wrappers_and_env_kwargs(train):
    stack = {"class": "gymnasium.wrappers:FrameStackObservation", "stack_size": 3}
    result = train(
        "Pendulum-v1",
        wrappers=[stack, gym.wrappers.FlattenObservation],
        env_kwargs={"g": 0},
        max_episode_steps=7,
        max_generations=1,
        popsize=4,
        episodes=1,
    )
    assert result.policy.observation_space.shape == (9,) and result.env_steps == 4 * 7


def test_an_endless_environment_is_capped_with_a_notice(train):
    with pytest.warns(UserWarning, match="cut off at 1,000 steps"):
        result = train(lambda: toys.Cue(steps=-1), popsize=2, max_generations=1, eval_episodes=1)
    assert result.env_steps == 2000


def test_no_tensor_lacks_its_device(train):
    with devices_required():
        result = train(toys.drift, agent="recurrent", max_generations=2)
        assert np.isfinite(plain_episode(load_policy(result.run_dir), toys.drift(), 0))
