"""Which search runs: by the user's settings, or else by what playing shows."""

import math

import numpy as np
import pytest
import torch
import toys
from helpers import final_state

from torchtpa import InputError
from torchtpa.settings.toml_files import read_toml
from torchtpa.training.methods.stall import Stall


@pytest.mark.parametrize(
    ("settings", "line", "stored"),
    [
        ({}, "generations of 2,048 steps, segments", "auto"),
        ({"agent": "recurrent"}, "episodes, as the policy is recurrent", "episode"),
        ({"hidden": 8, "popsize": 8}, "episodes, as --popsize was given", "episode"),
        ({"max_popsize": 8}, "episodes, as --max-popsize was given", "episode"),
        ({"sigma": 0.3, "discount": 0.9}, "segments, as --discount was given", "segment"),
    ],
)
def test_the_opening_lines_say_what_runs_and_why(train, capsys, settings, line, stored):
    result = train(toys.drift, quiet=False, max_generations=1, eval_episodes=1, **settings)
    assert line in capsys.readouterr().out
    assert result.history["tuning/segments"] == [stored != "episode"]
    assert read_toml(result.run_dir / "config.toml")["fitness"] == stored


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_popsize": 64}, "--max-popsize has no effect"),
        ({"episodes": 2, "discount": 0.9}, "--discount is for segments"),
        ({"fitness": "episode", "segment_length": 2}, "--segment-length is for segments"),
        ({"step_size": "csa", "alpha": 0.2}, "--alpha has no effect on csa"),
        ({"covariance": "diagonal", "decomposition": "cholesky"}, "--decomposition has no effect"),
        ({"agent": toys.regularised, "activation": "relu"}, "--activation has no effect"),
        ({"worker_timeout": 5}, "--worker-timeout has no effect"),
    ],
)
def test_a_setting_that_the_run_would_not_follow_is_refused(train, tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        train(toys.drift, **settings)
    assert not list(tmp_path.iterdir())


def test_a_presets_search_gives_way_to_the_users(train):
    brief = {"max_generations": 1, "eval_episodes": 1}
    assert train("CartPole-v1", discount=0.9, **brief).history["tuning/segments"] == [1]
    assert train("CartPole-v1", **brief).history["tuning/popsize"] == [8]


class Persist(toys.Sign):
    """Pushing costs a little, and pays only if all the steps of an episode push the same way."""

    action_space = toys.box(-1, 1, (1,))

    def step(self, action):
        observation, reward, _, truncated, info = super().step(action)
        return observation, reward, False, truncated, info

    def observe(self):
        self.x = np.zeros(2)
        self.pushes = getattr(self, "pushes", 0) if self.time else 0
        return self.x.astype(np.float32)

    def reward_for(self, action):
        self.pushes += bool(action[0] > 0.3)
        return 30.0 * (self.pushes == 64) - float(action[0]) ** 2


def persist():
    return toys.limited(Persist(), 64)


def test_whole_episodes_take_over_from_segments_that_do_nothing(train, capsys):
    whole = train(persist, quiet=False, max_generations=30)
    out, history = capsys.readouterr().out, whole.history
    assert "so whole episodes get a turn" in out and "Found by:    CMA-ES on whole episodes" in out
    assert whole.eval_return > 15
    turn = history["tuning/segments"].index(0)
    assert turn <= 24 and not any(history["tuning/segments"][turn:])
    # Whole episodes begin below the segments, but the curve has neither a gap nor a fall there.
    assert history["tuning/trial"][turn] and history["trial/return/mean"][turn] < 0
    assert history["return/mean"][turn] == history["return/mean"][turn - 1]
    assert all(map(math.isfinite, history["return/mean"]))

    for stop in (turn, turn + 1):  # with the review due, and in the turn
        part = train(persist, max_generations=stop)
        train(persist, resume=part.run_dir, max_generations=30)
        assert torch.equal(final_state(part.run_dir), final_state(whole.run_dir))


def test_segments_go_on_where_whole_episodes_do_no_better(train, capsys):
    def make():  # The untrained policy is already the best.
        return toys.cue(is_right=lambda action, cue: action == 0)

    on_segments = train(make, quiet=False, max_generations=30).history["tuning/segments"]
    assert "so segments go on" in capsys.readouterr().out
    assert on_segments[on_segments.index(0) :][:5] == [0, 0, 0, 1, 1]


def test_segments_that_learn_are_left_alone(train, capsys):
    result = train(lambda: toys.limited(toys.Cue(steps=50), 50), quiet=False, max_generations=26)
    out = capsys.readouterr().out
    assert all(result.history["tuning/segments"]) and "layerwise search on segments" in out


@pytest.mark.parametrize(
    ("earlier", "latest", "stalled"),
    [
        ([1, 2, 3, 4], [1, 2, 3, 5], True),
        ([1, 2, 3, 4], [5, 6, 7, 8], False),
        ([0, 0, 0, 0], [0, 0, 0, 0], True),
        ([0, 0, 0, 3], [0, 0, 0, 2], False),  # Rewards are sparse, and learning has hardly begun.
    ],
)
def test_a_stall_is_a_window_that_gains_nothing_clear(earlier, latest, stalled):
    stall = Stall()
    stall.add(earlier)
    assert not stall.close_window()
    stall.add([*latest, math.nan])
    assert stall.close_window() == stalled


def test_the_closing_lines_say_whether_to_go_on_and_how(train, capsys):
    result = train("Pendulum-v1", quiet=False, max_steps=45_000, eval_episodes=1)
    out = capsys.readouterr().out
    assert "The return was still rising" in out
    assert f"train --resume {result.run_dir} --max-steps 90000" in out
    train(toys.cue, quiet=False, fitness="episode", max_generations=30)
    assert "The return had stopped rising" in capsys.readouterr().out
