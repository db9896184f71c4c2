"""Faults that once lay where two features meet, each with its right value."""

import shutil
import subprocess
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
import toys
from gymnasium import spaces
from torch import nn

import torchtpa
from torchtpa import InputError

BRIEF = {"max_generations": 2, "eval_episodes": 3}


class Squad:
    """A PettingZoo parallel environment, whose winners succeed. The first agent leaves early."""

    possible_agents = ("a", "b", "c")

    def __init__(self, winners):
        self.winners = winners

    def observation_space(self, agent):
        return spaces.Discrete(2)

    action_space = observation_space

    def reset(self, seed=None, options=None):
        self.agents = list(self.possible_agents)
        return dict.fromkeys(self.agents, 0), {}

    def step(self, actions):
        self.agents = self.agents[1:] if len(self.agents) == 3 else []
        ended = {agent: agent not in self.agents for agent in actions}
        infos = {a: {"is_success": a in self.winners, "rank": "abc".index(a)} for a in actions}
        return dict.fromkeys(actions, 1), dict.fromkeys(actions, 0), ended, {}, infos

    def close(self):
        pass


@pytest.mark.filterwarnings("ignore:Every candidate")
@pytest.mark.parametrize(("winners", "rate"), [("c", 0), ("bc", 0), ("abc", 1)])
def test_a_team_succeeds_if_all_its_agents_do(train, winners, rate):
    result = train(partial(Squad, winners), fitness="episode", **BRIEF)
    assert result.success_rate == rate and result.history["info/rank"] == [1, 1]


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_normalising_wrapper_inside_a_vector_environment_is_noticed(train, mode):
    wrappers = [gym.wrappers.NormalizeObservation]
    make = partial(gym.make_vec, "CartPole-v1", vectorization_mode=mode, wrappers=wrappers)
    with pytest.raises(torchtpa.InputError, match="NormalizeObservation keeps running statistics"):
        train(vector_env=lambda rows: make(rows), copies=2, **BRIEF)


class Remembering(nn.Module):
    def __init__(self, how):
        super().__init__()
        self.how, self.gain, self.last, self.calls = how, nn.Parameter(torch.zeros(())), [], 0
        self.register_buffer("total", torch.zeros(2))

    def forward(self, x):
        self.calls += 1
        self.total += x.flatten() * (self.how == "total")
        self.last.append(x.flatten() if self.how == "last" else 0 * x.flatten())
        return self.gain * (x + self.total + self.last[-2:][0])


@pytest.mark.parametrize("how", ["total", "last"])
def test_memory_on_the_module_itself_is_refused(train, how):
    for call in (partial(torchtpa.evaluate, env=toys.drift), lambda m: train(toys.drift, agent=m)):
        with pytest.raises(InputError, match="keeps memory.*initial_state"):
            call(Remembering(how))


def test_a_count_of_calls_is_no_memory():
    assert torchtpa.evaluate(Remembering("nothing"), toys.drift, 2).broken_episodes == 0


def test_eval_env_keeps_its_time_limit_and_must_have_the_same_bounds(train):
    result = train("Pendulum-v1", max_episode_steps=10, eval_env="Pendulum-v1", **BRIEF)
    assert result.eval_return < -500 and torchtpa.evaluate(result, episodes=2).mean < -500
    wider = {"class": gym.wrappers.RescaleAction, "min_action": -1.0, "max_action": 1.0}
    with pytest.raises(InputError, match="action_space"):
        train("Pendulum-v1", wrappers=[wider], eval_env="Pendulum-v1")


@pytest.mark.parametrize(
    ("written", "given", "named"),
    [
        ("discount = 0.9", {"fitness": "episode"}, "--discount is for segments"),
        ("alpha = 0.2", {"step_size": "csa"}, "--alpha has no effect on csa"),
        ("sigma = 0.1\nsigma_limits = [0.05, 1]", {"sigma": 3}, "sigma_limits must be"),
        ("decomposition = 'cholesky'", {"covariance": "diagonal"}, "--decomposition has no"),
    ],
)
def test_an_option_that_a_run_does_not_follow_is_named(train, tmp_path, written, given, named):
    (tmp_path / "mine.toml").write_text(written)
    with pytest.raises(torchtpa.InputError, match=named):
        train(toys.drift, config=tmp_path / "mine.toml", **given, **BRIEF)


def test_a_files_goal_survives_a_flag_and_numbers_may_be_quoted(train, tmp_path):
    (tmp_path / "mine.toml").write_text('fitness = "auto"\ncvar = "0.5"\nsigma = "0.5"')
    history = train(toys.drift, config=tmp_path / "mine.toml", fitness="episode", **BRIEF).history
    assert "return/cvar" in history and history["search/sigma"][0] == pytest.approx(0.5, rel=0.3)
    with pytest.raises(InputError, match="--cvar is for whole episodes"):
        train(toys.drift, config=tmp_path / "mine.toml", fitness="segment")


@pytest.mark.parametrize("mask", [(None, np.int8([0, 1, 1])), np.int8([0, 1, 1])])
@pytest.mark.parametrize("fitness", ["episode", "segment"])
def test_a_mask_holds_beside_a_continuous_part(train, mask, fitness):
    class Mixed(gym.Env):
        observation_space = spaces.Box(-1, 1, (1,))
        action_space = spaces.Tuple([spaces.Box(-1, 1, (1,)), spaces.Discrete(3)])

        def reset(self, *, seed=None, options=None):
            return np.zeros(1, np.float32), {"action_mask": mask}

        def step(self, action):
            assert action[1] != 0
            return np.zeros(1, np.float32), float(action[0][0]), True, False, {}

    assert train(Mixed, fitness=fitness, **BRIEF).policy.masked


@pytest.mark.parametrize(
    "spoil",
    [
        lambda env: setattr(env, "reward", env.reward + 1000),
        lambda env: env.seed % 997 == env.time == 5 and setattr(env, "reward", -1e30),
    ],
    ids=["a constant in every reward", "a huge penalty"],
)
def test_segments_learn_whatever_the_size_of_the_rewards(train, spoil):
    class Endless(gym.Wrapper):
        def step(self, action):
            observation, reward, _, truncated, info = super().step(action)
            return observation, reward, False, truncated, info

    result = train(
        lambda: Endless(toys.drift(on_step=spoil)), fitness="segment", max_generations=25
    )
    assert torchtpa.evaluate(result, toys.drift, 50).mean > -7


def test_one_wild_observation_does_not_blind_the_policy(train):
    class Glitch(gym.ObservationWrapper):
        def observation(self, observation):
            return observation + np.float32(1e12 * (self.unwrapped.np_random.random() < 2e-4))

    result = train(lambda: Glitch(toys.drift()), fitness="segment", max_generations=30)
    assert result.policy.normalizer.scale.min() > 0.1
    assert torchtpa.evaluate(result, toys.drift, 50).mean > -7


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_two_policies_live_in_one_c_program_under_their_names(train, tmp_path):
    x, calls, expected = np.float32([0.3, -0.2]), "", []
    for seed, name in enumerate(("left", "right")):
        policy = train(toys.drift, seed=seed, hidden=3, **BRIEF).policy
        policy.export(tmp_path / f"{name}.h", name=name)
        policy.export(tmp_path / f"unnamed{seed}.h")
        calls += f'{name}_act(x, a); printf("%f ", a[{name.upper()}_ACTION_SIZE - 1]);'
        expected.append(policy.act(x)[-1])
    main = f"int main(void) {{ float x[2] = {{0.3f, -0.2f}}, a[2]; {calls} return 0; }}"
    (tmp_path / "a.c").write_text(
        f'#include <stdio.h>\n#include "left.h"\n#include "right.h"\n{main}'
    )
    subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "a.c"], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "a.out"], text=True).split()
    assert list(map(float, printed)) == pytest.approx(expected, abs=1e-4)
    (tmp_path / "b.c").write_text('#include "unnamed0.h"\n#include "unnamed1.h"\n')
    clash = subprocess.run(["cc", "-c", "b.c"], cwd=tmp_path, capture_output=True, text=True)
    assert "redefinition" in clash.stderr
