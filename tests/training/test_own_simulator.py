"""A user's own environment: reuse, wide simulators, the terms of its reward, and progress.csv."""

import csv
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
import toys
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from helpers import Killed, final_state
from torch.overrides import TorchFunctionMode

from torchtpa import InputError, TorchTPAWarning
from torchtpa.settings.toml_files import read_toml
from torchtpa.training.portfolio import Review

BRIEF = {"max_generations": 2, "eval_episodes": 3}


class Counting(gym.Wrapper):
    """After 50 episodes it pays double, which no short check could see in its rewards."""

    episodes = 0

    def reset(self, **options):
        self.episodes += 1
        return super().reset(**options)

    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward * (1 + (self.episodes > 50)), *rest


@pytest.mark.parametrize(
    ("env", "reused"),
    [
        (toys.drift, True),
        (lambda: gym.wrappers.TransformReward(gym.make("Hopper-v5"), abs), True),
        (lambda: Counting(toys.drift()), True),  # A plain loop would go on counting too.
        ("BipedalWalker-v3", False),
    ],
)
def test_environments_are_reused_unless_a_stock_one_fails_to_forget(train, env, reused):
    result = train(env, max_episode_steps=100, popsize=4, **BRIEF)
    assert read_toml(result.run_dir / "config.toml")["reuse_envs"] is reused


@pytest.mark.parametrize("fitness", ["episode", "segment"])
def test_reuse_changes_no_run(train, fitness):
    runs = [train(toys.drift, fitness=fitness, reuse_envs=way, **BRIEF) for way in (None, False)]
    assert torch.equal(*(final_state(run.run_dir) for run in runs))


class Terms(gym.Wrapper):
    def step(self, action):
        *step, _ = super().step(action)
        return *step, {"reward_all": step[1], "ctrl_cost": 1, "total_reward": 7, "height": 2.0}


def terms():
    return Terms(toys.drift())


@pytest.mark.parametrize("fitness", ["episode", "segment"])
@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_terms_of_the_reward_are_summed_over_an_episode(train, fitness, mode):
    task = {"env": terms}
    if mode is not None:
        task = {"vector_env": lambda rows: SyncVectorEnv([terms] * rows, autoreset_mode=mode)}
    seen = []
    history = train(
        **task, fitness=fitness, callback=lambda p: seen.append(p.info), **BRIEF
    ).history
    assert history["info/ctrl_cost"] == pytest.approx(history["episode/length"])
    assert history["info/reward_all"][0] == pytest.approx(history["return/mean"][0], rel=1e-5)
    assert (history["info/total_reward"], history["info/height"]) == ([7, 7], [2, 2])
    assert [info["ctrl_cost"] for info in seen] == history["info/ctrl_cost"]


@pytest.mark.parametrize("fitness", ["episode", "segment"])
def test_so_are_those_of_a_batched_task(train, fitness):
    history = train("Hopper-v5", fitness=fitness, **BRIEF).history
    total = sum(np.array(history[f"info/reward_{term}"]) for term in ("forward", "ctrl", "survive"))
    assert total[0] == pytest.approx(history["return/mean"][0], rel=1e-5)


def test_the_table_has_each_generation_once_across_a_crash(train):
    def crash(progress):
        if progress.generation == 6:
            raise Killed

    def table(folder):
        with (folder / "progress.csv").open(newline="") as file:
            return list(csv.DictReader(file))

    whole = train(toys.drift, max_generations=8)
    part = train(toys.drift, max_generations=3)
    with pytest.raises(Killed):  # Its generations reach the table, but no checkpoint.
        train(toys.drift, resume=part.run_dir, max_generations=8, callback=crash)
    assert len(table(part.run_dir)) == 6
    train(toys.drift, resume=part.run_dir, max_generations=8)
    for column in ("generation", "env_steps", "return/mean", "search/sigma"):
        for folder in (whole.run_dir, part.run_dir):
            found = [float(row[column]) for row in table(folder)]
            assert found == pytest.approx(whole.history[column], rel=1e-6)


class Wide:
    """Rows in torch, each a point to be steered to 0, as a simulator on a GPU would have them."""

    metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}
    single_observation_space = single_action_space = gym.spaces.Box(-1, 1, (2,))
    max_episode_length, resets = 60, True

    def __init__(self, num_envs):
        self.num_envs, self.calls, self.generator = num_envs, 0, torch.Generator()

    def starts(self):
        return 2 * torch.rand(self.num_envs, 2, generator=self.generator) - 1

    def reset(self, seed=None, options=None):
        self.generator.manual_seed(seed)
        self.x, self.time = self.starts(), torch.zeros(self.num_envs)
        return self.x, {}

    def step(self, action):
        self.calls += 1
        self.x, self.time = self.x + 0.1 * action, self.time + 1
        reward, truncated = -self.x.abs().sum(1), self.time >= self.max_episode_length
        if self.resets:
            self.x = self.starts().where(truncated[:, None], self.x)
            self.time = self.time * ~truncated
        return self.x, reward, torch.zeros_like(truncated), truncated, {}


class Reads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += getattr(func, "__name__", "") == "cpu"
        return func(*args, **(kwargs or {}))


def test_segments_use_every_row_and_leave_few_calls_to_evaluation(train):
    env, calls = Wide(512), []
    result = train(
        vector_env=lambda rows: env,
        copies=512,
        fitness="segment",
        max_generations=90,
        segment_length=2,
        segment_hidden=0,
        callback=lambda _: calls.append(env.calls),
    )
    assert result.env_steps == 90 * 16 * 512 and calls[-1] < 1.15 * 90 * 16 + 60
    assert result.eval_return > -8
    assert (result.run_dir / "checkpoint.pt").stat().st_size < 500_000


def test_reviews_leave_a_wide_simulator_idle_for_few_of_its_calls(train, monkeypatch):
    asked, ask = [], Review.ask
    monkeypatch.setattr(Review, "consider", lambda review, _: setattr(review, "is_due", True))
    monkeypatch.setattr(Review, "tell", lambda review, *_: setattr(review, "is_due", False))
    monkeypatch.setattr(Review, "ask", lambda *parts: asked.append(1) or ask(*parts))
    env = Wide(128)
    result = train(vector_env=lambda rows: env, copies=128, max_steps=150_000, agent="linear")
    assert 0 < len(asked) * env.max_episode_length <= 0.06 * result.env_steps / 128


def test_the_host_seldom_waits_for_a_simulator_on_segments(train):
    marks = []
    with Reads() as reads:
        env = Wide(16)
        train(
            vector_env=lambda rows: env,
            fitness="segment",
            popsize=4096,
            segment_length=1,
            max_generations=3,
            callback=lambda _: marks.append((reads.count, env.calls)),
        )
    assert (marks[-1][0] - marks[0][0]) / (marks[-1][1] - marks[0][1]) < 0.25


def test_idle_rows_are_told_of(train):
    with pytest.warns(TorchTPAWarning, match="18 of the simulator's 256 rows"):
        train(vector_env=Wide, copies=256, fitness="episode", **BRIEF)


def test_a_simulator_that_never_resets_its_rows_is_refused(train):
    stuck = type("Stuck", (Wide,), {"metadata": {}, "resets": False})
    with pytest.raises(InputError, match="does not reset a row"):
        train(vector_env=stuck, fitness="segment", **BRIEF | {"max_generations": 30})


class Silent:
    """It resets within the last step, and states neither that nor its time limit."""

    single_observation_space = single_action_space = toys.box(-1, 1)

    def __init__(self, rows):
        self.num_envs = rows

    def reset(self, seed=None):
        self.ages = torch.zeros(self.num_envs)
        return self.ages[:, None], {}

    def step(self, actions):
        self.ages = (self.ages + 1) % 10
        over = self.ages == 0
        return self.ages[:, None], -actions[:, 0].abs(), torch.zeros_like(over), over, {}


def test_the_episodes_and_time_limit_of_a_wrapped_simulator_are_found(train):
    def make(rows):  # These two wrappers hold their parts as ManiSkill's do.
        core = Silent(rows)
        limited = SimpleNamespace(env=core, _max_episode_steps=10, step=core.step)
        return SimpleNamespace(_env=limited, num_envs=rows, reset=core.reset, step=core.step)

    result = train(vector_env=make, max_generations=2)
    assert result.history["episode/length"][-1] == 10
    assert read_toml(result.run_dir / "config.toml")["discount"] == 0.95
