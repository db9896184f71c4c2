"""Ranges, a curriculum, another task to score on, the worst episodes, and sparse rewards."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest
import torch
import toys
from helpers import checkpoint, final_state
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchtpa
from torchtpa import InputError, Real
from torchtpa.cli import main
from torchtpa.runs.score import tail_terms

KINDS = ["episode", "segment"]


class Aim(gym.Env):
    """Rewards an action of `gain` times the observation, and tells its gain in `info`."""

    observation_space, action_space = toys.box(-200, 200), toys.box(-np.inf, np.inf)

    def __init__(self, gain=0.01, bonus=0.0):
        self.gain, self.bonus = gain, bonus

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.x = 0, self.np_random.uniform(100, 200, 1).astype(np.float32)
        return self.x, {}

    def step(self, action):
        self.time += 1
        miss = abs(float(action[0] - self.gain * self.x[0]))
        info = {"gain": self.gain, "is_success": miss < 0.1}
        return self.x, self.bonus - miss, False, self.time == 5, info


class Gain(nn.Module):
    def __init__(self, k=1.0):
        super().__init__()
        self.k, self.offsets = nn.Parameter(torch.tensor(k)), nn.Parameter(torch.zeros(2))

    def forward(self, x):
        return self.k * x + 0 * self.offsets.sum()


def rising(progress):
    return {"gain": 1 + progress.generation // 2}


def test_gains_are_found_on_a_log_scale_in_the_tasks_own_units(train, capsys):
    ranges = {"k": Real(1e-4, 100, log=True)}
    result = train(Aim, agent=Gain(), ranges=ranges, max_generations=30, quiet=False)
    assert result.policy.network.k.item() == pytest.approx(0.01, rel=0.03)
    assert result.history["gains/k"][-1] == pytest.approx(0.01, rel=0.1)
    assert "gains/offsets[1]" in result.history and result.success_rate == 1
    assert f"k = {result.policy.network.k.item():.6g}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("own", "real", "start"),
    [
        (1.0, Real(0.1, 3), 1.0),
        (0.0, Real(0.1, 10, log=True), 1.0),
        (1.0, Real(0.1, 3, first=2), 2),
    ],
)
def test_no_policy_leaves_its_range(train, own, real, start):
    seen = []
    result = train(
        Aim,
        agent=Gain(own),
        ranges={"k": real},
        max_generations=25,
        callback=lambda progress: seen.append(progress.policy.network.k.item()),
    )
    assert checkpoint(result.run_dir)["start"]["weights"]["k"] == pytest.approx(start)
    assert min(seen) >= 0.1 and 0.1 <= result.policy.network.k.item() < 0.11
    assert max(result.history["return/best"]) <= -5 * 0.09 * 100


@pytest.mark.parametrize("fitness", KINDS)
def test_a_small_module_is_taken_for_a_controller_without_ranges(train, fitness):
    result = train(Aim, agent=Gain(), fitness=fitness, max_generations=2)
    assert result.policy.normalizer.moments.is_raw and "gains/k" in result.history


def test_a_plain_module_is_scored_as_it_is():
    class Fixed(nn.Module):
        def forward(self, x):
            return 0.01 * x

    for module in (Gain(0.01), Gain(0.01).requires_grad_(False), Fixed()):
        score = torchtpa.evaluate(module, Aim, episodes=5)
        assert score.mean == pytest.approx(0, abs=1e-4) and score.success_rate == 1
    assert not list(module.parameters())
    assert torchtpa.evaluate(Gain(), Aim, env_kwargs={"gain": 2}).success_rate == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"agent": Gain(), "ranges": {"kk": Real(0, 1)}}, "no parameter of the module"),
        ({"agent": Gain(), "ranges": {"k": (0, 1)}}, "torchtpa.Real"),
        ({"agent": Gain(), "ranges": {"k": torchtpa.Integer(0, 1)}}, "torchtpa.Real"),
        ({"agent": Gain(), "ranges": {"k": Real(0, 1)}, "fitness": "segment"}, "--ranges is for"),
        ({"ranges": {"k": Real(0, 1)}}, "your own module"),
        ({"cvar": 0.1, "fitness": "segment"}, "--cvar is for whole episodes"),
        ({"cvar": 0.1, "episodes": 5}, "at least 10 --episodes"),
        ({"eval_env": "CartPole-v1"}, "--eval-env has the observation_space"),
        ({"curriculum": lambda: {}}, "The curriculum"),
        ({"curriculum": lambda progress: 3}, "must return a dict"),
        ({"curriculum": lambda progress: {"gian": 1}}, "The curriculum gave gian"),
        ({"curriculum": lambda progress: {"gian": 1}, "fitness": "segment"}, "gave gian"),
        ({"curriculum": rising, "vector_env": toys.drifts}, "--curriculum rebuilds"),
    ],
)
def test_what_cannot_work_is_refused_by_name(train, settings, message):
    with pytest.raises(InputError, match=message):
        train(Aim, max_generations=1, **settings)


def test_a_curriculum_may_not_change_the_spaces(train):
    with pytest.raises(InputError, match="changes the action_space"):
        train(toys.cue, curriculum=lambda progress: {"action_space": gym.spaces.Discrete(3)})


@pytest.mark.parametrize("fitness", KINDS)
@pytest.mark.parametrize("workers", [1, 2])
def test_training_follows_the_curriculum_and_scoring_does_not(train, fitness, workers, capsys):
    result = train(
        Aim,
        curriculum=lambda progress: rising(progress) | {"bonus": 1e6},
        fitness=fitness,
        workers=workers,
        reuse_envs=True,
        max_generations=6,
        quiet=False,
    )
    assert result.history["curriculum/gain"] == [1, 1, 2, 2, 3, 3]
    # Running episodes end as they began.
    assert result.history["info/gain"] == pytest.approx([1, 1, 2, 2, 3, 3], abs=0.05)
    assert result.eval_return < 0 and np.nanmax(result.history["return/eval"]) < 0
    assert "gen 3: The curriculum is now at bonus=1e+06, gain=2." in capsys.readouterr().out


def test_a_curriculum_reaches_a_task_that_would_be_batched(train):
    light, usual = (
        train("Pendulum-v1", curriculum=curriculum, fitness="episode", max_generations=1)
        for curriculum in (lambda progress: {"g": 1.0}, lambda progress: {})
    )
    assert light.history["return/mean"] != usual.history["return/mean"]


def test_a_harder_stage_is_no_stall(train):
    def episodes(bonus):
        settings = {"stall_generations": 2, "max_generations": 12}
        settings["max_episodes"] = 4
        result = train(Aim, curriculum=lambda p: {"bonus": bonus(p.generation)}, **settings)
        return set(result.history["tuning/episodes"])

    assert episodes(lambda generation: -1e3 * generation) == {1}
    assert len(episodes(lambda generation: 0)) > 1


@pytest.mark.parametrize(
    "settings",
    [
        {"agent": Gain(), "ranges": {"k": Real(1e-3, 10, log=True)}, "cvar": 0.5},
        {"curriculum": lambda p: {"gain": np.nan_to_num(p.mean_return) / 1e3}, "episodes": 1},
        {"eval_env": lambda: Aim(0.02), "fitness": "segment"},
    ],
    ids=["ranges and cvar", "curriculum", "eval_env"],
)
def test_a_resumed_run_on_workers_is_the_unbroken_one(train, settings):
    whole, part = (train(Aim, max_generations=count, **settings) for count in (6, 3))
    train(Aim, resume=part.run_dir, max_generations=6, workers=2, **settings)
    torch.testing.assert_close(final_state(part.run_dir), final_state(whole.run_dir))


@pytest.mark.parametrize("fitness", KINDS)
def test_checks_and_the_score_come_from_eval_env(train, fitness):
    result = train(
        Aim, env_kwargs={"gain": 0}, eval_env=lambda: Aim(bonus=1e6), fitness=fitness, max_steps=1
    )
    assert min(result.eval_return, result.history["return/eval"][0]) > 4e6
    assert result.history["return/best"][0] <= 0


def test_eval_env_brings_its_threshold_and_is_what_eval_plays(train, capsys):
    result = train("CartPole-v1", env_kwargs={"sutton_barto_reward": True}, eval_env="CartPole-v1")
    assert result.solved and result.stop_reason == "target"
    for more in ([], ["--config", str(result.run_dir / "config.toml")]):
        assert main(["eval", str(result.run_dir), "--json", "--episodes", "5", *more]) == 0
        assert json.loads(capsys.readouterr().out)["worst_tenth"] > 100


def test_a_vector_environment_trains_beside_eval_env(train):
    result = train(vector_env=toys.drifts, eval_env=toys.drift, cvar=0.5, max_generations=2)
    assert result.worst_tenth < result.eval_return < 0 and result.success_rate is None


@given(st.lists(st.integers(-100, 100), min_size=1, max_size=30), st.integers(1, 10))
def test_the_tail_is_the_mean_of_the_worst_share(returns, tenths):
    worst = np.sort(np.repeat(returns, 10))[: tenths * len(returns)]
    assert tail_terms(np.array(returns, float), tenths / 10).mean() == pytest.approx(worst.mean())
    assert math.isnan(tail_terms(np.array([*returns, math.nan]), tenths / 10).mean())


def test_the_example_fails_less_often_for_cvar(examples, tmp_path):
    from worst_episodes import scored

    usual, careful = (scored(cvar, out=tmp_path / str(cvar)) for cvar in (None, 0.1))
    assert 1 - careful.success_rate < (1 - usual.success_rate) / 2
    assert careful.worst_tenth > usual.worst_tenth + 0.2


def test_the_example_tunes_a_pid_controller(examples, train):
    from pid_gains import PID, RANGES, TASK

    assert torchtpa.evaluate(PID(), TASK, episodes=5).mean < 500
    assert train(TASK, agent=PID(), ranges=RANGES, max_steps=40_000).eval_return > 950


class Lock(gym.Env):
    """Shows how far its code has been entered. A wrong key does nothing, and only the end pays."""

    observation_space, action_space = gym.spaces.Discrete(13), gym.spaces.Discrete(5)

    def __init__(self, prize=1.0):
        self.prize = prize

    def reset(self, *, seed=None, options=None):
        self.entered = self.time = 0
        return 0, {}

    def step(self, action):
        self.time += 1
        self.entered += action == (self.entered * 7 + 1) % 5
        is_open = self.entered == 12 and self.prize > 0
        self.entered = min(self.entered, 12)
        return self.entered, self.prize * is_open, is_open, self.time == 50, {}


@pytest.mark.filterwarnings("ignore:Every candidate")
def test_segments_find_a_sparse_reward(train):
    assert train(Lock, max_steps=3e5, target=1, reuse_envs=True).eval_return == 1
