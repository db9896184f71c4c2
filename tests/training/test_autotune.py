"""What the trainer decides by itself."""

import gymnasium as gym
import pytest
import torch
import toys
from helpers import final_state

import torchtpa
from torchtpa.tasks.opening import open_task
from torchtpa.training.heuristics.alive_bonus import alive_bonus
from torchtpa.training.heuristics.random_rollouts import random_rollouts


def surveyed(env, scale=1.0, **kwargs):
    wrapper = {"class": gym.wrappers.TransformReward, "func": lambda reward: scale * reward}
    return random_rollouts(open_task(env, kwargs, [wrapper], None)[0], None, reuse_envs=True)


@pytest.mark.parametrize("scale", [1, 1e-3])
@pytest.mark.parametrize(
    ("env", "kwargs", "low", "high"),
    [
        ("Hopper-v5", {}, 0.85, 0.92),
        ("Walker2d-v5", {"healthy_reward": 7}, 6.2, 6.4),
        ("Ant-v5", {}, 0.5, 0.8),
        ("Humanoid-v5", {}, 4.4, 4.6),
        *(
            (env, {}, 0, 0)
            for env in ("CartPole-v1", "InvertedDoublePendulum-v5", "HalfCheetah-v5")
        ),
    ],
)
def test_an_alive_bonus_is_found_where_there_is_more_to_earn(env, kwargs, low, high, scale):
    assert low <= alive_bonus(surveyed(env, scale, **kwargs)) / scale <= high


@pytest.mark.filterwarnings("ignore:The search has")
def test_first_decisions_are_said_and_logged_and_give_way(train, capsys):
    brief = {"max_episode_steps": 5, "max_generations": 1, "popsize": 2, "eval_episodes": 1}
    history = train("Hopper-v5", quiet=False, **brief | {"max_episode_steps": 60}).history
    out = capsys.readouterr().out
    assert "Merely surviving is rewarded" in out and "shaped" in out
    assert "begun with --alive-bonus 0" in out and history["tuning/alive_bonus"][0] > 0.5
    history = train("Ant-v5", alive_bonus=0, no_preset=True, **brief).history
    assert (history["tuning/inputs"], history["tuning/alive_bonus"]) == ([105], [0])


class Band(toys.Sign):
    """No linear policy earns more than 15 of 20."""

    def reward_for(self, action):
        return float(action == (abs(self.x[0]) > 0.5))


def band():
    return toys.limited(Band(), 20)


def test_a_hidden_layer_takes_over_from_a_linear_policy_and_that_survives_resuming(train, capsys):
    whole = train(band, fitness="episode", seed=1, max_generations=100, quiet=False)
    out = capsys.readouterr().out
    assert "hidden units is tried" in out and "new search goes on" in out
    assert torchtpa.evaluate(whole.run_dir, band, 30).mean > 16

    tried = whole.history["tuning/hidden"].index(12)
    part = train(
        band, fitness="episode", seed=1, max_generations=tried + 16
    )  # with a comparison due
    train(band, resume=part.run_dir, seed=1, max_generations=100)
    assert torch.equal(final_state(part.run_dir), final_state(whole.run_dir))
    given = train(band, agent="linear", popsize=16, episodes=1, max_generations=tried + 5).history
    assert {given[f"tuning/{name}"][-1] for name in ("hidden", "episodes", "popsize")} == {0, 1, 16}


@pytest.mark.parametrize("sigma", [1e-5, 300])
def test_a_sigma_far_from_the_default_does_little_harm(train, sigma):
    assert train(toys.drift, sigma=sigma, max_generations=30, eval_episodes=50).eval_return > -6.5


def test_the_level_rule_grows_shrinks_and_holds_still():
    def sigma_after(start, sigma, f):
        es = torchtpa.CMAES(
            torch.full((10,), start).double(), sigma, step_size="tpa-level", popsize=16, seed=0
        )
        for _ in range(100):
            es.tell(f(es.ask()))
        return es.sigma / sigma

    def sphere(x):
        return x.square().sum(1)

    assert sigma_after(1e3, 1e-6, sphere) > 1e3 and sigma_after(0.0, 1, sphere) < 0.1
    generator = torch.Generator().manual_seed(0)
    assert (
        0.3
        < sigma_after(0.0, 1, lambda x: sphere(x) + 3 * torch.randn(len(x), generator=generator))
        < 1.5
    )
